"""Choosing columns, and a product that skips rows, by scalar loops."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from jaxopt_online.sparse import cpu_form
from jaxopt_online.sparse.interface import CSR
from jaxopt_online.sparse.loops import count_up, natively, read, read_run, write
from jaxopt_online.sparse.rows import DenseRows, Rows, SparseRows


def select_columns(matrix: Rows, features: jax.Array) -> Rows:
    """`matrix[:, features]`, for features that all differ."""
    if isinstance(matrix, DenseRows):
        return DenseRows(matrix.matrix[:, features])
    assert isinstance(matrix, SparseRows)
    csr, width = matrix.csr, len(features)
    new_columns = jnp.full(csr.n_features, width, jnp.uint16).at[features].set(jnp.arange(width, dtype=jnp.uint16))

    def copy_row(row: jax.Array, kept: CSR) -> CSR:
        def copy(position: jax.Array, filled: tuple[jax.Array, ...]) -> tuple[jax.Array, ...]:
            end, columns, values = filled  # Every entry is written, and the next overwrites one that is not wanted.
            column = read(new_columns, read(csr.columns, position)).astype(columns.dtype)
            columns, values = write(columns, end, column), write(values, end, read(csr.values, position))
            return end + (column < width).astype(end.dtype), columns, values

        start, stop = read_run(csr.starts, row, 2)
        end, columns, values = lax.fori_loop(start, stop, copy, (read(kept.starts, row), kept.columns, kept.values))
        return CSR(write(kept.starts, row + 1, end), columns, values, width)

    empty = CSR(jnp.zeros_like(csr.starts), jnp.zeros_like(csr.columns), jnp.zeros_like(csr.values), width)
    return SparseRows(natively(lambda empty: count_up(csr.shape[0], copy_row, empty), empty))


class _Argmax(NamedTuple):
    products: jax.Array
    best_row: jax.Array
    best_score: jax.Array
    next_row: jax.Array


def screened_matvec(
    rows: Rows,
    vector: jax.Array,
    magnitudes: jax.Array,
    scale: jax.Array,
    weights: jax.Array,
    least: jax.Array,
    *,
    either_sign: bool,
) -> tuple[jax.Array, jax.Array]:
    """`rows @ vector`, and its best entry: the lowest or, with `either_sign`, the largest in size.

    An entry that cannot be the best is left at zero, unless it has a weight. `scale·magnitudes` bounds the entries,
    and the best is known to be at least `least` from zero, if that is positive.
    """
    last = len(magnitudes) - 1

    def compute_next(found: _Argmax) -> _Argmax:
        def can_skip(row: jax.Array) -> jax.Array:
            return (scale * read(magnitudes, row) < to_beat) & (read(weights, row) == 0) & (row < last)

        to_beat = jnp.maximum(found.best_score, least)
        row = lax.while_loop(can_skip, lambda row: row + 1, found.next_row)
        product = rows.sum_along(cpu_form, row, jnp.multiply, vector)
        score = abs(product) if either_sign else -product
        is_best = (score > found.best_score) | jnp.isnan(score)
        best = jnp.where(is_best, row, found.best_row), jnp.where(is_best, score, found.best_score)
        return _Argmax(write(found.products, row, product), *best, row + 1)

    first = _Argmax(jnp.zeros_like(magnitudes), jnp.uint32(0), jnp.full((), -jnp.inf, magnitudes.dtype), jnp.uint32(0))
    found = natively(lambda first: lax.while_loop(lambda found: found.next_row <= last, compute_next, first), first)
    return found.products, found.best_row
