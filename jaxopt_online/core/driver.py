"""The one loop that runs any solver: it owns the limits, the trace and the check for blow-ups."""

from collections.abc import Callable
from typing import Any, NamedTuple, Protocol

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxopt_online.core import trees
from jaxopt_online.core.checks import is_traced
from jaxopt_online.core.protocol import Assessment, Problem, Review, Solver
from jaxopt_online.core.pytree import Number
from jaxopt_online.core.result import Result, Status, Trace
from jaxopt_online.core.staging import Staged
from jaxopt_online.core.stopping import Milestone, next_milestone, verdict

Report = Callable[[int, Assessment], None]

_BLOW_UP = 10
"""A run that ends this many times worse than its start and than no model at all has diverged."""

_UNASSESSED = -1
"""The count of steps at first. The loop's first trip reviews the start, so that reviewing compiles once."""


class Task(NamedTuple):
    """What stays the same throughout a run."""

    problem: Problem
    solver: Solver[Any]
    prepared: Any


class _Run(NamedTuple):
    state: Any
    review: Review
    status: jax.Array
    """`MAX_STEPS` for as long as there is no other reason to stop."""
    steps: jax.Array
    passes: jax.Array
    first_objective: jax.Array
    milestone: Milestone
    trace: Any


class Progress(NamedTuple):
    """All that a run needs to go on as if it had never stopped. The names are part of the checkpoint format."""

    state: Any
    steps: jax.Array
    passes: jax.Array
    first_objective: jax.Array
    objective: jax.Array
    milestone: Milestone
    trace: Trace


class Keeper(Protocol):
    """Saves a run."""

    def recall(self, blank: Progress) -> Progress | None:
        """What was saved, if anything, in the shapes of `blank` and on its devices."""

    def confirm(self, recalled: Progress, objective: jax.Array) -> None:
        """Refuse to go on if the recalled state now has another objective."""

    def keep(self, progress: Progress, *, is_last: bool) -> None:
        """Called at the start and after each step. It may end the run by raising."""


@Staged
def prepare(problem: Problem, solver: Solver[Any]) -> Any:
    return solver.prepare(problem)


def drive(
    task: Task, state: Any, tol: Number, max_steps: int, report: Report | None = None, keeper: Keeper | None = None
) -> Result:
    """Step from `state`, or from where `keeper` left off, until the gap is within `tol`.

    Unless traced, `report` hears of every step.
    """
    run = _begin(task, state, max_steps)
    if (report is None and keeper is None) or is_traced((task, state, tol)):
        run, status = _continued(task, run, tol, max_steps)
    else:
        if keeper is not None:
            run = _resumed(task, run, tol, keeper)
        steps = max(int(run.steps), 0)
        run, status = _continued(task, run, tol, steps)
        if keeper is not None:
            keeper.keep(_progress(run), is_last=False)
        while int(run.status) == Status.MAX_STEPS and steps < max_steps:
            run, status = _continued(task, run, tol, steps := steps + 1)
            if keeper is not None:
                keeper.keep(_progress(run), is_last=int(run.status) != Status.MAX_STEPS or steps == max_steps)
            if report is not None and int(run.steps) == steps:
                report(steps, run.review.assessment)
    params, (objective, gap, certified, _), _ = run.review
    ending = status if is_traced(status) else Status(int(status))
    return Result(params, objective, gap, certified, ending, run.steps, task.solver, run.state, run.trace)


def _continued(task: Task, run: _Run, tol: Number, until: int) -> tuple[_Run, jax.Array]:
    return (_run_until if task.problem.gains_from_threads else _run_until.on_one_thread)(task, run, tol, until)


def _begin(task: Task, state: Any, max_steps: int) -> _Run:
    """Built in NumPy, which has nothing to compile."""

    def blank(entry: Any) -> np.ndarray:
        return np.full(
            (max_steps, *entry.shape), np.nan if jnp.issubdtype(entry.dtype, jnp.floating) else 0, entry.dtype
        )

    review = _review.eval_shape(task, state)
    info = _advance.eval_shape(task, state, review.findings)[1]
    objective, gap, _, nonzeros = review.assessment
    trace = jax.tree.map(blank, Trace(objective, gap, info.passes, nonzeros, info))
    review, passes = jax.tree.map(lambda leaf: np.zeros(leaf.shape, leaf.dtype), (review, info.passes))
    status, steps = np.int32(Status.MAX_STEPS), np.int32(_UNASSESSED)
    unknown = np.full((), np.nan, objective.dtype)
    numbers = (status, steps, passes, unknown, Milestone(steps, unknown, unknown, steps, unknown), trace)  # type: ignore[arg-type]
    placed = (task.problem.place(review), *task.problem.replicate(numbers))
    return _Run(state, *(jax.device_put(placed) if task.problem.mesh is None else placed))


def _progress(run: _Run) -> Progress:
    objective = run.review.assessment.objective
    return Progress(run.state, run.steps, run.passes, run.first_objective, objective, run.milestone, run.trace)


def _resumed(task: Task, run: _Run, tol: Number, keeper: Keeper) -> _Run:
    """The review and the status are found anew, since the tolerance may be another."""
    if (saved := keeper.recall(_progress(run))) is None:
        return run
    review = _continued(task, run._replace(state=saved.state), tol, 0)[0].review
    keeper.confirm(saved, review.assessment.objective)
    status = _verdict(review.assessment, tol, saved.steps, saved.milestone, task.solver.patience)
    return _Run(
        saved.state, review, status, saved.steps, saved.passes, saved.first_objective, saved.milestone, saved.trace
    )


_verdict = jax.jit(verdict, static_argnames="patience")

# Jitted, so that the tracing that finds their shapes serves the loop too.


@Staged
def _review(task: Task, state: Any) -> Review:
    return task.solver.review(task.problem, task.prepared, state)


@Staged
def _advance(task: Task, state: Any, findings: Any) -> tuple[Any, Any]:
    return task.solver.advance(task.problem, task.prepared, state, findings)


@Staged
def _run_until(task: Task, run: _Run, tol: Number, until: int) -> tuple[_Run, jax.Array]:
    """The run, and its status if it ends here."""
    no_info = jax.tree.map(lambda column: jnp.zeros(column.shape[1:], column.dtype), run.trace.info)

    def take_step(run: _Run) -> _Run:
        is_start, steps = run.steps == _UNASSESSED, run.steps + 1
        state, info = lax.cond(
            is_start,
            lambda state: (state, no_info),
            lambda state: _advance(task, state, run.review.findings),
            run.state,
        )
        review = _review(task, state)
        assessment = review.assessment
        telltale = assessment.objective if task.problem.has_objective else assessment.gap
        is_kept = is_start | trees.all_finite((telltale, review.params))

        passes = run.passes + info.passes
        entry = Trace(assessment.objective, assessment.gap, passes, assessment.nonzeros, info)
        trace = _with_entry(run.trace, run.steps, entry, is_kept & ~is_start)
        first = jnp.where(is_start, assessment.objective, run.first_objective)
        milestone = next_milestone(run.milestone, steps, assessment, first)
        status = verdict(assessment, tol, steps, milestone, task.solver.patience)
        advanced = _Run(state, review, status, steps, passes, first, milestone, None)
        abandoned = run._replace(status=jnp.int32(Status.DIVERGED), trace=None)
        return lax.cond(is_kept, lambda: advanced, lambda: abandoned)._replace(trace=trace)

    run = lax.while_loop(lambda run: (run.status == Status.MAX_STEPS.value) & (run.steps < until), take_step, run)
    return run, jnp.where(_has_blown_up(task.problem, run), Status.DIVERGED.value, run.status)


def _with_entry(trace: Trace, step: jax.Array, entry: Trace, is_wanted: jax.Array) -> Trace:
    def put(column: jax.Array, value: jax.Array) -> jax.Array:
        kept = jnp.where(is_wanted, value, lax.dynamic_index_in_dim(column, step, keepdims=False))
        return lax.dynamic_update_index_in_dim(column, kept, step, 0)

    return jax.tree.map(put, trace, entry) if len(trace.objective) else trace


def _has_blown_up(problem: Problem, run: _Run) -> jax.Array:
    """Judged only at the end, since a falling step size often recovers from a wild start."""
    yardsticks = (run.first_objective, problem.objective_at_zero(run.review.params))
    yardstick = jnp.fmax(*(jnp.where(jnp.isfinite(each), each, jnp.nan) for each in yardsticks))
    return run.review.assessment.objective > yardstick + (_BLOW_UP - 1) * jnp.maximum(abs(yardstick), 1)
