"""Norms of all the weights together, and the sum of those of groups: the group lasso (Yuan and Lin 2006)."""

import functools
import math
from collections.abc import Callable
from typing import Any, TypeGuard

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxopt_online.core import checks
from jaxopt_online.core.forks import check_can_compute
from jaxopt_online.core.numerics import bisect, ratio
from jaxopt_online.core.pytree import Number, Params, Pytree, static
from jaxopt_online.core.trees import per_row, squared_norm
from jaxopt_online.penalties.base import Coupling, LazyPenalty, Penalty, ScaledConjugate, coupled_with
from jaxopt_online.penalties.nonconvex import NonConvex
from jaxopt_online.penalties.operators import (
    Axis,
    axes_of,
    check_axis,
    checked_axis,
    joined,
    norm_dual,
    on_each_leaf,
    on_joined_leaves,
    root,
    secular_root,
    shrink_norm,
    simplex_level,
    soft_threshold,
    summed_over_leaves,
)
from jaxopt_online.penalties.separable import ElasticNetBase, check_can_be_added

_SPARE_BITS = 20
"""A dual point may need a factor far below one."""


class _Norm(LazyPenalty):
    strength: Number

    def __post_init__(self) -> None:
        self._normalise(strength=checks.magnitude("strength", self.strength, scalar=True))


class L2Norm(_Norm):
    """`strength·‖w‖₂`, not squared. It zeroes all the weights or none.

    Args:
        strength: A number.

    >>> print(jo.penalties.L2Norm(2.5).prox(jnp.array([3.0, 4.0]), step=1.0))
    [1.5 2. ]
    """

    def value(self, params: Params) -> jax.Array:
        norm = root(squared_norm(params))
        return per_row(self.strength, norm) * norm

    def prox(self, params: Params, step: Number) -> Params:
        norm = root(squared_norm(params))
        threshold = step * per_row(self.strength, norm)
        return jax.tree.map(lambda weights: shrink_norm(weights, norm, threshold), params)

    def dual(self, point: jax.Array) -> ScaledConjugate:
        return norm_dual(root(squared_norm(point)), self.strength)


class LinfNorm(_Norm):
    """`strength·max|w|`, which draws the largest weights to one size.

    Args:
        strength: A number.

    >>> print(jo.penalties.LinfNorm(1.0).prox(jnp.array([3.0, 0.5]), step=1.0))
    [2.  0.5]
    """

    def value(self, params: Params) -> jax.Array:
        norm = abs(joined(params)).max()
        return per_row(self.strength, norm) * norm

    @on_joined_leaves
    def prox(self, weights: jax.Array, step: Number) -> jax.Array:
        # By Moreau's identity, what is cut off the largest weights sums to the threshold.
        level = jnp.maximum(simplex_level(abs(weights), step * self.strength), 0)
        return jnp.where(abs(weights) >= level, jnp.sign(weights) * level, weights)

    @on_joined_leaves
    def subgradient(self, weights: jax.Array) -> jax.Array:
        largest = (abs(weights) == abs(weights).max()).astype(weights.dtype)
        return per_row(self.strength, weights) * jnp.sign(weights) * largest / largest.sum()

    def dual(self, point: jax.Array) -> ScaledConjugate:
        return norm_dual(abs(point).sum(), self.strength)


class FeatureGroups(Pytree):
    """Features in groups, indexed both ways."""

    group_of: jax.Array
    by_group: jax.Array
    """Features in the order of their groups, then padding, so that any group is one slice of a fixed size."""
    starts: jax.Array
    largest: int = static()

    @classmethod
    def from_labels(cls, labels: Any) -> "FeatureGroups":
        if checks.is_traced(labels):
            raise ValueError("groups fixes shapes, so it cannot be traced: build the GroupLasso outside jit")
        if not np.iterable(labels) or np.ndim(next(iter(labels), [])) or np.asarray(labels).dtype.kind not in "iuU":
            raise ValueError("groups must give each feature's group, as in [0, 0, 1, 1, 1]")
        _, group_of, sizes = np.unique(np.asarray(labels), return_inverse=True, return_counts=True)
        by_group = np.pad(np.argsort(group_of, kind="stable"), (0, int(sizes.max())))
        starts = np.concatenate([[0], np.cumsum(sizes)])
        on_device = functools.partial(jnp.asarray, dtype=jnp.uint32)
        check_can_compute()
        return cls(on_device(group_of), on_device(by_group), on_device(starts), int(sizes.max()))

    @property
    def mean_size(self) -> float:
        return (self.by_group.size - self.largest) / (self.starts.size - 1)

    def group(self, feature: jax.Array) -> jax.Array:
        return lax.dynamic_index_in_dim(self.group_of, feature, keepdims=False)

    def around(self, feature: jax.Array) -> jax.Array:
        """The features of its group, padded to the largest with an index that is out of range."""
        start, stop = lax.dynamic_slice_in_dim(self.starts, self.group(feature), 2)
        features = lax.dynamic_slice_in_dim(self.by_group, start, self.largest)
        return jnp.where(jnp.arange(self.largest, dtype=jnp.uint32) < stop - start, features, self.group_of.size)


class GroupLasso(LazyPenalty):
    """`Σ_g strength_g·‖w_g‖₂`, which zeroes whole groups of features.

    Args:
        strength: A number, or one for each group in the sorted order of their labels. It is not scaled by
            the size of the group.
        groups: The label of each feature's group, such as `[0, 0, 1, 1, 1]`. By default each row of a matrix
            of weights is a group: one feature across all classes, or one embedding.
        axis: In place of `groups`, the axis or axes that each norm is taken along, as in NumPy. On a matrix, 1 zeroes
            rows and 0 zeroes columns.

    `L1(a) + GroupLasso(b)` is the sparse group lasso, which zeroes single weights too.

    References:
        Yuan and Lin, "Model selection and estimation in regression with grouped variables", 2006.

    >>> print(jo.penalties.GroupLasso(2.5, axis=0).prox(jnp.array([[3.0, 1.0], [4.0, 1.0]]), step=1.0))
    [[1.5 0. ]
     [2.  0. ]]
    """

    strength: Number
    groups: Any = None
    axis: Axis = static(default=None, is_late=True)

    def __post_init__(self) -> None:
        self._normalise(strength=checks.magnitude("strength", self.strength), axis=checked_axis(self.axis))
        if self.groups is not None and self.axis is not None:
            raise ValueError("groups and axis each say what a group is, so give only one of them")
        if self.groups is not None and not isinstance(self.groups, FeatureGroups):
            self._normalise(groups=FeatureGroups.from_labels(self.groups))

    def __add__(self, other: Penalty) -> Penalty:
        check_can_be_added(other, "a GroupLasso")
        return SparseGroupLasso(other, self)  # type: ignore[arg-type]

    __radd__ = __add__

    def check(self, params: Params) -> None:
        check_axis(self.axis, params)
        for shape in map(jnp.shape, jax.tree.leaves(params)):
            n_features = shape[0] if shape else 0
            groups = tuple(size for axis, size in enumerate(shape) if axis not in self.coupled_axes(len(shape)))
            if self.groups is not None:
                n_features, groups = self.groups.group_of.size, (self.groups.starts.size - 1,)
            if shape[:1] != (n_features,):
                raise ValueError(f"groups labels {n_features} features, but the weights have shape {shape}")
            if jnp.shape(self.strength) not in ((), groups):
                raise ValueError(
                    f"strength must be one number or one for each of the {math.prod(groups)} groups, "
                    f"but has shape {jnp.shape(self.strength)}"
                )

    @summed_over_leaves
    def value(self, weights: jax.Array) -> jax.Array:
        norms = self.norms(weights)
        return jnp.sum(per_row(self.strength, norms) * norms)

    @on_each_leaf
    def prox(self, weights: jax.Array, step: Number) -> jax.Array:
        norms, strength = (self.for_members(each, weights) for each in (self.norms(weights), self.strength))
        return shrink_norm(weights, norms, step * strength)

    @on_each_leaf
    def diagonal_prox(self, weights: jax.Array, step: Number, scales: jax.Array) -> jax.Array:
        thresholds = step * scales * self.for_members(self.strength, weights)
        spread = functools.partial(self.for_members, like=weights)
        norms = spread(secular_root(weights, thresholds, self.sums, spread))
        return jnp.where(norms + thresholds == 0, weights, weights * ratio(norms, norms + thresholds))

    def pooled(self, values: Params) -> Params:
        return values

    def dual(self, point: jax.Array) -> ScaledConjugate:
        return norm_dual(self.norms(point), self.strength)

    def free_weights(self, weights: jax.Array) -> jax.Array | None:
        if not jnp.ndim(self.strength):
            return None
        return jnp.broadcast_to(self.for_members(self.strength, weights) == 0, weights.shape)

    @property
    def coupling(self) -> Coupling:
        return Coupling.GROUPS if self.axis is None else Coupling.ALL

    def coupled_axes(self, ndim: int) -> tuple[int, ...]:
        return tuple(range(int(self.groups is None), ndim)) if self.axis is None else axes_of(self.axis, ndim)

    def norms(self, weights: jax.Array) -> jax.Array:
        return root(self.sums(jnp.square(weights)))

    def sums(self, values: jax.Array) -> jax.Array:
        """For each group, of a value for each weight."""
        if self.axis is not None:
            check_axis(self.axis, values)
            return values.sum(self.axis)
        return self.group_sums(values.reshape(len(values), -1).sum(axis=1))

    def group_sums(self, values: jax.Array) -> jax.Array:
        if self.groups is None:
            return values
        return jax.ops.segment_sum(values, self.groups.group_of, self.groups.starts.size - 1)

    def for_members(self, per_group: Number, like: jax.Array) -> jax.Array:
        values = jnp.asarray(per_group)
        if values.ndim and self.axis is not None:
            values = jnp.expand_dims(values, self.coupled_axes(like.ndim))
        return per_row(values[self.groups.group_of] if values.ndim and self.groups is not None else values, like)


class SparseGroupLasso(Penalty):
    """The result of `penalty + GroupLasso` (Simon, Friedman, Hastie and Tibshirani 2013).

    The features of a group must share their L2 strength.
    """

    inner: ElasticNetBase
    group: GroupLasso

    def check(self, params: Params) -> None:
        self.inner.check(params)
        self.group.check(params)

    def value(self, params: Params) -> jax.Array:
        return self.inner.value(params) + self.group.value(params)

    def subgradient(self, params: Params) -> Params:
        return jax.tree.map(jnp.add, self.inner.subgradient(params), self.group.subgradient(params))

    @on_each_leaf
    def prox(self, weights: jax.Array, step: Number) -> jax.Array:
        l2 = self.inner.strengths[1]
        step_left = step if l2 is None else step / (1 + step * per_row(l2, weights))
        return self.group.prox(self.inner.prox(weights, step), step_left)

    def diagonal_prox(self, params: Params, step: Number, scales: Params) -> Params:
        shrunk = self.inner.diagonal_prox(params, step, scales)
        return self.group.diagonal_prox(shrunk, step, self.inner.scales_left(scales, step))

    def pooled(self, values: Params) -> Params:
        return values

    def coupled_axes(self, ndim: int) -> tuple[int, ...]:
        return self.group.coupled_axes(ndim)

    def dual(self, point: jax.Array) -> ScaledConjugate:
        l1, l2 = (per_row(0 if each is None else each, point) for each in self.inner.strengths)

        def excess(scale: jax.Array) -> jax.Array:
            norms = self.group.norms(soft_threshold(scale * point, l1))
            return jnp.maximum(norms - per_row(self.group.strength, norms), 0)

        def is_inside(scale: jax.Array) -> jax.Array:
            return ~jnp.where(of_groups > 0, 0, excess(scale)).any()

        one = jnp.ones((), point.dtype)
        of_groups = ratio(self.group.sums(jnp.broadcast_to(l2, point.shape)), self.group.sums(jnp.ones_like(point)))
        scale = jnp.where(is_inside(one), one, bisect(is_inside, 0 * one, one, _SPARE_BITS)[0])
        conjugate = jnp.sum(ratio(jnp.square(excess(scale)), 2 * of_groups))
        return ScaledConjugate(scale, conjugate, ~self._is_free(point).any())

    def free_weights(self, weights: jax.Array) -> jax.Array | None:
        has_arrays = any(map(jnp.ndim, jax.tree.leaves((self.inner, self.group.strength))))
        return self._is_free(weights) if has_arrays else None

    def with_strength(self, strength: Number) -> Penalty:
        """The strengths of L1 and of the groups keep their ratio and sum to this. That of L2 stays."""
        if (l1 := self.inner.strengths[0]) is None:
            return self.replace(group=self.group.with_strength(strength))
        total = jnp.max(l1) + jnp.max(self.group.strength)
        share = jnp.where(total > 0, ratio(jnp.max(l1), total), 0.5)
        inner, group = self.inner.with_strength(share * strength), self.group.with_strength((1 - share) * strength)
        return self.replace(inner=inner, group=group)

    def _is_free(self, weights: jax.Array) -> jax.Array:
        strengths = [per_row(each, weights) for each in jax.tree.leaves(self.inner)]
        return jnp.broadcast_to(
            sum(strengths, self.group.for_members(self.group.strength, weights)) == 0, weights.shape
        )


def has_feature_groups(penalty: Penalty) -> TypeGuard[GroupLasso]:
    """Whether it is a group lasso whose groups are whole features."""
    return isinstance(penalty, GroupLasso) and penalty.axis is None


def rests_at_zero(penalty: Penalty) -> bool:
    """Whether it is known to leave a weight at zero unless the data pulls on it."""
    return isinstance(penalty, ElasticNetBase | NonConvex) or has_feature_groups(penalty)


def in_plainest_form(penalty: Penalty, ndim: int) -> Penalty:
    """A group lasso loses an `axis` that only says that its groups are rows, since solvers are fastest on those."""
    is_by_rows = isinstance(penalty, GroupLasso) and penalty.coupled_axes(ndim) == tuple(range(1, ndim))
    return penalty._replace_unchecked(axis=None) if is_by_rows and not has_feature_groups(penalty) else penalty


# For solvers that visit one feature or one group at a time. They take no penalty whose coupling is `ALL`.


def at_feature(penalty: Penalty, feature: jax.Array) -> Any:
    """The penalty on one feature's weights, or on its group's."""

    def entry(leaf: Any, index: jax.Array) -> Any:
        return lax.dynamic_index_in_dim(leaf, index, keepdims=False) if jnp.ndim(leaf) else leaf

    if not isinstance(penalty, GroupLasso):
        return jax.tree.map(lambda leaf: entry(leaf, feature), penalty)
    is_by_label = penalty.groups is not None and jnp.ndim(penalty.strength)
    return L2Norm(entry(penalty.strength, penalty.groups.group(feature) if is_by_label else feature))


def on_features(penalty: Penalty, features: jax.Array) -> Penalty:
    """The penalty on these features, in their order. A position beyond the last repeats that one.

    Groups keep their numbers and sizes, but their `around` is then wrong.
    """
    if not isinstance(penalty, GroupLasso) or penalty.groups is None:
        return jax.tree.map(lambda leaf: leaf.at[features].get(mode="clip") if jnp.ndim(leaf) else leaf, penalty)
    group_of = penalty.groups.group_of.at[features].get(mode="clip")
    return penalty._replace_unchecked(groups=penalty.groups.replace(group_of=group_of))


def on_weights(penalty: Penalty, features: jax.Array, classes: jax.Array) -> Penalty:
    """A separable penalty on the vector of these single weights."""
    return jax.tree.map(
        lambda leaf: leaf.at[(features, classes)[: leaf.ndim]].get(mode="clip") if jnp.ndim(leaf) else leaf, penalty
    )


def group_around(penalty: Penalty) -> Callable[[jax.Array], jax.Array] | None:
    """From a feature to all those of its group, where a group spans features."""
    return penalty.groups.around if isinstance(penalty, GroupLasso) and penalty.groups is not None else None


def sum_over_group(penalty: Penalty, values: jax.Array) -> jax.Array:
    """For each feature, the sum of `values` over the features of its group."""
    return penalty.for_members(penalty.group_sums(values), values) if has_feature_groups(penalty) else values


def slack(penalty: Penalty, point: jax.Array) -> jax.Array | None:
    """For each feature, how far `point` may move on its group and still be a subgradient where that group is zero.

    It is negative if `point` is no such subgradient, and None if the penalty makes no zeros in this way.
    """
    if has_feature_groups(penalty):
        norms = penalty.norms(point)
        return penalty.for_members(per_row(penalty.strength, norms) - norms, norms)
    l1 = penalty.strengths[0] if isinstance(penalty, ElasticNetBase) else None
    l1 = penalty.strength if isinstance(penalty, NonConvex) else l1
    return None if l1 is None else (per_row(l1, point) - abs(point)).reshape(len(point), -1).min(axis=1)


@coupled_with.register(GroupLasso)
@on_each_leaf
def _(penalty: GroupLasso, touched: jax.Array) -> jax.Array:
    return touched | penalty.for_members(penalty.norms(touched.astype(jnp.float32)) > 0, touched)
