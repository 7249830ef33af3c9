"""All that each feature owns, side by side in one array.

A loop that writes two arrays, where one write needs the other's old value, makes XLA copy a whole array on
every trip. With one array whose row is written once there is no copy, and one cache line serves a feature.
"""

from collections.abc import Callable
from typing import Any, Self

import jax
import jax.numpy as jnp

from jaxopt_online.core.pytree import Pytree, static
from jaxopt_online.core.trees import per_row
from jaxopt_online.sparse.interface import CSR, Form
from jaxopt_online.sparse.loops import read, write

Entry = Any
"""A pytree of arrays that have the shape of the weights they belong to: of all, of a group, or of a feature."""


class Table(Pytree):
    """An `Entry` for every feature, and perhaps a scratch slot in which a gradient is summed."""

    array: jax.Array
    """Of shape `(d, slots)`, or `(d, slots, k)` for `k` classes."""
    structure: Any = static()

    @classmethod
    def of(cls, entry: Entry) -> Self:
        slots, structure = jax.tree.flatten(entry)
        return cls(jnp.stack(slots, axis=1), structure)

    def with_scratch(self) -> Self:
        if self.array.shape[1] > self.structure.num_leaves:
            return self
        return self.replace(array=jnp.concatenate([self.array, jnp.zeros_like(self.array[:, :1])], axis=1))

    @property
    def weights_shape(self) -> tuple[int, ...]:
        return self.array.shape[:1] + self.array.shape[2:]

    def whole(self) -> Entry:
        return self._unpack(self.array, axis=1)

    def holding(self, entry: Entry) -> Self:
        """This table, with `entry` in place of its whole."""
        if self.array.shape[1] > 1:  # With all slots computed before any is written, XLA can reuse the buffer.
            entry = jax.lax.optimization_barrier(entry)
        return self.replace(array=self._pack(entry, axis=1))

    def plus(self, entry: Entry) -> Self:
        """This table, with each number in `entry` added to its slot for every feature."""
        return self.replace(array=self.array + per_row(self._pack(entry, axis=0)[None], self.array))

    def at(self, index: jax.Array) -> Entry:
        """The entry of one feature, or of a vector of them; zeros for one in the vector that is out of range."""
        return self._unpack(_read(self.array, index), index.ndim)

    def with_entry(self, index: jax.Array, entry: Entry) -> Self:
        """This table, with one entry changed."""
        return self.replace(array=write(self.array, index, self._pack(entry, axis=0)))

    def revised(
        self,
        form: Form,
        csr: CSR,
        batch: jax.Array,
        coefficients: jax.Array,
        revise: Callable[[jax.Array, Entry, jax.Array], Entry],
        group_around: Callable[[jax.Array], jax.Array] | None = None,
    ) -> Self:
        """Call `revise(feature, entry, gradient)` once wherever the gradient `Σ coefficient·row` is not zero.

        With `group_around`, the entry and the gradient are those of the feature's whole group. That, and a batch
        of several rows, need the scratch slot.
        """

        def at_once(array: jax.Array, feature: jax.Array, gradient: jax.Array) -> tuple[jax.Array, jax.Array]:
            return feature, self._pack(revise(feature, self._unpack(read(array, feature), 0), gradient), 0)

        def from_scratch(array: jax.Array, feature: jax.Array, _: jax.Array) -> tuple[jax.Array, jax.Array]:
            index = feature if group_around is None else group_around(feature)
            old = _read(array, index)
            gradient = _slot(old, -1, index.ndim)
            new = self._pack(revise(feature, self._unpack(old, index.ndim), gradient), index.ndim)
            # Packing clears the scratch slot, so a second visit finds no gradient.
            return index, jnp.where((gradient != 0).any(), new, old)

        if batch.size == 1 and group_around is None:
            return self.replace(array=form.rewrite(csr, batch, coefficients, self.array, at_once))
        summed = form.accumulate(csr, batch, coefficients, self.array)
        return self.replace(array=form.rewrite(csr, batch, coefficients, summed, from_scratch))

    def _unpack(self, packed: jax.Array, axis: int) -> Entry:
        return self.structure.unflatten(_slot(packed, slot, axis) for slot in range(self.structure.num_leaves))

    def _pack(self, entry: Entry, axis: int) -> jax.Array:
        slots = jax.tree.leaves(entry)
        slots += [jnp.zeros_like(slots[0])] * (self.array.shape[1] - len(slots))
        return jnp.stack(jnp.broadcast_arrays(*slots), axis=axis)


def _slot(packed: jax.Array, slot: int, axis: int) -> jax.Array:
    return jax.lax.index_in_dim(packed, slot, axis, keepdims=False)


def _read(array: jax.Array, index: jax.Array) -> jax.Array:
    return array.at[index].get(mode="fill", fill_value=0) if index.ndim else read(array, index)
