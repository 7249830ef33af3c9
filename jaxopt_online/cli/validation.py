"""Cross-validation along a path of strengths."""

import sys
import time
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from scipy.sparse import csr_array
from tqdm import tqdm

import jaxopt_online as jo
from jaxopt_online.catalog import FINITE_SUM_SOLVERS
from jaxopt_online.cli.building import build_problem, build_solver, outcome_of
from jaxopt_online.cli.run import Fit
from jaxopt_online.cli.sweep import Scores, Sweep, WeightCurves
from jaxopt_online.cli.targets import Targets
from jaxopt_online.solving import paths
from jaxopt_online.solving.choosing import default_solver
from jaxopt_online.solving.narrowing import narrowed

_FOLD_TOL = 1e-4
"""As a share of the loss with no weights. It is far below the noise of a held-out score."""

Walk = Callable[..., Iterator[jo.Path]]


@dataclass(frozen=True, kw_only=True)
class Settings:
    """None leaves a choice to the library."""

    penalty: str
    l2: float
    fit_intercept: bool
    strengths: int
    ratio: float | None
    solver: str | None
    passes: int | None
    tol: float | None
    seed: int


def cross_validate(
    take_rows: Callable[[], csr_array], targets: Targets, folds: np.ndarray, settings: Settings
) -> tuple[Sweep, Fit]:
    """The scores along the path, and the model of all rows at the best strength. The rows are in float64."""
    start, n_folds = time.perf_counter(), int(folds.max()) + 1
    n_fits = (n_folds + 1) * settings.strengths
    with jax.enable_x64(True), tqdm(total=n_fits, unit="fit", disable=not sys.stderr.isatty()) as bar:
        l1, l2 = (1.0, settings.l2) if settings.penalty == "l1" else (0.0, 1.0)  # The path replaces the 1.0.
        problem = build_problem(take_rows(), targets, l1, l2, fit_intercept=settings.fit_intercept)
        strengths = np.asarray(paths.falling_strengths(problem, settings.strengths, settings.ratio))
        solver = _solver(problem.replace(penalty=problem.penalty.with_strength(strengths[0])), settings.solver)

        def walk(is_trained_on: np.ndarray, tol: float | None) -> Iterator[jo.Path]:
            # Weights of zero leave every shape as it is, so one compilation serves all folds and the whole.
            weighted = problem.replace(sample_weight=is_trained_on.astype(float))
            key = jax.random.key(settings.seed)
            for point in paths.points(weighted, strengths, solver, key=key, tol=tol, max_steps=settings.passes):
                yield point
                bar.update()

        fold_tol = settings.tol or _FOLD_TOL * float(problem.baseline().loss) or None
        table = np.array([_score_fold(problem, folds == fold, walk, fold_tol) for fold in range(n_folds)])
        losses, scores, statuses = np.moveaxis(table, -1, 0)
        loss = Scores("loss", np.where(statuses == jo.Status.DIVERGED, np.nan, losses))

        chosen, curves, nonzeros = loss.lowest(), WeightCurves(len(strengths)), []
        for place, point in enumerate(walk(np.ones(len(folds), bool), settings.tol)):
            curves.record(place, np.asarray(point.params.weights))
            nonzeros.append(int(point.nonzeros))
            if place == chosen:
                best = point
    sweep = Sweep(
        penalty=settings.penalty,
        strengths=strengths,
        loss=loss,
        score=Scores("rmse" if targets.classes is None else "accuracy", scores),
        chosen=chosen,
        nonzeros=np.array(nonzeros),
        curves=curves.values,
        unconverged=int(np.count_nonzero(statuses != jo.Status.CONVERGED)),
    )
    return sweep, Fit(**outcome_of(best, solver), seconds=time.perf_counter() - start)


def _solver(problem: jo.LinearProblem, name: str | None) -> jo.Solver[Any]:
    """Chosen once, so that all folds have the same."""
    if name is None:
        return default_solver(narrowed(problem, None)[0])
    return build_solver(name, problem, offered=FINITE_SUM_SOLVERS)


def _score_fold(problem: jo.LinearProblem, is_held_out: np.ndarray, walk: Walk, tol: float | None) -> np.ndarray:
    """For each strength: the held-out loss, the held-out score, and the status of the fit."""
    held_out = problem.replace(sample_weight=is_held_out.astype(float))
    return np.array([(*map(float, _score(held_out, point.params)), point.status) for point in walk(~is_held_out, tol)])


@jax.jit
def _score(problem: jo.LinearProblem, model: jo.LinearModel) -> tuple[jax.Array, jax.Array]:
    """The mean loss; and the accuracy, or the root mean squared error."""
    margins = problem.margins(model)
    if problem.loss.is_classifier:
        is_right = margins.argmax(axis=1) == problem.y if margins.ndim == 2 else (margins > 0) == (problem.y > 0)
        score = problem.mean(is_right.astype(margins.dtype))
    else:
        score = jnp.sqrt(problem.mean(jnp.square(margins - problem.y)))
    return problem.data_term_at(margins), score
