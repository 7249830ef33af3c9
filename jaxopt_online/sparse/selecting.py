"""Work on the few columns that matter, by scalar loops."""

import jax
import jax.numpy as jnp
from jax import lax

from jaxopt_online.sparse import cpu_form
from jaxopt_online.sparse.interface import CSR
from jaxopt_online.sparse.loops import count_up, read, read_run, when, write
from jaxopt_online.sparse.native import natively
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

    def consider(row: jax.Array, found: tuple[jax.Array, ...]) -> tuple[jax.Array, ...]:
        def compute(found: tuple[jax.Array, ...]) -> tuple[jax.Array, ...]:
            products, leader, lead = found
            product = rows.sum_along(cpu_form, row, jnp.multiply, vector)
            pull = abs(product) if either_sign else -product
            is_ahead = (pull > lead) | (pull != pull)
            return write(products, row, product), jnp.where(is_ahead, row, leader), jnp.where(is_ahead, pull, lead)

        is_hopeless = scale * read(sizes, row) < jnp.maximum(found[2], least)
        return when(~is_hopeless | (read(weights, row) != 0), compute, found)

    nothing = (jnp.zeros_like(sizes), jnp.uint32(0), jnp.full((), -jnp.inf, sizes.dtype))
    products, leader, _ = natively(lambda nothing: count_up(len(sizes), consider, nothing), nothing)
    return products, leader
