"""The primitives as nested scalar loops over compressed rows. `interface.Form` says what each one does."""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax

from jaxopt_online.sparse.interface import CSR, Carry, Change, PeriodicEvent, Term
from jaxopt_online.sparse.loops import count_up, handle_due, natively, read, read_run, write, zeros_for

_UNROLL = 4
"""Scalar work goes this many non-zeros at a time, which hides the latency of a sum and the loop's counting."""

NonZeros = list[tuple[jax.Array, jax.Array]]


def row_sums(csr: CSR, batch: jax.Array, term: Term) -> Any:
    sum_row, shapes = _row_summer(csr, term)
    if batch.size == 1:
        return jax.tree.map(lambda total: total[None], sum_row(batch[0]))

    def store(place: jax.Array, sums: Any) -> Any:
        return jax.tree.map(lambda array, total: write(array, place, total), sums, sum_row(read(batch, place)))

    return _each_row(batch.size, store, zeros_for(shapes, batch.size))


def accumulate(csr: CSR, batch: jax.Array, coefficients: jax.Array, array: jax.Array) -> jax.Array:
    def add(array: jax.Array, column: jax.Array, gradient: jax.Array) -> tuple[jax.Array, jax.Array]:
        slots = read(array, column)
        return column, jnp.concatenate([slots[:-1], slots[-1:] + gradient[None]])

    return rewrite(csr, batch, coefficients, array, add)


def add_rows(csr: CSR, batch: jax.Array, coefficients: jax.Array, weights: jax.Array) -> jax.Array:
    return rewrite(csr, batch, coefficients, weights, _added)


def rewrite(
    csr: CSR,
    batch: jax.Array,
    coefficients: jax.Array,
    array: jax.Array,
    change: Change,
    entry: Callable[[jax.Array], jax.Array] = lambda value: value,
) -> jax.Array:
    change = jax.jit(change)  # Traced once, though unrolled.
    column = jax.ShapeDtypeStruct((), jnp.uint32)
    _, contents = jax.eval_shape(change, array, column, coefficients[0])
    unroll = _UNROLL if contents.ndim <= 1 else 1

    def rewrite_row(place: jax.Array | int, array: jax.Array) -> jax.Array:
        coefficient = read(coefficients, place)

        def visit(array: jax.Array, nonzeros: NonZeros) -> jax.Array:
            indices, contents = zip(
                *(change(array, column, coefficient * entry(value)) for column, value in nonzeros), strict=True
            )
            # All reads before any write: no read then waits to learn whether a write was to its address.
            block = lax.optimization_barrier(jnp.stack(contents)) if len(contents) > 1 else contents
            for place, index in enumerate(indices):
                array = _put(array, index, block[place])
            return array

        start, stop = read_run(csr.starts, read(batch, place), 2)
        return fold(csr, start, jnp.where((coefficient != 0).any(), stop, start), visit, array, unroll)

    if batch.size == 1:
        return rewrite_row(0, array)
    return _each_row(batch.size, rewrite_row, array)


def matvec(csr: CSR, weights: jax.Array) -> jax.Array:
    return row_sums(csr, _all_rows(csr), lambda column, value: value * read(weights, column))


def rmatvec(csr: CSR, coefficients: jax.Array) -> jax.Array:
    return add_rows(csr, _all_rows(csr), coefficients, _zero_sums(csr, coefficients))


def column_squares(csr: CSR, coefficients: jax.Array) -> jax.Array:
    return rewrite(csr, _all_rows(csr), coefficients, _zero_sums(csr, coefficients), _added, jnp.square)


def run_rounds(
    run_round: Callable[[Carry, jax.Array], tuple[Carry, Any]],
    carry: Carry,
    count: jax.Array | int,
    capacity: int,
    events: Sequence[PeriodicEvent],
) -> tuple[Carry, Any]:
    run_round = jax.jit(run_round)  # Traced once, for its shapes and for the loop.
    first = jnp.zeros((), jnp.int32)
    outputs = zeros_for(jax.eval_shape(run_round, carry, first)[1], capacity)

    def run_and_store(number: jax.Array, both: tuple[Carry, Any]) -> tuple[Carry, Any]:
        carry, output = run_round(both[0], number)
        return carry, jax.tree.map(lambda array, value: write(array, number.astype(jnp.uint32), value), both[1], output)

    def run_to_next_event(progress: tuple[jax.Array, Carry, Any]) -> tuple[jax.Array, Carry, Any]:
        start, carry, outputs = progress
        length = functools.reduce(jnp.minimum, (event.countdown(carry) for event in events), count - start)
        stop = start + jnp.maximum(length, 1).astype(jnp.int32)
        carry, outputs = natively(lambda both: lax.fori_loop(start, stop, run_and_store, both), (carry, outputs))
        return stop, handle_due(events, carry), outputs

    return lax.while_loop(lambda progress: progress[0] < count, run_to_next_event, (first, carry, outputs))[1:]


def _added(array: jax.Array, column: jax.Array, term: jax.Array) -> tuple[jax.Array, jax.Array]:
    return column, read(array, column) + term


def _zero_sums(csr: CSR, coefficients: jax.Array) -> jax.Array:
    return jnp.zeros((csr.n_features, *coefficients.shape[1:]), coefficients.dtype)


def _all_rows(csr: CSR) -> jax.Array:
    return jnp.arange(csr.shape[0], dtype=jnp.uint32)


def _each_row(count: int, body: Callable[[jax.Array, Carry], Carry], carry: Carry) -> Carry:
    return natively(lambda carry: count_up(count, body, carry), carry)


def _row_summer(csr: CSR, term: Term) -> tuple[Callable[[jax.Array], Any], Any]:
    """A function from a row to its sum, and the shapes of that sum."""
    term = jax.jit(term)  # Traced once, though unrolled.
    shapes = jax.eval_shape(term, *(jax.ShapeDtypeStruct((), each.dtype) for each in (csr.columns, csr.values)))
    unroll = 1 if any(leaf.ndim for leaf in jax.tree.leaves(shapes)) else _UNROLL

    def visit(total: Any, nonzeros: NonZeros) -> Any:
        terms = [term(column, value) for column, value in nonzeros]
        return jax.tree.map(lambda total, *parts: total + _pairwise_sum(parts), total, *terms)

    def sum_row(row: jax.Array) -> Any:
        start, stop = read_run(csr.starts, row, 2)
        return fold(csr, start, stop, visit, zeros_for(shapes), unroll)

    return sum_row, shapes


def fold(
    csr: CSR,
    start: jax.Array,
    stop: jax.Array,
    visit: Callable[[Carry, NonZeros], Carry],
    carry: Carry,
    unroll: int,
) -> Carry:
    """Visit the non-zeros from `start` to `stop`: `unroll` at a time, and then the rest singly."""

    def sweep(width: int, progress: tuple[jax.Array, Carry]) -> tuple[jax.Array, Carry]:
        def advance(progress: tuple[jax.Array, Carry]) -> tuple[jax.Array, Carry]:
            position, carry = progress
            columns, values = read_run(csr.columns, position, width), read_run(csr.values, position, width)
            return position + width, visit(carry, [(columns[i], values[i]) for i in range(width)])

        return lax.while_loop(lambda progress: progress[0] + width <= stop, advance, progress)

    progress = (start, carry)
    if 1 < unroll <= csr.values.size:
        progress = sweep(unroll, progress)
    return sweep(1, progress)[1]


def _pairwise_sum(parts: Sequence[jax.Array]) -> jax.Array:
    half = len(parts) // 2
    return _pairwise_sum(parts[:half]) + _pairwise_sum(parts[half:]) if half else parts[0]


def _put(array: jax.Array, index: jax.Array, contents: jax.Array) -> jax.Array:
    if not index.ndim:
        return write(array, index, contents)

    def put_one(place: jax.Array, array: jax.Array) -> jax.Array:
        return write(array, read(index, place), read(contents, place))

    return lax.fori_loop(0, jnp.sum(index < len(array), dtype=jnp.int32), put_one, array)
