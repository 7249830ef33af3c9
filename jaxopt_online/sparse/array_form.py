"""The primitives as gathers and scatters, for accelerators. `interface.Form` says what each one does.

The non-zeros of a batch are laid end to end and cut into segments of one width, so no row is ever padded to
the longest.
"""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from jaxopt_online.core.trees import per_row
from jaxopt_online.sparse import bcoo
from jaxopt_online.sparse.interface import CSR, Carry, Change, PeriodicEvent, Term
from jaxopt_online.sparse.loops import handle_due, when, zeros_for

_WIDEST_SEGMENT = 2**16


class _Segment(NamedTuple):
    owners: jax.Array
    """The place in the batch of each non-zero's row. For padding, this and the column are out of range."""
    columns: jax.Array
    values: jax.Array


def row_sums(csr: CSR, batch: jax.Array, term: Term) -> Any:
    def add(sums: Any, segment: _Segment) -> Any:
        terms = jax.vmap(term)(segment.columns, segment.values)
        return jax.tree.map(lambda total, part: total.at[segment.owners].add(part, mode="drop"), sums, terms)

    shapes = jax.eval_shape(term, csr.columns[0], csr.values[0])
    return _fold(csr, batch, True, add, zeros_for(shapes, batch.size))


def accumulate(csr: CSR, batch: jax.Array, coefficients: jax.Array, array: jax.Array) -> jax.Array:
    def add(array: jax.Array, gradient: Any) -> jax.Array:
        return array.at[gradient.indices[:, 0], -1].add(gradient.data, mode="drop")

    return _fold_gradient(csr, batch, coefficients, add, array)


def add_rows(csr: CSR, batch: jax.Array, coefficients: jax.Array, weights: jax.Array) -> jax.Array:
    return accumulate(csr, batch, coefficients, weights[:, None])[:, 0]


def rewrite(csr: CSR, batch: jax.Array, coefficients: jax.Array, array: jax.Array, change: Change) -> jax.Array:
    def put(array: jax.Array, gradient: Any) -> jax.Array:
        columns = gradient.indices[:, 0]
        index, contents = jax.vmap(change, (None, 0, 0))(array, columns, gradient.data)
        index = jnp.where(per_row(columns, index) < len(array), index, len(array))
        return array.at[index].set(contents, mode="drop")

    return _fold_gradient(csr, batch, coefficients, put, array)


def matvec(csr: CSR, weights: jax.Array) -> jax.Array:
    return matvec_of_entries(csr, entry_rows(csr), weights)


def rmatvec(csr: CSR, coefficients: jax.Array) -> jax.Array:
    return rmatvec_of_entries(csr, entry_rows(csr), coefficients)


def column_squares(csr: CSR, coefficients: jax.Array) -> jax.Array:
    return rmatvec(csr.replace(values=jnp.square(csr.values)), coefficients)


def matvec_of_entries(csr: CSR, rows: jax.Array, weights: jax.Array) -> jax.Array:
    gathered = weights[csr.columns]
    return jax.ops.segment_sum(per_row(csr.values, gathered) * gathered, rows, csr.shape[0], indices_are_sorted=True)


def rmatvec_of_entries(csr: CSR, rows: jax.Array, coefficients: jax.Array) -> jax.Array:
    gathered = coefficients.at[rows].get(mode="fill", fill_value=0)
    return jax.ops.segment_sum(per_row(csr.values, gathered) * gathered, csr.columns, csr.n_features)


def run_rounds(
    run_round: Callable[[Carry, jax.Array], tuple[Carry, Any]],
    carry: Carry,
    count: jax.Array | int,
    capacity: int,
    events: Sequence[PeriodicEvent],
) -> tuple[Carry, Any]:
    run_round = jax.jit(run_round)  # Traced once, for its shapes and for the scan.
    blank = zeros_for(jax.eval_shape(run_round, carry, jnp.zeros((), jnp.int32))[1])

    def run_and_handle(carry: Carry, number: jax.Array) -> tuple[Carry, Any]:
        carry, output = run_round(carry, number)
        return handle_due(events, carry), output

    def run_if_any_left(carry: Carry, number: jax.Array) -> tuple[Carry, Any]:
        return when(number < count, lambda both: run_and_handle(both[0], number), (carry, blank))

    is_full = isinstance(count, int) and count == capacity
    return lax.scan(run_and_handle if is_full else run_if_any_left, carry, jnp.arange(capacity, dtype=jnp.int32))


def entry_rows(csr: CSR) -> jax.Array:
    """The row of every stored entry; out of range for padding."""
    return jnp.cumsum(jnp.zeros(csr.values.size, jnp.int32).at[csr.starts[1:]].add(1, mode="drop"))


def dense(csr: CSR) -> jax.Array:
    return jnp.zeros(csr.shape, csr.values.dtype).at[entry_rows(csr), csr.columns].add(csr.values, mode="drop")


def _fold_gradient(
    csr: CSR, batch: jax.Array, coefficients: jax.Array, visit: Callable[[Carry, Any], Carry], carry: Carry
) -> Carry:
    """Visit the gradient `Σ coefficient·row` as a sum of BCOO arrays."""

    def visit_gradient(carry: Carry, segment: _Segment) -> Carry:
        gathered = coefficients.at[segment.owners].get(mode="fill", fill_value=0)
        data = gathered * per_row(segment.values, gathered)
        return visit(carry, bcoo.along_first_axis(data, segment.columns, csr.n_features))

    touching = (coefficients != 0).reshape(batch.size, -1).any(axis=1)
    return _fold(csr, batch, touching, visit_gradient, carry)


def _fold(
    csr: CSR,
    batch: jax.Array,
    wanted: jax.Array | bool,
    visit: Callable[[Carry, _Segment], Carry],
    carry: Carry,
) -> Carry:
    """Visit the non-zeros of the wanted rows, in segments that hold an average batch."""
    average = -(-csr.values.size * batch.size // csr.shape[0])
    width = min(1 << average.bit_length(), _WIDEST_SEGMENT)
    starts = csr.starts[batch]
    lengths = jnp.where(wanted, csr.starts[batch + 1] - starts, 0)
    ends = jnp.cumsum(lengths, dtype=jnp.uint32)
    shifts = starts - (ends - lengths)

    def visit_segment(number: jax.Array, carry: Carry) -> Carry:
        places = number * width + jnp.arange(width, dtype=jnp.uint32)
        owners = jnp.searchsorted(ends, places, side="right", method="scan_unrolled")
        positions = jnp.where(places < ends[-1], places + shifts[owners], csr.values.size)
        columns = csr.columns.at[positions].get(mode="fill", fill_value=csr.n_features)
        return visit(carry, _Segment(owners, columns, csr.values.at[positions].get(mode="fill", fill_value=0)))

    return lax.fori_loop(jnp.uint32(0), (ends[-1] + width - 1) // width, visit_segment, carry)
