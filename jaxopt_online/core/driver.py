"""The one loop that runs any solver: it owns the limits, the stopping rule and the check for blow-ups."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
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


class _Run(NamedTuple):
    state: Any
    assessment: Assessment
    status: jax.Array
    """`MAX_STEPS` for as long as there is no other reason to stop."""
    steps: jax.Array
    passes: jax.Array
    ceiling: jax.Array
    trace: Trace


def drive(
    problem: Problem, solver: Solver[Any], state: Any, tol: Number, max_steps: int, report: Report | None
) -> Result:
    """Step from `state` until the gap is within `tol`. Unless traced, `report` hears of every step."""
    run = _begin(problem, solver, state, tol, max_steps)
    if report is None or is_traced(run):
        run = _advance(problem, solver, run, tol, max_steps) if max_steps else run
    else:
        while int(run.status) == Status.MAX_STEPS and int(run.steps) < max_steps:
            run = _advance(problem, solver, run, tol, int(run.steps) + 1)
            report(int(run.steps), run.assessment)
    result = _finish(problem, solver, run)
    return result if is_traced(result) else result.replace(status=Status(int(result.status)))


def _verdict(assessment: Assessment, tol: Number) -> jax.Array:
    objective, gap = assessment.objective, assessment.gap
    may_stop = (tol > 0) & jnp.isfinite(objective)
    lost_in_rounding = assessment.certified & (gap <= _ROUNDING * jnp.finfo(gap.dtype).eps * abs(objective))
    status = jnp.where(may_stop & lost_in_rounding, Status.STALLED.value, Status.MAX_STEPS.value)
    return jnp.where(may_stop & (gap <= tol), Status.CONVERGED.value, status).astype(jnp.int32)


@functools.partial(jax.jit, static_argnames="max_steps")
def _begin(problem: Problem, solver: Solver[Any], state: Any, tol: Number, max_steps: int) -> _Run:
    def blank(entry: Any) -> jax.Array:
        filler = jnp.nan if jnp.issubdtype(entry.dtype, jnp.floating) else 0
        return jnp.full((max_steps, *entry.shape), filler, entry.dtype)

    assessment = solver.assess(problem, state)
    _, info = jax.eval_shape(solver.step, problem, state)
    passes = jnp.zeros((), info.passes.dtype)
    trace = jax.tree.map(blank, Trace(assessment.objective, assessment.gap, passes, assessment.nonzeros, info))

    yardsticks = jnp.stack([assessment.objective, problem.objective_at_zero(solver.params(problem, state))])
    yardstick = jnp.nanmax(jnp.where(jnp.isfinite(yardsticks), yardsticks, jnp.nan))
    ceiling = yardstick + (_BLOW_UP - 1) * jnp.maximum(abs(yardstick), 1)
    return _Run(state, assessment, _verdict(assessment, tol), jnp.int32(0), passes, ceiling, trace)


@jax.jit
def _advance(problem: Problem, solver: Solver[Any], run: _Run, tol: Number, until: int) -> _Run:
    def take_step(run: _Run) -> _Run:
        state, info = solver.step(problem, run.state)
        assessment = solver.assess(problem, state)
        passes = run.passes + info.passes
        entry = Trace(assessment.objective, assessment.gap, passes, assessment.nonzeros, info)
        trace = jax.tree.map(lambda column, value: column.at[run.steps].set(value), run.trace, entry)
        advanced = _Run(state, assessment, _verdict(assessment, tol), run.steps + 1, passes, run.ceiling, trace)
        finite = trees.all_finite((assessment.objective, solver.params(problem, state)))
        return trees.select(finite, advanced, run._replace(status=jnp.int32(Status.DIVERGED)))

    return lax.while_loop(lambda run: (run.status == Status.MAX_STEPS.value) & (run.steps < until), take_step, run)


@jax.jit
def _finish(problem: Problem, solver: Solver[Any], run: _Run) -> Result:
    objective, gap, certified, _ = run.assessment
    # Judged only at the end, since a falling step size often recovers from a wild start.
    status = jnp.where(objective > run.ceiling, Status.DIVERGED.value, run.status)
    params = solver.params(problem, run.state)
    return Result(params, objective, gap, certified, status, run.steps, solver, run.state, run.trace)
