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
from jaxopt_online.sparse import cpu_form
from jaxopt_online.sparse.forms import in_best_form
from jaxopt_online.sparse.interface import CSR, Form
from jaxopt_online.sparse.loops import count_up, natively, read, read_run, write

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

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        # An older pickle may know the entry's class as another kind of node.
        self._normalise(structure=jax.tree.structure(self.structure.unflatten([0] * self.structure.num_leaves)))

    def with_scratch(self) -> Self:
        if self.array.shape[1] > self.structure.num_leaves:
            return self
        return self.replace(array=jnp.concatenate([self.array, jnp.zeros_like(self.array[:, :1])], axis=1))

    @property
    def weights_shape(self) -> tuple[int, ...]:
        return self.array.shape[:1] + self.array.shape[2:]

    def entries(self) -> Entry:
        return self._unpack(self.array, axis=1)

    def with_entries(self, entry: Entry) -> Self:
        """This table, with `entry` in place of all its entries."""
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

    def updated(
        self,
        form: Form,
        csr: CSR,
        batch: jax.Array,
        coefficients: jax.Array,
        update: Callable[[jax.Array, Entry, jax.Array], Entry],
        group_around: Callable[[jax.Array], jax.Array] | None = None,
    ) -> Self:
        """Call `update(feature, entry, gradient)` once wherever the gradient `Σ coefficient·row` is not zero.

        With `group_around`, the entry and the gradient are those of the feature's whole group. That, and a batch
        of several rows, need the scratch slot.
        """

        def at_once(array: jax.Array, feature: jax.Array, gradient: jax.Array) -> tuple[jax.Array, jax.Array]:
            return feature, self._pack(update(feature, self._unpack(read(array, feature), 0), gradient), 0)

        def from_scratch(array: jax.Array, feature: jax.Array, _: jax.Array) -> tuple[jax.Array, jax.Array]:
            index = feature if group_around is None else group_around(feature)
            old = _read(array, index)
            gradient = _slot(old, -1, index.ndim)
            new = self._pack(update(feature, self._unpack(old, index.ndim), gradient), index.ndim)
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


Update = Callable[[Entry, Entry, jax.Array], Entry]
"""From the entries of a column and a row, and the value where they cross, to a new entry."""


def sweep(
    csr: CSR, batch: jax.Array, owners: jax.Array, tables: tuple[Table, Table], of_column: Update, of_row: Update
) -> tuple[Table, Table]:
    """Visit the non-zeros of the rows of `batch` strictly in turn. Each changes its column's entry, and then its row's.

    The rows' entries are at `owners`.
    """

    def visit(both: tuple[Table, Entry], nonzeros: cpu_form.NonZeros) -> tuple[Table, Entry]:
        (columns, row), [(column, value)] = both, nonzeros
        columns = columns.with_entry(column, of_column(columns.at(column), row, value))
        # Read back: whatever was read before a write and is used after it makes XLA copy the whole table.
        return columns, of_row(columns.at(column), row, value)

    def visit_row(place: jax.Array, tables: tuple[Table, Table]) -> tuple[Table, Table]:
        (columns, rows), owner = tables, read(owners, place)
        start, stop = read_run(csr.starts, read(batch, place), 2)
        columns, row = cpu_form.fold(csr, start, stop, visit, (columns, rows.at(owner)), unroll=1)
        return columns, rows.with_entry(owner, row)

    def visit_all(tables: tuple[Table, Table]) -> tuple[Table, Table]:
        return count_up(batch.size, visit_row, tables)

    def in_form(form: Form) -> tuple[Table, Table]:
        return natively(visit_all, tables) if form is cpu_form else visit_all(tables)

    return in_best_form(in_form)
