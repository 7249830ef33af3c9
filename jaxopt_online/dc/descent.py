"""Proximal gradient steps on a convex function, sized by its gradients alone."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from jaxopt_online.core import trees
from jaxopt_online.core.pytree import Number, Params

Gradient = Callable[[Params], Params]
Prox = Callable[[Params, Number], Params]

_ROUNDINGS = 2


def proximal_step(prox: Prox, params: Params, gradient: Params, step: Number) -> Params:
    """NaN where the gradient is not finite, even if a bound would have stopped the move."""
    return trees.plus(prox(trees.plus(params, -step, gradient), step), 0, gradient)


def searched_step(
    gradient_at: Gradient, prox: Prox, params: Params, gradient: Params, step: jax.Array
) -> tuple[Params, jax.Array]:
    """Halve `step` until the curvature along the move is at most `1/(2·step)`; return the point and the step.

    By convexity, the function then lies below the quadratic model that the move minimises.
    """

    def is_too_long(step: jax.Array) -> jax.Array:
        trial = proximal_step(prox, params, gradient, step)
        move = trees.minus(trial, params)
        bend, squared = trees.dot(trees.minus(gradient_at(trial), gradient), move), trees.squared_norm(move)
        is_fine = ((2 * step * bend <= squared) & jnp.isfinite(squared)) | _is_rounding(move, params)
        return ~is_fine & trees.all_finite(gradient) & (step > jnp.finfo(step.dtype).tiny)

    step = lax.while_loop(is_too_long, lambda step: step / 2, step)
    return proximal_step(prox, params, gradient, step), step


class _Descent(NamedTuple):
    params: Params
    lookahead: Params
    weight: jax.Array
    step: jax.Array
    first_pace: jax.Array
    steps: jax.Array
    is_done: jax.Array


def minimise(
    gradient_at: Gradient, prox: Prox, params: Params, step: jax.Array, tol: Number, most_steps: int
) -> tuple[Params, jax.Array, jax.Array]:
    """FISTA with restarts, which never ends above its start. Returns the point, the step size and the steps taken.

    It stops when the gradient mapping has fallen by the factor `tol`, or only rounding moves.
    """

    def go_on(run: _Descent) -> _Descent:
        params, step = searched_step(gradient_at, prox, run.lookahead, gradient_at(run.lookahead), run.step)
        descent, move = trees.minus(params, run.lookahead), trees.minus(params, run.params)
        weight = jnp.where(trees.dot(descent, move) < 0, 1, run.weight)
        next_weight = (1 + jnp.sqrt(1 + 4 * weight**2)) / 2
        pace = trees.norm(descent) / step
        first_pace = jnp.where(run.steps == 0, pace, run.first_pace)
        is_done = ~(pace > tol * first_pace) | _is_rounding(descent, params)
        lookahead = trees.plus(params, (weight - 1) / next_weight, move)
        return _Descent(params, lookahead, next_weight, step, first_pace, run.steps + 1, is_done)

    one = jnp.ones_like(step)
    first = _Descent(params, params, one, step, one, jnp.int32(0), jnp.asarray(False))
    last = lax.while_loop(lambda run: ~run.is_done & (run.steps < most_steps), go_on, first)
    return last.params, last.step, last.steps


def lengthened(step: jax.Array) -> jax.Array:
    """Twice `step`, but far from overflow."""
    return jnp.minimum(2 * step, jnp.finfo(step.dtype).max ** 0.5)


def _is_rounding(move: Params, params: Params) -> jax.Array:
    rounding = _ROUNDINGS * jnp.finfo(trees.dtype(params)).eps
    return trees.squared_norm(move) <= rounding**2 * trees.squared_norm(params)
