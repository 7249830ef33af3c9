"""A matrix-free linear solve that is accurate, or else NaN.

That of `jax.scipy` returns its last iterate and no verdict. Ours are often singular systems that still have solutions,
on which rounding spoils the later iterates.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

_STEPS_PER_UNKNOWN = 20
"""One would do, but for rounding."""

_MOST_STEPS = 20_000


class _Search(NamedTuple):
    point: jax.Array
    residual: jax.Array
    direction: jax.Array
    error: jax.Array
    """The residual's squared norm."""
    best_point: jax.Array
    best_error: jax.Array
    steps_left: jax.Array


def solve_positive(product: Callable[[jax.Array], jax.Array], target: jax.Array, unknowns: jax.Array) -> jax.Array:
    """An `x` whose `product(x)` matches `target` to half the digits or more, for a positive semi-definite matrix."""
    eps = float(jnp.finfo(target.dtype).eps)
    size = abs(target).max()
    target = target / jnp.where(size > 0, size, 1)  # Its square might underflow.
    first_error = jnp.sum(target**2)

    def is_promising(search: _Search) -> jax.Array:
        is_lost = eps * search.error > search.best_error
        return (search.error > eps**1.5 * first_error) & ~is_lost & (search.steps_left > 0)

    def step(search: _Search) -> _Search:
        image = product(search.direction)
        curvature = jnp.sum(search.direction * image)
        length = jnp.where(curvature > 0, search.error / curvature, jnp.nan)
        point, residual = search.point + length * search.direction, search.residual - length * image
        error = jnp.sum(residual**2)
        direction = residual + error / search.error * search.direction
        best = jnp.where(error < search.best_error, point, search.best_point), jnp.fmin(error, search.best_error)
        return _Search(point, residual, direction, error, *best, search.steps_left - 1)

    zero, steps = jnp.zeros_like(target), _STEPS_PER_UNKNOWN * jnp.minimum(unknowns, _MOST_STEPS // _STEPS_PER_UNKNOWN)
    start = _Search(zero, target, target, first_error, zero, first_error, steps)
    point = lax.while_loop(is_promising, step, start).best_point
    # The residual of the recurrence drifts from the true one.
    is_accurate = jnp.sum((product(point) - target) ** 2) <= eps * first_error
    return jnp.where(is_accurate, size * point, jnp.nan)
