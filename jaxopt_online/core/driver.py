"""The one loop that runs any solver: it owns the limits, the stopping rule and the check for blow-ups."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxopt_online.core import trees
from jaxopt_online.core.checks import is_traced
from jaxopt_online.core.protocol import Assessment, Problem, Solver
from jaxopt_online.core.pytree import Number
from jaxopt_online.core.result import Result, Status, Trace

Report = Callable[[int, Assessment], None]

_BLOW_UP = 10
"""A run that ends this many times worse than its start and than no model at all has diverged."""

_ROUNDING = 8
"""A gap within this many roundings of the objective cannot be told from zero."""

_UNASSESSED = -1
"""The count of steps at first. The loop's first trip assesses the start, so that assessing compiles once."""


class _Run(NamedTuple):
    state: Any
    assessment: Assessment
    status: jax.Array
    """`MAX_STEPS` for as long as there is no other reason to stop."""
    steps: jax.Array
    passes: jax.Array
    first_objective: jax.Array
    trace: Any


def drive(
    problem: Problem, solver: Solver[Any], state: Any, tol: Number, max_steps: int, report: Report | None
) -> Result:
    """Step from `state` until the gap is within `tol`. Unless traced, `report` hears of every step."""
    run = _begin(problem, solver, state, max_steps)
    if report is None or is_traced((run, tol)):
        run = _advance(problem, solver, run, tol, max_steps)
    else:
        while int(run.status) == Status.MAX_STEPS and (steps := int(run.steps)) < max_steps:
            run = _advance(problem, solver, run, tol, steps + 1)
            if int(run.steps) > max(steps, 0):
                report(int(run.steps), run.assessment)
    result = _finish(problem, solver, run)
    return result if is_traced(result) else result.replace(status=Status(int(result.status)))


def _begin(problem: Problem, solver: Solver[Any], state: Any, max_steps: int) -> _Run:
    """Built in NumPy, which has nothing to compile."""

    def blank(entry: Any, *leading: int) -> np.ndarray:
        filler = np.nan if jnp.issubdtype(entry.dtype, jnp.floating) else 0
        return np.full((*leading, *entry.shape), filler, entry.dtype)

    assessment, info = _outputs.eval_shape(problem, solver, state)
    entry = Trace(assessment.objective, assessment.gap, info.passes, assessment.nonzeros, info)
    assessment, trace = jax.tree.map(blank, assessment), jax.tree.map(lambda leaf: blank(leaf, max_steps), entry)
    status, steps, passes = jax.device_put(
        (np.int32(Status.MAX_STEPS), np.int32(_UNASSESSED), np.zeros((), info.passes.dtype))
    )
    return _Run(state, assessment, status, steps, passes, assessment.objective, trace)


@jax.jit
def _outputs(problem: Problem, solver: Solver[Any], state: Any) -> tuple[Assessment, Any]:
    return solver.assess(problem, state), solver.step(problem, state)[1]


@jax.jit
def _advance(problem: Problem, solver: Solver[Any], run: _Run, tol: Number, until: int) -> _Run:
    no_info = jax.tree.map(lambda column: jnp.zeros(column.shape[1:], column.dtype), run.trace.info)

    def take_step(run: _Run) -> _Run:
        is_start = run.steps == _UNASSESSED
        state, info = lax.cond(
            is_start, lambda state: (state, no_info), functools.partial(solver.step, problem), run.state
        )
        assessment = solver.assess(problem, state)
        is_kept = is_start | trees.all_finite((assessment.objective, solver.params(problem, state)))

        passes = run.passes + info.passes
        entry = Trace(assessment.objective, assessment.gap, passes, assessment.nonzeros, info)
        trace = _with_entry(run.trace, run.steps, entry, is_kept & ~is_start)
        first = jnp.where(is_start, assessment.objective, run.first_objective)
        advanced = _Run(state, assessment, _verdict(assessment, tol), run.steps + 1, passes, first, None)
        abandoned = run._replace(status=jnp.int32(Status.DIVERGED), trace=None)
        return lax.cond(is_kept, lambda: advanced, lambda: abandoned)._replace(trace=trace)

    return lax.while_loop(lambda run: (run.status == Status.MAX_STEPS.value) & (run.steps < until), take_step, run)


def _with_entry(trace: Trace, step: jax.Array, entry: Trace, is_wanted: jax.Array) -> Trace:
    def put(column: jax.Array, value: jax.Array) -> jax.Array:
        kept = jnp.where(is_wanted, value, lax.dynamic_index_in_dim(column, step, keepdims=False))
        return lax.dynamic_update_index_in_dim(column, kept, step, 0)

    return jax.tree.map(put, trace, entry) if len(trace.objective) else trace


def _verdict(assessment: Assessment, tol: Number) -> jax.Array:
    objective, gap = assessment.objective, assessment.gap
    may_stop = (tol > 0) & jnp.isfinite(objective)
    lost_in_rounding = assessment.certified & (gap <= _ROUNDING * jnp.finfo(gap.dtype).eps * abs(objective))
    status = jnp.where(may_stop & lost_in_rounding, Status.STALLED.value, Status.MAX_STEPS.value)
    return jnp.where(may_stop & (gap <= tol), Status.CONVERGED.value, status).astype(jnp.int32)


@jax.jit
def _finish(problem: Problem, solver: Solver[Any], run: _Run) -> Result:
    objective, gap, certified, _ = run.assessment
    params = solver.params(problem, run.state)
    yardsticks = (run.first_objective, problem.objective_at_zero(params))
    yardstick = jnp.fmax(*(jnp.where(jnp.isfinite(each), each, jnp.nan) for each in yardsticks))
    # Judged only at the end, since a falling step size often recovers from a wild start.
    has_blown_up = objective > yardstick + (_BLOW_UP - 1) * jnp.maximum(abs(yardstick), 1)
    status = jnp.where(has_blown_up, Status.DIVERGED.value, run.status)
    return Result(params, objective, gap, certified, status, run.steps, solver, run.state, run.trace)
