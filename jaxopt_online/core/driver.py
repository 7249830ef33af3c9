"""The one loop that runs any solver: it owns the limits, the stopping rule, the trace and the check for blow-ups."""

import time
from collections.abc import Callable
from typing import Any, NamedTuple, Protocol

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxopt_online.core import trees
from jaxopt_online.core.checks import is_known, is_traced
from jaxopt_online.core.compilation import Compiled
from jaxopt_online.core.protocol import Assessment, Iterate, Problem, Solver
from jaxopt_online.core.pytree import Number, stored
from jaxopt_online.core.result import Result, Status, Trace

_ROUNDING = 8
"""A gap within this many roundings of the objective cannot be told from zero."""

_JITTER = 100
"""An objective that moves by fewer roundings than this stands still."""

_FALL = 0.95
"""A gap that has not come below this fraction of its former self stands still."""

_WANDERING = 5
"""A gap wanders if it sets no record in this many times the solver's patience, nor in the latter half of the run."""

_NOISE = 10
"""Rounding may be the cause of that, up to this many square roots of the objective's rounding."""


@stored
class LastImprovement(NamedTuple):
    """The last step at which more than rounding moved."""

    step: jax.Array
    objective: jax.Array
    gap: jax.Array
    best_step: jax.Array
    best_gap: jax.Array
    """The gap when it last fell below all before it."""


def track_improvement(
    last: LastImprovement, step: jax.Array, assessment: Assessment, first_objective: jax.Array
) -> LastImprovement:
    objective, gap = assessment.objective, assessment.gap
    eps = jnp.finfo(objective.dtype).eps
    jitter = _JITTER * eps * (abs(objective) + eps * abs(first_objective))  # An optimum of zero has no digits to lose.
    stands_still = (abs(objective - last.objective) <= jitter) & (gap >= _FALL * last.gap)
    moved = trees.select(stands_still, (last.step, last.objective, last.gap), (step, objective, gap))
    return LastImprovement(
        *moved, *trees.select(gap >= _FALL * last.best_gap, (last.best_step, last.best_gap), (step, gap))
    )


def least_gap(objective: Any) -> Any:
    """That can be told from zero."""
    return _ROUNDING * jnp.finfo(objective.dtype).eps * abs(objective)


def stopping_status(
    assessment: Assessment,
    tol: Number,
    step: jax.Array,
    last: LastImprovement,
    patience: int | None,
    gap_rounds_with_objective: bool = True,
) -> jax.Array:
    """`MAX_STEPS` for as long as there is no other reason to stop."""
    objective, gap = assessment.objective, assessment.gap
    may_stop = (tol > 0) & jnp.isfinite(objective)
    is_relative = assessment.certified & gap_rounds_with_objective
    has_stalled = is_relative & (gap <= least_gap(objective))
    if patience is not None:  # A long run is a slow one, and is given longer.
        has_stalled |= step - last.step >= jnp.maximum(patience, step // 4)
        is_noise = assessment.certified & (last.best_gap <= _NOISE * jnp.finfo(gap.dtype).eps ** 0.5 * abs(objective))
        has_stalled |= is_noise & (step - last.best_step >= jnp.maximum(_WANDERING * patience, step // 2))
    status = jnp.where(may_stop & has_stalled, Status.STALLED.value, Status.MAX_STEPS.value)
    return jnp.where(may_stop & (gap <= tol), Status.CONVERGED.value, status).astype(jnp.int32)


Report = Callable[[int, Assessment], None]

_BLOW_UP = 10
"""A run that ends this many times worse than its start and than no model at all has diverged."""

_CALL_SECONDS = 0.7
_FIRST_CALL_ENTRIES = 2**26
"""The first call takes as many steps as would pass over this many numbers. The rest go by the clock."""
_GROWTH = 10
"""A call takes at most this many times the steps of the one before, or of one."""

_UNASSESSED = -1
"""The count of steps at first. The loop's first trip evaluates the start, so that evaluating compiles once."""


class RunInputs(NamedTuple):
    """What stays the same throughout a run."""

    problem: Problem
    solver: Solver[Any]
    prepared: Any


class _Run(NamedTuple):
    state: Any
    iterate: Iterate
    status: jax.Array
    """`MAX_STEPS` for as long as there is no other reason to stop."""
    steps: jax.Array
    passes: jax.Array
    first_objective: jax.Array
    last_improvement: LastImprovement
    trace: Any


@stored
class SavedRun(NamedTuple):
    """All that a run needs to go on as if it had never stopped."""

    state: Any
    steps: jax.Array
    passes: jax.Array
    first_objective: jax.Array
    objective: jax.Array
    last_improvement: LastImprovement
    trace: Trace


class CheckpointWriter(Protocol):
    """Saves a run."""

    def load(self, blank: SavedRun) -> SavedRun | None:
        """What was saved, if anything, in the shapes of `blank` and on its devices."""

    def verify(self, loaded: SavedRun, objective: jax.Array) -> None:
        """Refuse to go on if the loaded state now has another objective."""

    def save_if_due(self, saved_run: SavedRun, *, is_last: bool) -> None:
        """Called at the start and after each step. It may end the run by raising."""


@Compiled
def prepare(problem: Problem, solver: Solver[Any]) -> Any:
    return solver.prepare(problem)


def drive(
    inputs: RunInputs,
    state: Any,
    tol: Number,
    max_steps: int,
    report: Report | None = None,
    writer: CheckpointWriter | None = None,
    until: int | None = None,
    *,
    is_recorded: bool = True,
) -> Result:
    """Step from `state`, or from where `writer` left off, until the gap is within `tol`.

    Unless traced, `report` hears of every step. `until` is a lower limit than `max_steps` that compiles nothing anew.
    """
    run, until = _begin(inputs, state, max_steps if is_recorded else 0), max_steps if until is None else until
    if not is_known((inputs, state, tol)):
        run, status = _continued(inputs, run, tol, until)
    elif report is None and writer is None:
        run, status = _in_short_calls(inputs, run, tol, until)
    else:
        if writer is not None:
            run = _resumed(inputs, jax.device_put(run) if inputs.problem.mesh is None else run, tol, writer)
        steps = max(int(run.steps), 0)
        run, status = _continued(inputs, run, tol, steps)
        if writer is not None:
            writer.save_if_due(_to_save(run), is_last=False)
        while int(run.status) == Status.MAX_STEPS and steps < until:
            run, status = _continued(inputs, run, tol, steps := steps + 1)
            if writer is not None:
                writer.save_if_due(_to_save(run), is_last=int(run.status) != Status.MAX_STEPS or steps == until)
            if report is not None and int(run.steps) == steps:
                report(steps, run.iterate.assessment)
    params, (objective, gap, certified, _), _ = run.iterate
    ending = status if is_traced(status) else Status(int(status))
    return Result(params, objective, gap, certified, ending, run.steps, inputs.solver, run.state, run.trace)


def _in_short_calls(inputs: RunInputs, run: _Run, tol: Number, until: int) -> tuple[_Run, jax.Array]:
    """Nothing can stop compiled code, so Ctrl-C is heard between calls. Their ends do not change the iterates."""
    entries = sum(np.size(leaf) for leaf in jax.tree.leaves((inputs.problem, run.state)))
    steps, stride = 0, min(1 + _FIRST_CALL_ENTRIES // (entries + 1), _GROWTH)
    while True:
        began, steps = time.perf_counter(), min(steps + stride, until)
        run, status = _continued(inputs, run, tol, steps)
        if steps == until or int(run.status) != Status.MAX_STEPS:
            return run, status
        pace = (time.perf_counter() - began) / stride
        # Processes must make the same calls, and their clocks differ.
        stride = _GROWTH if jax.process_count() > 1 else max(min(int(_CALL_SECONDS / pace), _GROWTH * stride), 1)


def _continued(inputs: RunInputs, run: _Run, tol: Number, until: int) -> tuple[_Run, jax.Array]:
    return (_run_until if inputs.problem.gains_from_threads else _run_until.on_one_thread)(inputs, run, tol, until)


def _begin(inputs: RunInputs, state: Any, trace_length: int) -> _Run:
    """Built in NumPy, which has nothing to compile."""

    def blank(entry: Any) -> np.ndarray:
        return np.full(
            (trace_length, *entry.shape), np.nan if jnp.issubdtype(entry.dtype, jnp.floating) else 0, entry.dtype
        )

    iterate = _evaluate_state.eval_shape(inputs, state)
    info = _step_from.eval_shape(inputs, state, iterate.evaluation)[1]
    objective, gap, _, nonzeros = iterate.assessment
    trace = jax.tree.map(blank, Trace(objective, gap, info.passes, nonzeros, info))
    iterate, passes = jax.tree.map(lambda leaf: np.zeros(leaf.shape, leaf.dtype), (iterate, info.passes))
    status, steps = np.int32(Status.MAX_STEPS), np.int32(_UNASSESSED)
    unknown = np.full((), np.nan, objective.dtype)
    numbers = (status, steps, passes, unknown, LastImprovement(steps, unknown, unknown, steps, unknown), trace)  # type: ignore[arg-type]
    return _Run(state, inputs.problem.place(iterate), *inputs.problem.replicate(numbers))


def _to_save(run: _Run) -> SavedRun:
    objective = run.iterate.assessment.objective
    return SavedRun(run.state, run.steps, run.passes, run.first_objective, objective, run.last_improvement, run.trace)


def _resumed(inputs: RunInputs, run: _Run, tol: Number, writer: CheckpointWriter) -> _Run:
    """The iterate is evaluated anew, since the tolerance may be another."""
    if (saved := writer.load(_to_save(run))) is None:
        return run
    iterate = _continued(inputs, run._replace(state=saved.state), tol, 0)[0].iterate
    writer.verify(saved, iterate.assessment.objective)
    status = _stopping_status(iterate.assessment, tol, saved.steps, saved.last_improvement, *_stall_rule(inputs))
    return _Run(
        saved.state,
        iterate,
        status,
        saved.steps,
        saved.passes,
        saved.first_objective,
        saved.last_improvement,
        saved.trace,
    )


def _stall_rule(inputs: RunInputs) -> tuple[int | None, bool]:
    return inputs.solver.patience, inputs.problem.gap_rounds_with_objective


_stopping_status = jax.jit(stopping_status, static_argnames="patience")

# Jitted, so that the tracing that finds their shapes serves the loop too.


@Compiled
def _evaluate_state(inputs: RunInputs, state: Any) -> Iterate:
    return inputs.solver.evaluate_state(inputs.problem, inputs.prepared, state)


@Compiled
def _step_from(inputs: RunInputs, state: Any, evaluation: Any) -> tuple[Any, Any]:
    return inputs.solver.step_from(inputs.problem, inputs.prepared, state, evaluation)


@Compiled
def _run_until(inputs: RunInputs, run: _Run, tol: Number, until: int) -> tuple[_Run, jax.Array]:
    """The run, and its status if it ends here."""
    no_info = jax.tree.map(lambda column: jnp.zeros(column.shape[1:], column.dtype), run.trace.info)

    def take_step(run: _Run) -> _Run:
        is_start, steps = run.steps == _UNASSESSED, run.steps + 1
        state, info = lax.cond(
            is_start,
            lambda state: (state, no_info),
            lambda state: _step_from(inputs, state, run.iterate.evaluation),
            run.state,
        )
        iterate = _evaluate_state(inputs, state)
        assessment = iterate.assessment
        watched = assessment.objective if inputs.problem.has_objective else assessment.gap
        is_kept = is_start | trees.all_finite((watched, iterate.params))

        passes = run.passes + info.passes
        entry = Trace(assessment.objective, assessment.gap, passes, assessment.nonzeros, info)
        trace = _with_entry(run.trace, run.steps, entry, is_kept & ~is_start)
        first = jnp.where(is_start, assessment.objective, run.first_objective)
        last_improvement = track_improvement(run.last_improvement, steps, assessment, first)
        status = stopping_status(assessment, tol, steps, last_improvement, *_stall_rule(inputs))
        stepped = _Run(state, iterate, status, steps, passes, first, last_improvement, None)
        abandoned = run._replace(status=jnp.int32(Status.DIVERGED), trace=None)
        return lax.cond(is_kept, lambda: stepped, lambda: abandoned)._replace(trace=trace)

    run = lax.while_loop(lambda run: (run.status == Status.MAX_STEPS.value) & (run.steps < until), take_step, run)
    return run, jnp.where(_has_blown_up(inputs.problem, run), Status.DIVERGED.value, run.status)


def _with_entry(trace: Trace, step: jax.Array, entry: Trace, is_wanted: jax.Array) -> Trace:
    def put(column: jax.Array, value: jax.Array) -> jax.Array:
        kept = jnp.where(is_wanted, value, lax.dynamic_index_in_dim(column, step, keepdims=False))
        return lax.dynamic_update_index_in_dim(column, kept, step, 0)

    return jax.tree.map(put, trace, entry) if len(trace.objective) else trace


def _has_blown_up(problem: Problem, run: _Run) -> jax.Array:
    """Judged only at the end, since a falling step size often recovers from a wild start."""
    references = (run.first_objective, problem.objective_at_zero(run.iterate.params))
    reference = jnp.fmax(*(jnp.where(jnp.isfinite(each), each, jnp.nan) for each in references))
    return run.iterate.assessment.objective > reference + (_BLOW_UP - 1) * jnp.maximum(abs(reference), 1)
