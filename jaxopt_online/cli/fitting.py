"""From a matrix to a trained model."""

import sys
import time
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from scipy.sparse import csr_array

import jaxopt_online as jo
from jaxopt_online.catalog import ONLINE_SOLVERS
from jaxopt_online.cli.building import build_problem, build_solver, name_of, outcome_of
from jaxopt_online.cli.run import Run
from jaxopt_online.cli.targets import Targets
from jaxopt_online.solving.choosing import default_online_solver


@dataclass(frozen=True, kw_only=True)
class Settings:
    """None leaves a choice to the library."""

    l1: float = 0.0
    l2: float = 0.0
    fit_intercept: bool = True
    solver: str | None = None
    step_size: float | str | None = None
    passes: int | None = None
    tol: float | None = None
    seed: int = 0


def fit(take_rows: Callable[[], csr_array], targets: Targets, settings: Settings) -> Run:
    """Trains in the precision of the rows, and goes on in float64 if float32 runs out.

    `take_rows` hands the rows over, so that they can be freed.
    """
    start = time.perf_counter()
    X = take_rows()
    with jax.enable_x64(X.dtype == np.float64):
        problem = build_problem(X, targets, settings.l1, settings.l2, fit_intercept=settings.fit_intercept)
        del X
        solver = _solver(problem, settings)
        results = [first := _solve(problem, solver, settings, settings.passes)]
    steps_left = settings.passes and settings.passes - int(first.steps)
    if _needs_float64(first) and steps_left != 0:
        with jax.enable_x64(True):
            problem, params = jax.tree.map(_in_float64, (problem, first.params))
            results.append(_solve(problem, first.solver, settings, steps_left, params))
    return _as_run(results, time.perf_counter() - start)


def _solver(problem: jo.LinearProblem, settings: Settings) -> jo.Solver[Any] | None:
    if settings.solver is not None or settings.step_size is not None:
        return build_solver(settings.solver or "lazy-prox", problem, settings.step_size)
    # A run that is asked for by its length is online learning: two passes of it give a useful model.
    is_by_length = settings.tol == 0 or (settings.tol is None and settings.passes is not None)
    return default_online_solver(problem) if is_by_length else None


def _solve(
    problem: jo.LinearProblem,
    solver: jo.Solver[Any] | None,
    settings: Settings,
    max_steps: int | None,
    params: jo.LinearModel | None = None,
) -> jo.Result:
    # Any callback brings the loop back to Python after each step, where Ctrl-C is heard.
    progress = sys.stderr.isatty() or (lambda step, assessment: None)
    key = jax.random.key(settings.seed)
    return jo.solve(problem, solver, params=params, key=key, tol=settings.tol, max_steps=max_steps, progress=progress)


def _needs_float64(result: jo.Result) -> bool:
    is_online = name_of(result.solver) in ONLINE_SOLVERS
    return result.status == jo.Status.STALLED and result.gap.dtype == np.float32 and not is_online


def _in_float64(leaf: Any) -> Any:
    return leaf.astype(jnp.float64) if getattr(leaf, "dtype", None) == np.float32 else leaf


def _as_run(results: list[jo.Result], seconds: float) -> Run:
    def by_step(column: Callable[[Any], jax.Array]) -> np.ndarray:
        return np.concatenate([np.asarray(column(each.trace))[: int(each.steps)] for each in results])

    last = results[-1]
    is_online = name_of(last.solver) in ONLINE_SOLVERS
    return Run(
        **outcome_of(last, last.solver),
        seconds=seconds,
        objectives=by_step(lambda trace: trace.objective),
        gaps=by_step(lambda trace: trace.gap),
        nonzero_counts=by_step(lambda trace: trace.nonzeros),
        data_passes=float(by_step(lambda trace: trace.info.passes).sum()),
        progressive_losses=by_step(lambda trace: trace.info.progressive_loss) if is_online else np.empty(0),
    )
