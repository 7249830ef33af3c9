"""From a matrix to a trained model."""

import math
import os
import sys
import time
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from scipy.sparse import csr_array

import jaxopt_online as jo
from jaxopt_online.catalog import FINITE_SUM_SOLVERS, ONLINE_SOLVERS
from jaxopt_online.checkpoints import CheckpointWriteError
from jaxopt_online.checkpoints.store import has_first_format
from jaxopt_online.cli.building import build_problem, build_solver, name_of, outcome_of, with_nonconvex_penalty
from jaxopt_online.cli.devices import Spread
from jaxopt_online.cli.padding import padded
from jaxopt_online.cli.run import Run
from jaxopt_online.cli.targets import Targets
from jaxopt_online.cli.terminal import CommandError
from jaxopt_online.core.processes import ALONE
from jaxopt_online.core.protocol import Problem
from jaxopt_online.dc.dca import like_subproblems
from jaxopt_online.solving.choosing import default_online_solver, default_solver


@dataclass(frozen=True, kw_only=True)
class Settings:
    """None leaves a choice to the library."""

    l1: float = 0.0
    l2: float = 0.0
    l1_radius: float | None = None
    penalty: str = "l1"
    penalty_shape: float | None = None
    fit_intercept: bool = True
    solver: str | None = None
    step_size: float | str | None = None
    passes: int | None = None
    tol: float | None = None
    seed: int = 0
    dso_method: str | None = None
    checkpoint: str | None = None
    checkpoint_every: int | None = None
    """In steps."""


def fit(take_rows: Callable[[], csr_array], targets: Targets, settings: Settings, spread: Spread | None = None) -> Run:
    """Trains in the precision of the rows, and goes on in float64 if float32 runs out.

    `take_rows` hands the rows over, so that they can be freed.
    """
    start, team = time.perf_counter(), ALONE if spread is None else spread.team
    X = take_rows()
    in_float64 = X.dtype == np.float64
    with jax.enable_x64(in_float64):
        with team.together():
            problem: Any = build_problem(
                X, targets, settings.l1, settings.l2, fit_intercept=settings.fit_intercept, l1_radius=settings.l1_radius
            )
        del X
        if settings.penalty != "l1":
            problem = with_nonconvex_penalty(
                problem, settings.penalty, settings.penalty_shape, settings.l1, settings.l2
            )
        if spread is not None:
            problem = spread.lay_out(problem, settings.solver)
        solver, n_features = _solver(problem, settings), None
        if spread is None and not has_first_format(settings.checkpoint):
            n_features, problem = problem.X.shape[1], _padded_for(solver, problem)
    # Hinge with L1 alone is a linear programme. In float32 its gap wanders above the tolerance for long.
    is_linear_programme = targets.loss == "hinge" and settings.l1 > 0 and not settings.l2
    in_float64 |= is_linear_programme and spread is None and not _is_online(solver)
    shows_bar = team.leads and sys.stderr.isatty()
    with jax.enable_x64(in_float64):
        problem = _in_float64(problem) if in_float64 else problem
        results = [first := _solve(problem, solver, settings, shows_bar)]
    steps_left = settings.passes and settings.passes - int(first.steps)
    if first.status == jo.Status.STALLED and not in_float64 and not _is_online(solver) and steps_left != 0:
        checkpoint = settings.checkpoint and os.path.join(settings.checkpoint, "float64")
        settings = replace(settings, passes=steps_left, checkpoint=checkpoint)
        with jax.enable_x64(True):
            problem, params = _in_float64((problem, first.params))
            if settings.l1_radius is not None:  # Within float32's rounding of the ball is outside it in float64.
                params = problem.prox(params, 0.0)
            results.append(_solve(problem, first.solver, settings, shows_bar, params))
    run = _as_run(results, time.perf_counter() - start)
    return replace(run, weights=run.weights[:n_features])


def _padded_for(solver: jo.Solver[Any] | None, problem: jo.LinearProblem) -> jo.LinearProblem:
    """As it is, for a solver that takes no sample weights here."""
    wider = padded(problem)
    return wider if solver is None or solver.unmet_need(wider) is None else problem


def _dso_method(problem: Any, settings: Settings) -> str | None:
    """The one asked for; or the variance-reduced one, where it is the default or the only one that fits."""
    if settings.dso_method is not None or jo.DSO(method="variance-reduced").unmet_need(problem) is not None:
        return settings.dso_method
    is_only_one = settings.solver == "dso" and jo.DSO().unmet_need(problem) is not None
    return "variance-reduced" if settings.solver is None or is_only_one else None


def _solver(problem: Any, settings: Settings) -> jo.Solver[Any] | None:
    if problem.has_nonconvex_penalty:
        if settings.solver not in FINITE_SUM_SOLVERS:
            return jo.DCA()
        inner: Any = build_solver(settings.solver, like_subproblems(problem), settings.step_size, FINITE_SUM_SOLVERS)
        return jo.DCA(inner)
    if (method := _dso_method(problem, settings)) is not None:
        return build_solver("dso", problem, settings.step_size, method=method)
    if settings.solver is not None:
        return build_solver(settings.solver, problem, settings.step_size)
    is_plain = isinstance(problem, jo.LinearProblem)
    if settings.l1_radius is not None and settings.step_size is None:
        fits = jo.PairwiseFrankWolfe().unmet_need(problem) is None
        return jo.PairwiseFrankWolfe() if fits and not problem.loss.margin_shape else None  # Fast with one margin.
    if settings.step_size is not None:
        is_lazy = is_plain and settings.l1_radius is None
        return build_solver("lazy-prox" if is_lazy else name_of(default_solver(problem)), problem, settings.step_size)
    return default_online_solver(problem) if is_plain and _is_for_online(problem, settings) else None


def _is_for_online(problem: jo.LinearProblem, settings: Settings) -> bool:
    """Whether the run is about a few passes, which give a useful model only online, and not about the optimum."""
    if settings.tol is not None:
        return settings.tol == 0
    # With a weight for every row and no penalty, the optimum, if there is one, has learnt the rows by heart.
    can_memorise = not (settings.l1 or settings.l2) and math.prod(problem.weights_shape) >= problem.n_rows
    return settings.passes is not None or can_memorise


def _solve(
    problem: Problem,
    solver: jo.Solver[Any] | None,
    settings: Settings,
    shows_bar: bool,
    params: jo.LinearModel | None = None,
) -> jo.Result:
    try:
        return jo.solve(
            problem,
            solver,
            params=params,
            key=jax.random.key(settings.seed),
            tol=settings.tol,
            max_steps=settings.passes,
            # Any callback brings the loop back to Python after each step, where Ctrl-C is heard.
            progress=shows_bar or (lambda step, assessment: None),
            checkpoint=settings.checkpoint,
            checkpoint_every=settings.checkpoint_every,
        )
    except CheckpointWriteError as error:
        raise CommandError(str(error)) from error


def _is_online(solver: jo.Solver[Any] | None) -> bool:
    return solver is not None and name_of(solver) in ONLINE_SOLVERS


def _in_float64(tree: Any) -> Any:
    return jax.tree.map(lambda leaf: leaf.astype(jnp.float64) if jnp.result_type(leaf) == np.float32 else leaf, tree)


def _as_run(results: list[jo.Result], seconds: float) -> Run:
    def by_step(column: Callable[[Any], jax.Array]) -> np.ndarray:
        return np.concatenate([np.asarray(column(each.trace))[: int(each.steps)] for each in results])

    last = results[-1]
    is_online = _is_online(last.solver)
    return Run(
        **outcome_of(last, last.solver),
        seconds=seconds,
        objectives=by_step(lambda trace: trace.objective),
        gaps=by_step(lambda trace: trace.gap),
        nonzero_counts=by_step(lambda trace: trace.nonzeros),
        data_passes=float(by_step(lambda trace: trace.info.passes).sum()),
        progressive_losses=by_step(lambda trace: trace.info.progressive_loss) if is_online else np.empty(0),
    )
