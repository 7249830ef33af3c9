"""The group lasso (Yuan and Lin 2006)."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxopt_online.core import checks
from jaxopt_online.core.pytree import Number, Params, Pytree, static
from jaxopt_online.core.trees import per_row
from jaxopt_online.penalties.base import Coupling, Dual, Penalty
from jaxopt_online.penalties.lifting import on_each_leaf, summed_over_leaves
from jaxopt_online.penalties.norms import L2Norm
from jaxopt_online.penalties.operators import norm_dual, root, shrink_norm


class Partition(Pytree):
    """Features in groups, indexed both ways."""

    group_of: jax.Array
    by_group: jax.Array
    """Features in the order of their groups, then padding, so that any group is one slice of a fixed size."""
    starts: jax.Array
    largest: int = static()

    @classmethod
    def from_labels(cls, labels: Any) -> "Partition":
        if checks.is_traced(labels):
            raise ValueError("groups fixes shapes, so it cannot be traced: build the GroupLasso outside jit")
        if not np.iterable(labels) or np.ndim(next(iter(labels), [])) or np.asarray(labels).dtype.kind not in "iuU":
            raise ValueError("groups must give each feature's group, as in [0, 0, 1, 1, 1]")
        _, group_of, sizes = np.unique(np.asarray(labels), return_inverse=True, return_counts=True)
        by_group = np.pad(np.argsort(group_of, kind="stable"), (0, int(sizes.max())))
        starts = np.concatenate([[0], np.cumsum(sizes)])
        on_device = functools.partial(jnp.asarray, dtype=jnp.uint32)
        return cls(on_device(group_of), on_device(by_group), on_device(starts), int(sizes.max()))

    def group(self, feature: jax.Array) -> jax.Array:
        return lax.dynamic_index_in_dim(self.group_of, feature, keepdims=False)

    def around(self, feature: jax.Array) -> jax.Array:
        """The features of its group, padded to the largest with an index that is out of range."""
        start, stop = lax.dynamic_slice_in_dim(self.starts, self.group(feature), 2)
        features = lax.dynamic_slice_in_dim(self.by_group, start, self.largest)
        return jnp.where(jnp.arange(self.largest, dtype=jnp.uint32) < stop - start, features, self.group_of.size)


class GroupLasso(Penalty):
    """`Σ_g strength_g·‖w_g‖₂`, which zeroes whole groups of features.

    Args:
        strength: A number, or one for each group in the sorted order of their labels. It is not scaled by
            the size of the group.
        groups: The label of each feature's group, such as `[0, 0, 1, 1, 1]`. By default each row of a matrix
            of weights is a group: one feature across all classes, or one embedding.
    """

    strength: Number
    groups: Any = None

    def __post_init__(self) -> None:
        self._normalise(strength=checks.magnitude("strength", self.strength))
        if self.groups is not None and not isinstance(self.groups, Partition):
            self._normalise(groups=Partition.from_labels(self.groups))

    def check(self, params: Params) -> None:
        for leaf in jax.tree.leaves(params):
            n_features = n_groups = jnp.shape(leaf)[0] if jnp.ndim(leaf) else 0
            if self.groups is not None:
                n_features, n_groups = self.groups.group_of.size, self.groups.starts.size - 1
            if jnp.shape(leaf)[:1] != (n_features,):
                raise ValueError(f"groups labels {n_features} features, but the weights have shape {jnp.shape(leaf)}")
            if jnp.shape(self.strength) not in ((), (n_groups,)):
                raise ValueError(
                    f"strength must be one number or one for each of the {n_groups} groups, "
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

    def at(self, feature: jax.Array) -> Penalty:
        if not jnp.ndim(self.strength):
            return L2Norm(self.strength)
        group = feature if self.groups is None else self.groups.group(feature)
        return L2Norm(lax.dynamic_index_in_dim(jnp.asarray(self.strength), group, keepdims=False))

    def group_around(self) -> Callable[[jax.Array], jax.Array] | None:
        return None if self.groups is None else self.groups.around

    @on_each_leaf
    def spread(self, touched: jax.Array) -> jax.Array:
        return touched | self.for_members(self.norms(touched.astype(jnp.float32)) > 0, touched)

    def dual(self, point: jax.Array) -> Dual:
        return norm_dual(self.norms(point), self.strength)

    def slack(self, point: jax.Array) -> jax.Array:
        norms = self.norms(point)
        return self.for_members(per_row(self.strength, norms) - norms, norms)

    def sum_over_group(self, values: jax.Array) -> jax.Array:
        return self.for_members(self._group_sums(values), values)

    @property
    def coupling(self) -> Coupling:
        return Coupling.GROUPS

    @property
    def can_catch_up(self) -> bool:
        return True

    def norms(self, weights: jax.Array) -> jax.Array:
        return root(self._group_sums(jnp.square(weights).reshape(len(weights), -1).sum(axis=1)))

    def _group_sums(self, values: jax.Array) -> jax.Array:
        if self.groups is None:
            return values
        return jax.ops.segment_sum(values, self.groups.group_of, self.groups.starts.size - 1)

    def for_members(self, per_group: Number, like: jax.Array) -> jax.Array:
        values = jnp.asarray(per_group)
        return per_row(values[self.groups.group_of] if values.ndim and self.groups is not None else values, like)
