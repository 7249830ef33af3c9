"""The Frank-Wolfe gap `δ = ⟨∇f(x), x - v⟩ + R(x) - R(v)`, for the oracle's answer `v`.

It is zero at a stationary point, and bounds `objective - optimum` if `f` is convex.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxopt_online.core.protocol import Assessment
from jaxopt_online.core.pytree import Number, Params
from jaxopt_online.penalties import Penalty
from jaxopt_online.penalties.base import BoundedPenalty, oracle_need, params_shapes

_ROUNDINGS = 2
"""Added to the gap for each term in it, so that it remains a bound in floating point."""


class FrankWolfeGap(NamedTuple):
    vertex: Any
    gap: jax.Array
    size: jax.Array
    """Of the terms of the gap, to which its rounding is relative."""
    error: Number = 0.0
    """How much larger the gap might be with an exact oracle."""

    def assessment(self, objective: jax.Array, certified: bool, nonzeros: jax.Array) -> Assessment:
        size = self.size + abs(objective) if certified else self.size
        bound = jnp.maximum(self.gap + self.error, 0) + _ROUNDINGS * jnp.finfo(objective.dtype).eps * size
        is_known = jnp.isfinite(self.gap + bound + objective)
        return Assessment(objective, jnp.where(is_known, bound, jnp.inf), jnp.asarray(certified), nonzeros)


def frank_wolfe_gap(penalty: BoundedPenalty, params: Params, gradient: Params) -> FrankWolfeGap:
    vertex, error = penalty.approximate_oracle(gradient, params)
    here, there = penalty.value_inside(params), penalty.value_inside(vertex)
    terms = jax.tree.map(lambda slope, x, v: slope * (x - v), gradient, params, vertex)
    total, size = (sum(jnp.sum(each(leaf)) for leaf in jax.tree.leaves(terms)) for each in (jnp.asarray, abs))
    return FrankWolfeGap(vertex, total + (here - there), size + abs(here) + abs(there), error)


def feasible_start(penalty: Penalty, params: Params | None) -> Params | None:
    """`params`; but if they are missing or mere shapes, a point of the penalty's domain where one can be found."""
    shapes = params_shapes(penalty) if params is None else params
    leaves = jax.tree.leaves(shapes)
    if not leaves or not all(isinstance(leaf, jax.ShapeDtypeStruct) for leaf in leaves):
        return params
    dtype = jnp.promote_types(jnp.result_type(float, *leaves), jnp.float32)
    zeros = jax.tree.map(lambda leaf: np.zeros(leaf.shape, dtype), shapes)
    penalty.check(zeros)
    return zeros if oracle_need(penalty) else _feasible_point(penalty, zeros)


@jax.jit
def _feasible_point(penalty: BoundedPenalty, zeros: Params) -> Params:
    return penalty.feasible_point(zeros)
