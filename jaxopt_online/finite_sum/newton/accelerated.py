"""Accelerated proximal gradient steps on a quadratic plus a penalty: a subproblem solver made only of products.

It is FISTA in a diagonal metric. The quadratic's gradient is linear, so one product with the Hessian serves both the
next gradient and the test of the step size.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from jaxopt_online.core import trees
from jaxopt_online.penalties import Coupling, Penalty
from jaxopt_online.penalties.nonconvex import convex_at
from jaxopt_online.penalties.norms import has_feature_groups, sum_over_group
from jaxopt_online.sparse.loops import repeat_while

_TOL = 1e-3
"""It stops once a step gains this fraction of what the first did."""
MAX_PRODUCTS = 300
_RELAXATION = 0.9
"""Of the bound on the curvature, after each step that it has survived."""


class _Point(NamedTuple):
    weights: jax.Array
    gradient: jax.Array


class _Run(NamedTuple):
    point: _Point
    lookahead: _Point
    """Its weights are measured from the point's. Rounded, they would drift away from their gradient."""
    since_restart: jax.Array
    smoothness: jax.Array
    first_gain: jax.Array
    products: jax.Array
    is_done: jax.Array


def prox_metric(diagonal: jax.Array, penalty: Penalty, weights: jax.Array) -> jax.Array:
    """Positive, and the same for all the weights that the prox ties together."""
    if has_feature_groups(penalty):
        diagonal = trees.per_row(sum_over_group(penalty, diagonal.reshape(len(diagonal), -1).sum(axis=1)), weights)
    elif penalty.coupling is not Coupling.NONE:
        diagonal = diagonal.max()
    return diagonal + jnp.finfo(diagonal.dtype).tiny ** 0.5


def minimise_quadratic(
    hessian_times: Callable[[jax.Array], jax.Array],
    diagonal: jax.Array,
    gradient: jax.Array,
    penalty: Penalty,
    weights: jax.Array,
    most_products: Any = MAX_PRODUCTS,
) -> tuple[jax.Array, jax.Array]:
    """From `weights`, where the quadratic has this `gradient`: the new weights, and the products taken."""
    metric, penalty = prox_metric(diagonal, penalty, weights), convex_at(penalty, weights)

    def iterate(run: _Run) -> _Run:
        (reach, at_y), steps = run.lookahead, 1 / (run.smoothness * metric)
        x = penalty.prox(run.point.weights + (reach - steps * at_y), steps)
        stride = x - run.point.weights
        move = stride - reach
        curved = hessian_times(move)
        squared, curvature, ahead = (jnp.sum(move * each) for each in (metric * move, curved, metric * stride))
        is_rounding = squared <= jnp.sum(metric * jnp.square(jnp.finfo(x.dtype).eps * x)) / 4
        is_taken, gain = curvature <= run.smoothness * squared, run.smoothness * squared

        point, k = _Point(x, at_y + curved), jnp.where(ahead < 0, 0, run.since_restart + 1)
        momentum = k / (k + 3)
        taken = point, _Point(momentum * stride, trees.towards(point.gradient, -momentum, run.point.gradient)), k
        first_gain = jnp.where(is_taken & (run.first_gain == 0), gain, run.first_gain)
        smoothness = jnp.where(is_taken, _RELAXATION * run.smoothness, 1.5 * curvature / squared)
        is_done = run.is_done | (is_taken & (is_rounding | (gain <= _TOL * first_gain))) | ~jnp.isfinite(smoothness)
        return _Run(*trees.select(is_taken, taken, run[:3]), smoothness, first_gain, run.products + 1, is_done)

    start, zero = _Point(weights, gradient), jnp.zeros((), weights.dtype)
    first = _Run(start, _Point(jnp.zeros_like(weights), gradient), zero, zero + 1, zero, zero, jnp.asarray(False))
    last = repeat_while(lambda run: ~run.is_done & (run.products < most_products), iterate, first)
    return last.point.weights, last.products
