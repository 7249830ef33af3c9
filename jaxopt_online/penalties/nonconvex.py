"""Penalties that select as L1 does, but spare large weights. Each is `strength·‖w‖₁` minus a convex function."""

import abc
import dataclasses
from typing import Any, ClassVar, Self

import jax
import jax.numpy as jnp

from jaxopt_online.core import checks
from jaxopt_online.core.numerics import ratio
from jaxopt_online.core.pytree import Number, Params
from jaxopt_online.core.trees import per_row
from jaxopt_online.penalties.base import Coupling, Penalty
from jaxopt_online.penalties.operators import check_per_feature, on_each_leaf, summed_over_leaves
from jaxopt_online.penalties.separable import ElasticNet

_NEVER = 1e15
"""A shape at which no weight reaches the bend."""


class _Tangent(ElasticNet):
    """Large weights are free in it. Their certificate would cost more than the rough solution that is wanted."""

    def __post_init__(self) -> None:
        pass  # `l2` may be None.

    def check(self, params: Any) -> None:
        pass

    def free_weights(self, weights: jax.Array, *bounds: Number) -> None:  # type: ignore[override]
        return None


class NonConvex(Penalty):
    """`Σ p(|w|) + (l2/2)·w²`, for a concave, rising `p` whose slope at zero is `strength`."""

    strength: Number
    l2: Number | None = dataclasses.field(default=None, kw_only=True)

    shape_name: ClassVar[str]
    """The field that says how soon `p` bends."""

    def __post_init__(self) -> None:
        shape = checks.magnitude(self.shape_name, getattr(self, self.shape_name), positive=True, scalar=True)
        self._normalise(strength=checks.magnitude("strength", self.strength), **{self.shape_name: shape})
        if self.l2 is not None:
            self._normalise(l2=checks.magnitude("l2", self.l2))

    @abc.abstractmethod
    def _concave_value(self, size: jax.Array, strength: jax.Array, shape: jax.Array) -> jax.Array:
        """`p(size)`."""

    @abc.abstractmethod
    def _concave_derivative(self, size: jax.Array, strength: jax.Array, shape: jax.Array) -> jax.Array:
        """`p'(size)`."""

    @abc.abstractmethod
    def _candidates(self, size: jax.Array, step: jax.Array, strength: jax.Array, shape: jax.Array) -> list[jax.Array]:
        """Among these, zero and `size` is the `t` that minimises `½(t - size)² + step·p(t)`."""

    def tangent(self, weights: jax.Array) -> Penalty:
        """The weighted L1 norm that, plus a constant, touches this penalty at `weights` and is nowhere below it."""
        strengths = self._concave_derivative(abs(weights), *self._parameters(weights))
        return _Tangent(strengths, self.l2)  # type: ignore[arg-type]

    def straightened(self, weights: jax.Array, condition: jax.Array) -> Self:
        """If so, the `tangent`, but of this type. So one compiled loop can take either."""
        strength, shape = self._parameters(weights)
        slopes = jnp.where(condition, self._concave_derivative(abs(weights), strength, shape), strength)
        shape = jnp.where(condition, _NEVER, shape.reshape(()))
        return self._replace_unchecked(strength=slopes, **{self.shape_name: shape})

    @summed_over_leaves
    def value(self, weights: jax.Array) -> jax.Array:
        concave = jnp.sum(self._concave_value(abs(weights), *self._parameters(weights)))
        return concave if self.l2 is None else concave + jnp.sum(per_row(self.l2, weights) / 2 * jnp.square(weights))

    @on_each_leaf
    def subgradient(self, weights: jax.Array) -> jax.Array:
        return self.tangent(weights).subgradient(weights)

    @on_each_leaf
    def prox(self, weights: jax.Array, step: Number) -> jax.Array:
        """The global minimum, which jumps where `step` is large."""
        numbers, step = self._parameters(weights), jnp.asarray(step, weights.dtype)
        decay = 1 + step * per_row(0 if self.l2 is None else self.l2, weights)
        size, step = abs(weights) / decay, step / decay
        best, least = jnp.zeros_like(size), jnp.square(size) / 2
        for candidate in (*self._candidates(size, step, *numbers), size):
            candidate = jnp.maximum(candidate, 0)
            cost = jnp.square(candidate - size) / 2 + step * self._concave_value(candidate, *numbers)
            best, least = jnp.where(cost < least, candidate, best), jnp.fmin(cost, least)
        return jnp.sign(weights) * best

    def check(self, params: Params) -> None:
        check_per_feature("strength", self.strength, params)
        check_per_feature("l2", 0 if self.l2 is None else self.l2, params)

    def on(self, mask: Any) -> Penalty:
        raise ValueError(f"{type(self).__name__} is for the weights of a LinearProblem, so it takes no mask")

    @property
    def coupling(self) -> Coupling:
        return Coupling.NONE

    def _parameters(self, weights: jax.Array) -> tuple[jax.Array, jax.Array]:
        return per_row(self.strength, weights), per_row(getattr(self, self.shape_name), weights)


def convex_at(penalty: Penalty, weights: jax.Array) -> Penalty:
    """A convex penalty as it is, and the tangent of any other."""
    return penalty.tangent(weights) if isinstance(penalty, NonConvex) else penalty


class CappedL1(NonConvex):
    """`strength·min(|w|, cap)`: L1 for small weights, and a constant for large ones. It is not convex.

    Args:
        strength: The slope at zero: a number, or one for each feature.
        cap: The size beyond which a weight pays no more.
        l2: The strength of a ridge term that is added.

    >>> print(jo.penalties.CappedL1(1.0, cap=2.0).value(jnp.array([0.5, 10.0])))
    2.5
    """

    cap: Number = 1.0
    shape_name = "cap"

    def _concave_value(self, size: jax.Array, strength: jax.Array, cap: jax.Array) -> jax.Array:
        return strength * jnp.minimum(size, cap)

    def _concave_derivative(self, size: jax.Array, strength: jax.Array, cap: jax.Array) -> jax.Array:
        return jnp.where(size < cap, strength, 0)

    def _candidates(self, size: jax.Array, step: jax.Array, strength: jax.Array, cap: jax.Array) -> list[jax.Array]:
        return [size - step * strength]


class MCP(NonConvex):
    """The minimax concave penalty: its slope falls evenly from `strength` to zero, at `|w| = gamma·strength`.

    Args:
        strength: The slope at zero: a number, or one for each feature.
        gamma: The smaller it is, the sooner weights go free.
        l2: The strength of a ridge term that is added.

    References:
        Zhang, "Nearly unbiased variable selection under minimax concave penalty", 2010.
        https://doi.org/10.1214/09-AOS729

    >>> print(jo.penalties.MCP(1.0, gamma=3.0).value(jnp.array([10.0])))  # flat beyond 3
    1.5
    """

    gamma: Number = 3.0
    shape_name = "gamma"

    def _concave_value(self, size: jax.Array, strength: jax.Array, gamma: jax.Array) -> jax.Array:
        size = jnp.minimum(size, gamma * strength)
        return size * (strength - size / (2 * gamma))

    def _concave_derivative(self, size: jax.Array, strength: jax.Array, gamma: jax.Array) -> jax.Array:
        return jnp.maximum(strength - size / gamma, 0)

    def _candidates(self, size: jax.Array, step: jax.Array, strength: jax.Array, gamma: jax.Array) -> list[jax.Array]:
        return [ratio(size - step * strength, 1 - step / gamma)]


class SCAD(NonConvex):
    """L1 up to `|w| = strength`. From there the slope falls evenly to zero, at `|w| = gamma·strength`.

    Args:
        strength: The slope at zero: a number, or one for each feature.
        gamma: The smaller it is, the sooner weights go free.
        l2: The strength of a ridge term that is added.

    References:
        Fan and Li, "Variable selection via nonconcave penalized likelihood and its oracle properties", 2001.
        https://doi.org/10.1198/016214501753382273

    >>> print(jo.penalties.SCAD(1.0, gamma=3.0).value(jnp.array([10.0])))  # flat beyond 3
    2.0
    """

    gamma: Number = 3.7
    shape_name = "gamma"

    def __post_init__(self) -> None:
        super().__post_init__()
        if not checks.is_traced(self.gamma) and self.gamma <= 1:
            raise ValueError(f"gamma must be above 1 for SCAD, not {self.gamma}")

    def _concave_value(self, size: jax.Array, strength: jax.Array, gamma: jax.Array) -> jax.Array:
        size = jnp.minimum(size, gamma * strength)
        return strength * size - jnp.square(jnp.maximum(size - strength, 0)) / (2 * (gamma - 1))

    def _concave_derivative(self, size: jax.Array, strength: jax.Array, gamma: jax.Array) -> jax.Array:
        return jnp.clip((gamma * strength - size) / (gamma - 1), 0, strength)

    def _candidates(self, size: jax.Array, step: jax.Array, strength: jax.Array, gamma: jax.Array) -> list[jax.Array]:
        return [size - step * strength, ratio((gamma - 1) * size - step * gamma * strength, gamma - 1 - step)]


class LogSum(NonConvex):
    """`strength·scale·log(1 + |w|/scale)`, whose slope has halved at `|w| = scale`.

    Args:
        strength: The slope at zero: a number, or one for each feature.
        scale: Positive. The larger it is, the nearer the penalty is to L1.
        l2: The strength of a ridge term that is added.

    >>> print(f"{jo.penalties.LogSum(1.0, scale=1.0).value(jnp.array([1.0])):.3f}")
    0.693
    """

    scale: Number = 1.0
    shape_name = "scale"

    def _concave_value(self, size: jax.Array, strength: jax.Array, scale: jax.Array) -> jax.Array:
        return strength * scale * jnp.log1p(size / scale)

    def _concave_derivative(self, size: jax.Array, strength: jax.Array, scale: jax.Array) -> jax.Array:
        return strength / (1 + size / scale)

    def _candidates(self, size: jax.Array, step: jax.Array, strength: jax.Array, scale: jax.Array) -> list[jax.Array]:
        discriminant = jnp.square(size + scale) - 4 * step * strength * scale
        return [(size - scale + jnp.sqrt(jnp.maximum(discriminant, 0))) / 2]
