"""Constraints: penalties that are zero on a convex set and infinite outside it. Their prox is a projection.

A box can be added to a lasso, ridge or elastic net. This is the non-negative lasso:

>>> import jax.numpy as jnp
>>> from jaxopt_online.penalties import L1
>>> print((L1(0.5) + Box(lower=0)).prox(jnp.array([2.0, -3.0]), step=1.0))
[1.5 0. ]
"""

import abc
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxopt_online.core import checks
from jaxopt_online.core.pytree import Number, Params, static
from jaxopt_online.core.trees import per_row
from jaxopt_online.penalties.base import Coupling, Dual, Penalty, Wrapper
from jaxopt_online.penalties.lifting import joined, on_each_leaf, on_joined_leaves
from jaxopt_online.penalties.operators import check_per_feature, ratio, simplex_level, soft_threshold
from jaxopt_online.penalties.separable import Net, Zero

__all__ = ["Box", "ConvexSet", "L1Ball", "L2Ball", "LpBall", "Simplex"]


class ConvexSet(Penalty):
    """A set of your own needs only `contains` and `project`."""

    @abc.abstractmethod
    def contains(self, params: Params) -> jax.Array:
        """Whether `params` lies in the set, to within the rounding of a projection."""

    @abc.abstractmethod
    def project(self, params: Params) -> Params:
        """The nearest point of the set."""

    def value(self, params: Params) -> jax.Array:
        return jnp.where(self.contains(params), 0, jnp.inf).astype(jnp.result_type(float, *jax.tree.leaves(params)))

    def prox(self, params: Params, step: Number) -> Params:
        return self.project(params)

    def subgradient(self, params: Params) -> Params:
        return jax.tree.map(jnp.zeros_like, params)

    def catch_up(self, params: Params, elapsed: Any) -> Params:
        return params

    @property
    def constrains(self) -> bool:
        return True

    @property
    def can_catch_up(self) -> bool:
        return True


class Box(ConvexSet):
    """`lower ≤ w ≤ upper`. Each bound is a number or has one for each feature, and may be infinite."""

    lower: Number = -math.inf
    upper: Number = math.inf

    def __post_init__(self) -> None:
        if checks.is_traced(self):
            return
        lower, upper = checks.real_array("lower", self.lower), checks.real_array("upper", self.upper)
        if lower.ndim and upper.ndim and lower.shape != upper.shape:
            raise ValueError(f"lower has shape {lower.shape}, but upper has shape {upper.shape}")
        checks.require("lower", lower, lower < np.inf, "a number or -inf")
        checks.require("upper", upper, upper > -np.inf, "a number or inf")
        checks.require("lower", np.broadcast_arrays(lower, upper)[0], lower <= upper, "at most upper")
        self._normalise(lower=checks.as_leaf(lower), upper=checks.as_leaf(upper))

    def __add__(self, penalty: Penalty) -> Penalty:
        if not isinstance(penalty, Net):
            raise ValueError(f"a Box can be added to L1, L2 or ElasticNet, not to {type(penalty).__name__}")
        return Boxed(penalty, self)

    __radd__ = __add__

    def check(self, params: Params) -> None:
        check_per_feature("lower", self.lower, params)
        check_per_feature("upper", self.upper, params)

    def contains(self, params: Params) -> jax.Array:
        return jnp.all(joined(self.project(params)) == joined(params))

    @on_each_leaf
    def project(self, weights: jax.Array) -> jax.Array:
        return jnp.clip(weights, per_row(self.lower, weights), per_row(self.upper, weights))

    def dual(self, point: jax.Array) -> Dual:
        return Zero().dual(point, self.lower, self.upper)

    @property
    def coupling(self) -> Coupling:
        return Coupling.NONE


class Boxed(Wrapper):
    """The result of `penalty + box`. In one dimension, its prox is the penalty's and then a clip."""

    inner: Net
    box: Box

    def check(self, params: Params) -> None:
        self.inner.check(params)
        self.box.check(params)

    def value(self, params: Params) -> jax.Array:
        return self.inner.value(params) + self.box.value(params)

    def prox(self, params: Params, step: Number) -> Params:
        return self.box.project(self.inner.prox(params, step))

    def prox_after(self, weights: jax.Array, move: jax.Array, step: Number) -> jax.Array:
        return self.box.project(self.inner.prox_after(weights, move, step))

    def catch_up(self, params: Params, elapsed: Any) -> Params:
        # A shrinking weight can meet only the bound nearest to zero, and then stays on it.
        return self.box.project(self.inner.catch_up(params, elapsed))

    def subgradient(self, params: Params) -> Params:
        return self.inner.subgradient(params)

    def dual(self, point: jax.Array) -> Dual:
        return self.inner.dual(point, self.box.lower, self.box.upper)

    @property
    def constrains(self) -> bool:
        return True


class LpBall(ConvexSet):
    """`‖w‖_p ≤ radius`, for any `p` from 1 to infinity. Unless `p` is 1, 2 or infinite, projecting is slow."""

    p: float = static()
    radius: Number = 1.0

    def __post_init__(self) -> None:
        if checks.is_traced(self.p) or not checks.real_array("p", self.p) >= 1:
            raise ValueError(f"p must be a plain number from 1 to infinity, not {self.p}")
        self._normalise(p=float(self.p), radius=checks.magnitude("radius", self.radius, scalar=True))

    def contains(self, params: Params) -> jax.Array:
        norm = _norm(joined(params), self.p)
        return norm <= per_row(self.radius, norm) * (1 + _slack(norm))

    @on_joined_leaves
    def project(self, weights: jax.Array) -> jax.Array:
        radius = per_row(self.radius, weights)
        if self.p == math.inf:
            return jnp.clip(weights, -radius, radius)
        if self.p == 1:
            weights = soft_threshold(weights, jnp.maximum(simplex_level(abs(weights), radius), 0))
        elif self.p != 2:
            on_sphere = radius * jnp.sign(weights) * _onto_unit_sphere(ratio(abs(weights), radius), self.p)
            weights = jnp.where(_norm(weights, self.p) > radius, on_sphere, weights)
        # The whole projection for p = 2; for other p, it takes off what rounding left outside.
        norm = _norm(weights, self.p)
        return jnp.where(norm > radius, weights * ratio(radius, norm), weights)

    def dual(self, point: jax.Array) -> Dual:
        support = _norm(point.ravel(), math.inf if self.p == 1 else 1 / (1 - 1 / self.p))
        return Dual(jnp.ones_like(support), per_row(self.radius, support) * support, jnp.asarray(True))


class L1Ball(LpBall):
    """`‖w‖₁ ≤ radius`."""

    p: float = static(default=1.0, init=False, repr=False)


class L2Ball(LpBall):
    """`‖w‖₂ ≤ radius`."""

    p: float = static(default=2.0, init=False, repr=False)


class Simplex(ConvexSet):
    """`w ≥ 0` and `Σw = total`."""

    total: Number = 1.0

    def __post_init__(self) -> None:
        self._normalise(total=checks.magnitude("total", self.total, positive=True, scalar=True))

    def contains(self, params: Params) -> jax.Array:
        weights = joined(params)
        return jnp.all(weights >= 0) & (abs(weights.sum() - self.total) <= self.total * _slack(weights))

    @on_joined_leaves
    def project(self, weights: jax.Array) -> jax.Array:
        weights = weights - weights.max()  # Keeps the digits that matter when the point is far away.
        weights = jnp.maximum(weights - simplex_level(weights, self.total), 0)
        return weights * (per_row(self.total, weights) / weights.sum())

    def dual(self, point: jax.Array) -> Dual:
        support = point.max()
        return Dual(jnp.ones_like(support), per_row(self.total, support) * support, jnp.asarray(True))


def _slack(like: jax.Array) -> float:
    return 256 * float(jnp.finfo(like.dtype).eps)


def _norm(vector: jax.Array, p: float) -> jax.Array:
    largest = abs(vector).max()  # Dividing by it keeps the powers in range.
    return largest * jnp.linalg.norm(ratio(vector, largest), ord=p)


def _onto_unit_sphere(sizes: jax.Array, p: float) -> jax.Array:
    """Solve `x + μ·x^(p-1) = sizes` for each `x`, at the multiplier `μ` that gives `‖x‖_p = 1`."""

    def shrunk(multiplier: jax.Array) -> jax.Array:
        return _bisect(lambda x: x + multiplier * x ** (p - 1) < sizes, sizes)

    return shrunk(_bisect(lambda multiplier: _norm(shrunk(multiplier), p) > 1, _norm(sizes, p / (p - 1))))


def _bisect(is_low: Callable[[jax.Array], jax.Array], high: jax.Array) -> jax.Array:
    def halve(_: int, ends: tuple[jax.Array, jax.Array]) -> tuple[jax.Array, jax.Array]:
        middle = (ends[0] + ends[1]) / 2
        low = is_low(middle)
        return jnp.where(low, middle, ends[0]), jnp.where(low, ends[1], middle)

    return jax.lax.fori_loop(0, jnp.finfo(high.dtype).nmant + 12, halve, (jnp.zeros_like(high), high))[0]
