"""The simplex, alone or with the entropy."""

import jax
import jax.numpy as jnp
from jax.scipy.special import xlogy

from jaxopt_online.core import checks
from jaxopt_online.core.pytree import Number, Params
from jaxopt_online.core.trees import per_row
from jaxopt_online.penalties.base import ScaledConjugate
from jaxopt_online.penalties.operators import joined, on_joined_leaves, simplex_level
from jaxopt_online.sets.base import ConvexSet, OracleSet, bounded_dual, rounding_tolerance


class Simplex(ConvexSet):
    """`w ≥ 0` and `Σw = total`."""

    total: Number = 1.0

    def __post_init__(self) -> None:
        self._normalise(total=checks.magnitude("total", self.total, positive=True, scalar=True))

    def contains(self, params: Params) -> jax.Array:
        weights = joined(params)
        return jnp.all(weights >= 0) & (abs(weights.sum() - self.total) <= self.total * rounding_tolerance(weights))

    @on_joined_leaves
    def project(self, weights: jax.Array) -> jax.Array:
        weights = weights - weights.max()  # Keeps the digits that matter when the point is far away.
        weights = jnp.maximum(weights - simplex_level(weights, self.total), 0)
        return weights * (per_row(self.total, weights) / weights.sum())

    @on_joined_leaves
    def oracle(self, gradient: jax.Array) -> jax.Array:
        return jnp.where(jnp.arange(gradient.size) == gradient.argmin(), per_row(self.total, gradient), 0)

    @on_joined_leaves
    def feasible_point(self, zeros: jax.Array) -> jax.Array:
        return zeros + per_row(self.total, zeros) / zeros.size

    def dual(self, point: jax.Array) -> ScaledConjugate:
        largest = point.max()
        return bounded_dual(per_row(self.total, largest) * largest)


class EntropySimplex(OracleSet):
    """`strength·Σ w·log w` on `Simplex(total)`, which draws the weights towards being equal."""

    strength: Number
    total: Number = 1.0

    is_indicator = False

    def __post_init__(self) -> None:
        strength = checks.magnitude("strength", self.strength, positive=True, scalar=True)
        self._normalise(strength=strength, total=Simplex(self.total).total)

    def contains(self, params: Params) -> jax.Array:
        return Simplex(self.total).contains(params)

    def value(self, params: Params) -> jax.Array:
        return jnp.where(self.contains(params), self.value_inside(params), jnp.inf)

    def value_inside(self, params: Params) -> jax.Array:
        weights = joined(params)
        return jnp.sum(per_row(self.strength, weights) * xlogy(weights, weights))

    @on_joined_leaves
    def subgradient(self, weights: jax.Array) -> jax.Array:
        return per_row(self.strength, weights) * (1 + jnp.log(jnp.maximum(weights, jnp.finfo(weights.dtype).tiny)))

    @on_joined_leaves
    def oracle(self, gradient: jax.Array) -> jax.Array:
        scores = (gradient.min() - gradient) / per_row(self.strength, gradient)
        return per_row(self.total, gradient) * jax.nn.softmax(scores)
