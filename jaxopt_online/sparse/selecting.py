"""Work on the few columns that matter, by scalar loops."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from jaxopt_online.sparse import cpu_form
from jaxopt_online.sparse.interface import CSR
from jaxopt_online.sparse.loops import count_up, natively, read, read_run, write
from jaxopt_online.sparse.rows import DenseRows, Rows, SparseRows


def restricted(matrix: Rows, features: jax.Array) -> Rows:
    """`matrix[:, features]`, for features that all differ."""
    if isinstance(matrix, DenseRows):
        return DenseRows(matrix.matrix[:, features])
    assert isinstance(matrix, SparseRows)
    csr, width = matrix.csr, len(features)
    places = jnp.full(csr.n_features, width, jnp.uint16).at[features].set(jnp.arange(width, dtype=jnp.uint16))

    def copy_row(row: jax.Array, kept: CSR) -> CSR:
        def copy(position: jax.Array, filled: tuple[jax.Array, ...]) -> tuple[jax.Array, ...]:
            end, columns, values = filled  # Every entry is written, and the next overwrites one that is not wanted.
            place = read(places, read(csr.columns, position)).astype(columns.dtype)
            columns, values = write(columns, end, place), write(values, end, read(csr.values, position))
            return end + (place < width).astype(end.dtype), columns, values

        start, stop = read_run(csr.starts, row, 2)
        end, columns, values = lax.fori_loop(start, stop, copy, (read(kept.starts, row), kept.columns, kept.values))
        return CSR(write(kept.starts, row + 1, end), columns, values, width)

    empty = CSR(jnp.zeros_like(csr.starts), jnp.zeros_like(csr.columns), jnp.zeros_like(csr.values), width)
    return SparseRows(natively(lambda empty: count_up(csr.shape[0], copy_row, empty), empty))


class _Argmax(NamedTuple):
    products: jax.Array
    leader: jax.Array
    lead: jax.Array
    next: jax.Array


def leading_products(
    rows: Rows,
    vector: jax.Array,
    sizes: jax.Array,
    scale: jax.Array,
    weights: jax.Array,
    least: jax.Array,
    *,
    either_sign: bool,
) -> tuple[jax.Array, jax.Array]:
    """`rows @ vector`, and where it is lowest or, with `either_sign`, largest in size.

    An entry that cannot lead is left at zero, unless it has a weight. `scale·sizes` bounds the entries, and the
    leader is known to be at least `least` from zero, if that is positive.
    """

    last = len(sizes) - 1

    def compute_next(found: _Argmax) -> _Argmax:
        def is_hopeless(row: jax.Array) -> jax.Array:
            return (scale * read(sizes, row) < to_beat) & (read(weights, row) == 0) & (row < last)

        to_beat = jnp.maximum(found.lead, least)
        row = lax.while_loop(is_hopeless, lambda row: row + 1, found.next)
        product = rows.sum_along(cpu_form, row, jnp.multiply, vector)
        score = abs(product) if either_sign else -product
        is_ahead = (score > found.lead) | jnp.isnan(score)
        leader, lead = jnp.where(is_ahead, row, found.leader), jnp.where(is_ahead, score, found.lead)
        return _Argmax(write(found.products, row, product), leader, lead, row + 1)

    nothing = _Argmax(jnp.zeros_like(sizes), jnp.uint32(0), jnp.full((), -jnp.inf, sizes.dtype), jnp.uint32(0))
    found = natively(lambda nothing: lax.while_loop(lambda found: found.next <= last, compute_next, nothing), nothing)
    return found.products, found.leader
