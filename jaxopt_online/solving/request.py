"""From the arguments that `solve` and `path` share to a run that is ready to start."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from jaxopt_online.checkpoints.store import has_first_format, is_run_of
from jaxopt_online.core import checks, trees
from jaxopt_online.core.batch_solver import BatchSolver
from jaxopt_online.core.compilation import Compiled
from jaxopt_online.core.driver import RunInputs, prepare
from jaxopt_online.core.protocol import NullModel, Problem, Solver, check_is_problem
from jaxopt_online.core.pytree import Number, Params
from jaxopt_online.finite_sum import SDCA, FiniteSumSolver, ProxNewton
from jaxopt_online.finite_sum.preconditioning.solver import PreconditionedSolver
from jaxopt_online.finite_sum.prox_newton import goes_by_products
from jaxopt_online.losses.wrappers import WithOffset
from jaxopt_online.problems import LinearProblem
from jaxopt_online.solving.buckets import padded
from jaxopt_online.solving.defaults import default_solver, with_default_inner
from jaxopt_online.solving.presolve import Presolve, densified, presolved
from jaxopt_online.solving.zero_weights import with_weightless_rows_emptied

_COST_OF_PRODUCTS = 16
"""In fits on a working set, which passes over the padding."""


class PreparedRun(NamedTuple):
    inputs: RunInputs
    state: Any
    tol: Number
    max_steps: int
    presolve: Presolve
    """Between the user's columns and those of `inputs` and `state`."""
    is_tol_given: bool


def prepare_run(
    problem: Problem,
    solver: Solver[Any] | None,
    params: Params | None,
    key: jax.Array | None,
    tol: Number | None,
    max_steps: int | None,
    state: Any = None,
    *,
    checkpoint: Any = None,
    n_fits: int | None = 1,
) -> PreparedRun:
    """`n_fits` is how many will share the run's shapes; None if those must stay as they are.

    A run with a `checkpoint` keeps the shapes and the default solver that it began with.
    """
    check_is_problem(problem)
    if solver is not None and not isinstance(solver, Solver):
        raise ValueError(f"solver must be like LazyProx() or FOBOS(0.1), not {solver!r}")
    if state is not None and params is not None:
        raise ValueError("state already holds the model: pass params or state, not both")
    tol = None if tol is None else checks.magnitude("tol", tol, scalar=True)

    if state is not None:
        solver = solver or default_solver(problem, state)
        solver.check_state(problem, state)
    is_stored = None if checkpoint is None else functools.partial(is_run_of, checkpoint)
    if solver is None and problem.has_nonconvex_penalty:  # DCA, which may have begun the run, keeps all columns.
        solver = default_solver(problem, None, is_stored)
    presolve = Presolve()
    if solver is None or isinstance(solver, FiniteSumSolver):
        params = None if params is None else problem.initial_params(params)
        # The other methods keep to their papers' iterates on the user's own rows.
        may_merge = isinstance(solver, ProxNewton | SDCA | None) and not has_first_format(checkpoint)
        problem, presolve = presolved(problem, (params, state), may_merge=may_merge)
        params, state = presolve.narrow((params, state))
    solver = with_default_inner(solver, problem) if solver else default_solver(problem, None, is_stored)
    solver.check(problem)
    problem = with_weightless_rows_emptied(problem.for_solver(solver))
    if state is None:
        problem.working_form().check_complete()
    if isinstance(solver, ProxNewton) and problem.mesh is None and checks.is_known((problem, params, key, tol, state)):
        problem = densified(problem)  # type: ignore[arg-type]
        padding = None
        if n_fits is not None and checkpoint is None:
            problem, padding = padded(problem, n_fits * (_COST_OF_PRODUCTS if goes_by_products(problem) else 1))
        presolve, (params, state) = presolve.replace(padding=padding), Presolve(padding=padding).narrow((params, state))
    problem, params = problem.working_form(), problem.to_working(params)
    max_steps = solver.default_max_steps if max_steps is None else checks.count("max_steps", max_steps, least=0)

    may_stop = tol is None or checks.is_traced(tol) or tol > 0
    baseline = problem.baseline() if may_stop and (state is None or tol is None) else None
    if state is None:
        if params is None and baseline is not None and _is_far_from_zero(problem) and isinstance(solver, BatchSolver):
            params = baseline.params
        state = solver.init(problem, key, params if baseline is None else _start(problem, params, baseline, tol))
    is_tol_given = tol is not None
    if tol is None:
        tol = _default_tol(problem, _params.eval_shape(solver, problem, state), baseline)
    prepared = prepare(problem, solver.for_state(state) if isinstance(solver, PreconditionedSolver) else solver)
    return PreparedRun(RunInputs(problem, solver, prepared), state, tol, max_steps, presolve, is_tol_given)


def usual_tol(dtype: Any) -> float:
    """The default tolerance, for an objective of about one."""
    return 1e-6 if dtype == jnp.float64 else 1e-4


@Compiled
def _params(solver: Solver[Any], problem: Problem, state: Any) -> Params:
    return state.params if isinstance(solver, BatchSolver) else solver.params(problem, state)


def _is_far_from_zero(problem: Problem) -> bool:
    """Whether the best intercept may be, in a loss on which each step gains little until it is near."""
    return isinstance(problem, LinearProblem) and (problem.loss.has_log_link or isinstance(problem.loss, WithOffset))


def _start(problem: Problem, params: Params | None, baseline: NullModel, tol: Number | None) -> Params:
    """If the baseline is optimal, a stochastic method would only hover near it, where the user is owed exact zeros."""
    start = problem.initial_params(params)
    if jax.tree.map(jnp.shape, start) != jax.tree.map(jnp.shape, baseline.params):
        return start
    return _unless_optimal(baseline, 1.0 if tol is None else tol, start)


@Compiled
def _unless_optimal(baseline: NullModel, tol: Number, start: Params) -> Params:
    return trees.select(baseline.is_optimal & (tol > 0), baseline.params, start)


def _default_tol(problem: Problem, model: Params, baseline: NullModel | None) -> Number:
    """Smaller where the whole loss is small, so that it cannot pass for solved before any step."""
    tol = usual_tol(trees.dtype(model))
    if baseline is None:
        return tol
    return checks.magnitude("tol", _scaled(tol, problem, baseline))


@Compiled
def _scaled(tol: Number, problem: Problem, baseline: NullModel) -> jax.Array:
    # With constant labels, the baseline's loss is nothing but rounding.
    floor = jnp.finfo(baseline.loss.dtype).eps * problem.objective_at_zero(baseline.params)
    loss = jnp.where(baseline.loss > 0, jnp.maximum(baseline.loss, floor), baseline.loss)
    return tol * jnp.where((loss > 0) & (loss < 1), loss, 1)
