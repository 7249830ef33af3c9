"""The DC algorithm (Pham Dinh and Le Thi 1997)."""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from jaxopt_online.core import checks, fista, trees
from jaxopt_online.core.batch_solver import BatchSolver, Work, rounding
from jaxopt_online.core.protocol import Iterate, Problem
from jaxopt_online.core.pytree import Number, Params, static, stored
from jaxopt_online.core.random import next_seed
from jaxopt_online.dc.subproblem import doubled
from jaxopt_online.penalties import L1
from jaxopt_online.penalties.nonconvex import NonConvex
from jaxopt_online.problems import CompositeProblem, DCProblem, LinearProblem, PenalisedProblem
from jaxopt_online.problems.dc import NoisyFunction, key_at

_LINEAR_TOL = 1e-2
"""The next reweighting would undo any more accuracy."""


@stored
class DCAState(NamedTuple):
    params: Params
    step_size: jax.Array
    """Of the built-in inner solver."""
    seed: jax.Array


class DCA(BatchSolver[DCAState]):
    r"""A step minimises `g` less the tangent of `h`. With exact functions it never raises the objective.

    For a linear model with a non-convex penalty, the tangent is taken in `|w|`, so a step is a weighted lasso.

    Choose it for a non-convex penalty, or for a difference of exact convex functions.

    .. math::
        x_{t+1} = \arg\min_x \; g(x) + R(x) - \langle \nabla h(x_t), x\rangle

    Args:
        inner: A solver of the convex subproblems. By default FISTA; but for a linear model, `solve` puts in the
            fastest that fits.
        inner_steps: The most steps that it takes on each.
        inner_tol: It stops when its gap has fallen by this factor. By default it goes on to the last digit; for a
            linear model, to 0.01.

    References:
        Pham Dinh and Le Thi, "Convex analysis approach to d.c. programming: theory, algorithms and applications", 1997.

    >>> wells = jo.DCProblem(lambda x, key: x**4 / 4, lambda x, key: 2 * x**2)
    >>> print(f"{jo.solve(wells, jo.DCA(), params=jnp.array(1.0)).params:.2f}")
    2.00
    """

    inner: BatchSolver[Any] | None = None
    inner_steps: int = static(default=1000)
    _: dataclasses.KW_ONLY
    inner_tol: Number | None = None

    patience = 10
    takes_nonconvex_penalty = True

    def __post_init__(self) -> None:
        if self.inner is not None and not isinstance(self.inner, BatchSolver):
            raise ValueError(f"inner must be a solver that reaches the optimum, like ProxNewton(), not {self.inner!r}")
        self._normalise(
            inner_steps=checks.count("inner_steps", self.inner_steps),
            inner_tol=None if self.inner_tol is None else checks.fraction("inner_tol", self.inner_tol),
        )

    def unmet_need(self, problem: Problem) -> str | None:
        if isinstance(problem, DCProblem):
            if not isinstance(problem.g, NoisyFunction) or not isinstance(problem.h, NoisyFunction):
                return "functions for g and h, not estimators"
        elif not isinstance(problem, LinearProblem) or not problem.has_nonconvex_penalty:
            return "a DCProblem, or a LinearProblem with a non-convex penalty"
        elif not problem.loss.is_smooth:
            return "a smooth loss"
        need = self.inner and self.inner.unmet_need(like_subproblems(problem))
        return f"an inner solver that fits its subproblems, and this one needs {need}" if need else None

    def is_serial(self, problem: Any) -> bool:
        return self.inner is not None and self.inner.is_serial(like_subproblems(problem))

    def starting_point(self, problem: Any, params: Params) -> Params:
        return problem.penalty.project(params)

    def initial_state(self, problem: Problem, params: Params, seed: jax.Array) -> DCAState:
        return DCAState(params, jnp.ones((), trees.dtype(params)), seed)

    def prepare(self, problem: Any) -> Any:
        is_linear = isinstance(problem, LinearProblem)
        return self.inner.prepare(like_subproblems(problem)) if self.inner and is_linear else None

    def evaluate_state(self, problem: Problem, prepared: Any, state: DCAState) -> Iterate:
        return Iterate(state.params, problem.assess(state.params))

    def step_from(self, problem: Any, prepared: Any, state: DCAState, evaluation: None) -> tuple[DCAState, Work]:
        params, step_size, seed = state
        convex = _subproblem(problem, params, seed)
        default_tol = _LINEAR_TOL if isinstance(problem, LinearProblem) else 0.0
        tol = default_tol if self.inner_tol is None else self.inner_tol
        if self.inner is None:
            params, step_size, passes = fista.minimise(convex, params, doubled(step_size), tol, self.inner_steps)
        else:
            prepared = prepared if isinstance(problem, LinearProblem) else self.inner.prepare(convex)
            params, passes = _run_inner(self.inner, convex, prepared, state, tol, self.inner_steps)
        return DCAState(params, step_size, next_seed(seed)), Work(passes)


def like_subproblems(problem: Any) -> PenalisedProblem:
    """A problem of their types, by which to choose and to prepare an inner solver."""
    if isinstance(problem, LinearProblem):
        return problem._replace_unchecked(penalty=L1(1.0))
    return CompositeProblem(_g_minus_tangent, problem.penalty)


def _subproblem(problem: Any, params: Params, seed: jax.Array) -> PenalisedProblem:
    if isinstance(problem.penalty, NonConvex):
        return problem.replace(penalty=problem.penalty.tangent(params.weights))
    key = key_at(seed, 0)
    h_gradient = problem.h.gradient(params, None, key, *problem.args)[0]
    return CompositeProblem(_g_minus_tangent, problem.penalty, (problem, h_gradient, key))


def _g_minus_tangent(params: Params, problem: DCProblem, h_gradient: Params, key: jax.Array) -> jax.Array:
    return jnp.asarray(problem.g.value(params, None, key, *problem.args) - trees.dot(h_gradient, params))


class _InnerRun(NamedTuple):
    state: Any
    params: Params
    """The best so far."""
    objective: jax.Array
    least_gap: jax.Array
    target: jax.Array
    idle: jax.Array
    """The steps since the objective or the gap last fell."""
    steps: jax.Array
    passes: jax.Array
    is_done: jax.Array


def _run_inner(
    inner: BatchSolver[Any], convex: PenalisedProblem, prepared: Any, outer: DCAState, tol: Number, max_steps: int
) -> tuple[Params, jax.Array]:
    """The best point that `inner` finds, and its passes."""

    def iterate(run: _InnerRun) -> _InnerRun:
        params, (objective, gap, _, _), evaluation = inner.evaluate_state(convex, prepared, run.state)
        target = jnp.where(run.steps == 0, tol * gap, run.target)
        has_fallen = (objective < run.objective - rounding(objective)) | (gap < run.least_gap)
        idle = jnp.where(has_fallen, 0, run.idle + 1)
        is_worse = objective > run.objective + rounding(objective)  # NaN is not, and so comes to light.
        is_met = (run.steps > 0) & (gap <= target) & ~is_worse  # The gap of a dual method can fall first.
        is_done = is_met | (idle >= (inner.patience or DCA.patience)) | (run.steps >= max_steps)

        def take_step(state: Any) -> tuple[Any, jax.Array]:
            state, info = inner.step_from(convex, prepared, state, evaluation)
            return state, run.passes + info.passes.astype(run.passes.dtype)

        state, passes = lax.cond(is_done, lambda state: (state, run.passes), take_step, run.state)
        best = trees.select(is_worse, (run.params, run.objective), (params, objective))
        return _InnerRun(state, *best, jnp.minimum(gap, run.least_gap), target, idle, run.steps + 1, passes, is_done)

    zero, none = jnp.zeros_like(outer.step_size), jnp.int32(0)
    state = inner.initial_state(convex, outer.params, jax.random.key_data(key_at(outer.seed, 1)))
    first = _InnerRun(state, outer.params, zero + jnp.inf, zero + jnp.inf, zero, none, none, zero, jnp.asarray(False))
    last = lax.while_loop(lambda run: ~run.is_done, iterate, first)
    return last.params, last.passes
