"""FISTA (Beck and Teboulle 2009): Nesterov's momentum with adaptive restart, and the search for a step size.

An iteration is `backtrack` from `Momentum.lookahead`, and then `Momentum.after`.
"""

from typing import Any, NamedTuple, Protocol, Self

import jax
import jax.numpy as jnp
from jax import lax

from jaxopt_online.core import trees
from jaxopt_online.core.pytree import Number, Params, stored

_GROWTH = 1.1
_SHRINK = 0.5

_ROUNDINGS = 100
"""A difference of fewer roundings than this says nothing about curvature."""


class Composite(Protocol):
    """`f + R`, where `f` has a gradient and `R` a prox: what FISTA uses of a `PenalisedProblem`."""

    def data_term(self, params: Params) -> jax.Array: ...

    def evaluate(self, params: Params) -> Any: ...

    def descend(self, params: Params, gradient: Params, step: Number) -> Params: ...


@stored
class Momentum(NamedTuple):
    lookahead: Params
    """`y`, where the next step begins."""
    alpha: jax.Array
    """Nesterov's `α`, which is FISTA's `1/t`. It falls from one to the root of the inverse condition number."""

    @classmethod
    def at_rest(cls, params: Params) -> Self:
        return cls(params, jnp.ones((), trees.dtype(params)))

    def after(
        self, old: Params, new: Params, *, restart: bool, inverse_condition: Number = 0.0
    ) -> tuple["Momentum", jax.Array]:
        """The momentum once a step from `lookahead` has replaced `old` by `new`, and whether it was dropped.

        With `restart`, it is dropped when it points uphill (O'Donoghue and Candès 2015).
        """
        excess = self.alpha**2 - inverse_condition
        alpha = (jnp.sqrt(excess**2 + 4 * self.alpha**2) - excess) / 2
        move = trees.minus(new, old)
        lookahead = trees.plus(new, self.alpha * (1 - self.alpha) / (self.alpha**2 + alpha), move)
        restarted = (trees.dot(trees.minus(self.lookahead, new), move) > 0) & restart
        return trees.select(restarted, Momentum.at_rest(new), Momentum(lookahead, alpha)), restarted


class Trial(NamedTuple):
    """A proximal gradient step that `backtrack` has tried."""

    params: Params
    step_size: jax.Array
    is_accepted: jax.Array
    may_grow: jax.Array
    number: jax.Array

    @property
    def next_step_size(self) -> jax.Array:
        """Longer, if this step would have passed at that length."""
        return jnp.where(self.may_grow, _GROWTH * self.step_size, self.step_size)


def backtrack(problem: Composite, origin: Any, step_size: jax.Array) -> Trial:
    """Shrink the step from `origin`, an evaluation, until `f` is at most `‖move‖²/(2·step_size)` above its tangent."""
    precision = jnp.finfo(step_size.dtype)
    noise = _ROUNDINGS * precision.eps
    squared_size, squared_gradient = trees.squared_norm(origin.params), trees.squared_norm(origin.gradient)

    def attempt(last: Trial) -> Trial:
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
        has_moved = squared_move > noise**2 * (squared_size + step_size**2 * squared_gradient)
        is_accepted = jnp.isfinite(rise) & (rise <= allowed)
        return Trial(params, step_size, is_accepted, has_moved & (_GROWTH * rise <= allowed), last.number + 1)

    def goes_on(trial: Trial) -> jax.Array:
        return ~trial.is_accepted & (trial.number < precision.maxexp)

    no = jnp.asarray(False)
    return lax.while_loop(goes_on, attempt, Trial(origin.params, step_size, no, no, jnp.zeros_like(step_size)))


class _Run(NamedTuple):
    params: Params
    momentum: Momentum
    step_size: jax.Array
    first_residual: jax.Array
    """The norm of the first gradient mapping."""
    steps: jax.Array
    passes: jax.Array
    is_done: jax.Array


def minimise(
    problem: Composite, params: Params, step_size: jax.Array, tol: Number, max_steps: int
) -> tuple[Params, jax.Array, jax.Array]:
    """The last iterate, the step size and the passes, once the gradient mapping has fallen by the factor `tol`.

    The step size never grows, so on a convex problem the run never ends above its start.
    """

    def iterate(run: _Run) -> _Run:
        origin = problem.evaluate(run.momentum.lookahead)
        trial = backtrack(problem, origin, run.step_size)
        momentum, _ = run.momentum.after(run.params, trial.params, restart=True)
        length = trees.norm(trees.minus(trial.params, origin.params))
        first_residual = jnp.where(run.steps == 0, length / trial.step_size, run.first_residual)
        is_rounding = length <= 2 * jnp.finfo(length.dtype).eps * trees.norm(trial.params)
        is_done = ~(length / trial.step_size > tol * first_residual) | is_rounding
        run = run._replace(steps=run.steps + 1, passes=run.passes + 1 + trial.number)
        taken = _Run(trial.params, momentum, trial.step_size, first_residual, run.steps, run.passes, is_done)
        # Momentum can carry the lookahead out of the function's domain, from where no step is accepted.
        dropped = run._replace(momentum=Momentum.at_rest(run.params), is_done=run.momentum.alpha == 1)
        return trees.select(trial.is_accepted, taken, dropped)

    zero = jnp.zeros_like(step_size)
    first = _Run(params, Momentum.at_rest(params), step_size, zero, jnp.int32(0), zero, jnp.asarray(False))
    last = lax.while_loop(lambda run: ~run.is_done & (run.steps < max_steps), iterate, first)
    return last.params, last.step_size, last.passes
