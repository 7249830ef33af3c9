"""The accelerated proximal gradient method, FISTA (Beck and Teboulle 2009)."""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from jaxopt_online.core import checks, trees
from jaxopt_online.core.numerics import curvature_near
from jaxopt_online.core.protocol import Iterate, Problem
from jaxopt_online.core.pytree import Number, Params, static, stored
from jaxopt_online.finite_sum.momentum import Momentum
from jaxopt_online.finite_sum.solver import FiniteSumSolver, smooth_loss_need
from jaxopt_online.problems import Evaluation, PenalisedProblem

_GROWTH = 1.1
_SHRINK = 0.5

_ROUNDINGS = 100
"""A difference of fewer roundings than this says nothing about curvature."""


@stored
class ProxGradientState(NamedTuple):
    params: Params
    momentum: Momentum
    step_size: jax.Array
    """Where the next search for one begins."""


@stored
class StepInfo(NamedTuple):
    passes: jax.Array
    """One for the gradient, and one for each step size tried."""
    step_size: jax.Array
    restarted: jax.Array


class ProxGradient(FiniteSumSolver[ProxGradientState]):
    """Full gradients with Nesterov's momentum (FISTA). It draws no random numbers, and needs no rows.

    Args:
        step_size: A number is used as it is, and is safe up to `1/L`. By default each step backtracks from the
            last step size, which grows again where the function is flatter.
        restart: Drop the momentum whenever it points uphill. The rate is then linear on a strongly convex problem.
    """

    step_size: Number | None = None
    _: dataclasses.KW_ONLY
    restart: bool = static(default=True)

    default_max_steps = 10_000
    patience = 100

    def __post_init__(self) -> None:
        if self.step_size is not None:
            self._normalise(step_size=checks.magnitude("step_size", self.step_size, positive=True, scalar=True))
        self._normalise(restart=checks.switch("restart", self.restart))

    def unmet_need(self, problem: Problem) -> str | None:
        return smooth_loss_need(problem) if isinstance(problem, PenalisedProblem) else "an exact gradient and a prox"

    def initial_state(self, problem: PenalisedProblem, params: Params, seed: jax.Array) -> ProxGradientState:
        if self.step_size is None:
            guess = 1 / curvature_near(lambda params: problem.evaluate(params).gradient, params)
            step_size = jnp.where(jnp.isfinite(guess) & (guess > 0), guess, 1)
        else:
            step_size = jnp.asarray(self.step_size, trees.dtype(params))
        return ProxGradientState(params, Momentum.at_rest(params), step_size)

    def evaluate_state(self, problem: PenalisedProblem, prepared: None, state: ProxGradientState) -> Iterate:
        here = problem.evaluate(state.params)
        return Iterate(state.params, problem.assess_by(state.params, here.data_term, here), here)

    def step_from(
        self, problem: PenalisedProblem, prepared: None, state: ProxGradientState, here: Evaluation
    ) -> tuple[ProxGradientState, StepInfo]:
        # Momentum can carry the lookahead out of the function's domain.
        ahead = problem.evaluate(state.momentum.lookahead)
        is_defined = trees.all_finite((ahead.data_term, ahead.gradient))
        origin, momentum = trees.select(is_defined, (ahead, state.momentum), (here, Momentum.at_rest(here.params)))

        if self.step_size is None:
            params, step_size, _, may_grow, trials = _backtrack(problem, origin, state.step_size)
            next_size = jnp.where(may_grow, _GROWTH * step_size, step_size)
        else:
            step_size = next_size = jnp.asarray(self.step_size, state.step_size.dtype)
            params, trials = problem.descend(origin.params, origin.gradient, step_size), jnp.zeros_like(step_size)
        momentum, restarted = momentum.after(state.params, params, restart=self.restart)
        return ProxGradientState(params, momentum, next_size), StepInfo(1 + trials, step_size, restarted | ~is_defined)


class _Trial(NamedTuple):
    params: Params
    step_size: jax.Array
    is_accepted: jax.Array
    may_grow: jax.Array
    number: jax.Array


def _backtrack(problem: PenalisedProblem, origin: Evaluation, step_size: jax.Array) -> _Trial:
    """Shrink the step until `f` rises above its tangent by no more than `‖move‖²/(2·step_size)`."""
    precision = jnp.finfo(step_size.dtype)
    noise = _ROUNDINGS * precision.eps
    squared_size, squared_slope = trees.squared_norm(origin.params), trees.squared_norm(origin.gradient)

    def attempt(last: _Trial) -> _Trial:
        step_size = jnp.where(last.number > 0, _SHRINK * last.step_size, last.step_size)
        params = problem.descend(origin.params, origin.gradient, step_size)
        move = trees.minus(params, origin.params)
        squared_move = trees.squared_norm(move)
        allowed = squared_move / (2 * step_size)

        def by_values() -> jax.Array:
            return problem.data_term(params) - origin.data_term - trees.dot(origin.gradient, move)

        def by_gradients() -> jax.Array:
            """The trapezoid rule, which keeps its digits where a difference of values has none left."""
            there = problem.evaluate(params)
            rise = trees.dot(trees.minus(there.gradient, origin.gradient), move) / 2
            return jnp.where(jnp.isfinite(there.data_term), rise, jnp.inf)

        values_can_tell = allowed > noise * (abs(origin.data_term) + squared_size / step_size)
        rise = lax.cond(values_can_tell, by_values, by_gradients)
        # At the optimum every step size passes, and it must not grow without end.
        has_moved = squared_move > noise**2 * (squared_size + step_size**2 * squared_slope)
        is_accepted = jnp.isfinite(rise) & (rise <= allowed)
        return _Trial(params, step_size, is_accepted, has_moved & (_GROWTH * rise <= allowed), last.number + 1)

    def goes_on(trial: _Trial) -> jax.Array:
        return ~trial.is_accepted & (trial.number < precision.maxexp)

    no = jnp.asarray(False)
    return lax.while_loop(goes_on, attempt, _Trial(origin.params, step_size, no, no, jnp.zeros_like(step_size)))
