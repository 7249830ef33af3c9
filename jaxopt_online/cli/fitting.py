"""From a matrix to a trained model."""

import os
import sys
import time
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from scipy.sparse import csr_array

import jaxopt_online as jo
from jaxopt_online.catalog import ONLINE_SOLVERS
from jaxopt_online.checkpoints import CheckpointWriteError
from jaxopt_online.checkpoints.store import has_first_format
from jaxopt_online.cli.building import build_problem, name_of, outcome_of, with_nonconvex_penalty
from jaxopt_online.cli.choosing import Settings, choose_solver
from jaxopt_online.cli.devices import Spread
from jaxopt_online.cli.padding import padded
from jaxopt_online.cli.run import Run
from jaxopt_online.cli.targets import Targets
from jaxopt_online.cli.terminal import CommandError
from jaxopt_online.core.processes import SINGLE_PROCESS
from jaxopt_online.core.protocol import Problem


def fit(take_rows: Callable[[], csr_array], targets: Targets, settings: Settings, spread: Spread | None = None) -> Run:
    """Trains in the precision of the rows, and goes on in float64 if float32 runs out.

    `take_rows` hands the rows over, so that they can be freed.
    """
    start, group = time.perf_counter(), SINGLE_PROCESS if spread is None else spread.group
    X = take_rows()
    in_float64 = X.dtype == np.float64
    with jax.enable_x64(in_float64):
        with group.failing_together():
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
        solver, n_features = choose_solver(problem, settings), None
        if spread is None and not has_first_format(settings.checkpoint):
            n_features, problem = problem.X.shape[1], _padded_for(solver, problem)
    # Hinge with L1 alone is a linear programme. In float32 its gap wanders above the tolerance for long.
    is_linear_programme = targets.loss == "hinge" and settings.l1 > 0 and not settings.l2
    in_float64 |= is_linear_programme and spread is None and not _is_online(solver)
    shows_bar = group.is_root and sys.stderr.isatty()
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
