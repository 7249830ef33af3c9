"""Norms of all the weights together."""

import jax
import jax.numpy as jnp

from jaxopt_online.core import checks
from jaxopt_online.core.pytree import Number, Params
from jaxopt_online.core.trees import per_row, squared_norm
from jaxopt_online.penalties.base import Dual, Penalty
from jaxopt_online.penalties.lifting import joined, on_joined_leaves
from jaxopt_online.penalties.operators import norm_dual, root, shrink_norm, simplex_level


class _Norm(Penalty):
    strength: Number

    def __post_init__(self) -> None:
        self._normalise(strength=checks.magnitude("strength", self.strength, scalar=True))

    @property
    def can_catch_up(self) -> bool:
        return True


class L2Norm(_Norm):
    """`strength·‖w‖₂`, not squared."""

    def value(self, params: Params) -> jax.Array:
        norm = root(squared_norm(params))
        return per_row(self.strength, norm) * norm

    def prox(self, params: Params, step: Number) -> Params:
        norm = root(squared_norm(params))
        threshold = step * per_row(self.strength, norm)
        return jax.tree.map(lambda weights: shrink_norm(weights, norm, threshold), params)

    def dual(self, point: jax.Array) -> Dual:
        return norm_dual(root(squared_norm(point)), self.strength)


class LinfNorm(_Norm):
    """`strength·max|w|`."""

    def value(self, params: Params) -> jax.Array:
        norm = abs(joined(params)).max()
        return per_row(self.strength, norm) * norm

    @on_joined_leaves
    def prox(self, weights: jax.Array, step: Number) -> jax.Array:
        # By Moreau's identity, what is cut off the largest weights sums to the threshold.
        level = jnp.maximum(simplex_level(abs(weights), step * self.strength), 0)
        return jnp.clip(weights, -level, level)

    @on_joined_leaves
    def subgradient(self, weights: jax.Array) -> jax.Array:
        largest = (abs(weights) == abs(weights).max()).astype(weights.dtype)
        return per_row(self.strength, weights) * jnp.sign(weights) * largest / largest.sum()

    def dual(self, point: jax.Array) -> Dual:
        return norm_dual(abs(point).sum(), self.strength)
