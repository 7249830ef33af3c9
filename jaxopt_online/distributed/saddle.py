"""An epoch of descent in the weights and ascent in the slopes `s = -α`, on the terms of the saddle function:

    f_ij = R_j(w_j)/c_j + p_i·(s_i·a_ij·w_j - ℓ*_i(s_i)/r_i)

where `p_i` is row `i`'s share of the sample weights, and `c_j` and `r_i` count non-zeros.
"""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from jaxopt_online.core.pytree import Pytree, static
from jaxopt_online.losses import Loss
from jaxopt_online.penalties.operators import soft_threshold
from jaxopt_online.sharding import SplitMatrix
from jaxopt_online.sharding.grid import WHOLE
from jaxopt_online.sparse import Form, SparseRows, Table, in_best_form
from jaxopt_online.sparse.interface import CSR
from jaxopt_online.sparse.loops import count_up, read
from jaxopt_online.sparse.table import sweep


class Column(NamedTuple):
    """What travels round the ring."""

    weight: jax.Array
    squares: Any
    """AdaGrad's sum of squared gradients; None without it."""
    step_size: jax.Array
    l1: Any
    """Over `c_j`, like `l2`."""
    l2: Any


class Row(NamedTuple):
    """What stays on its device."""

    slope: jax.Array
    squares: Any
    step_size: jax.Array
    label: jax.Array
    origin: Any
    """From which margins and the intercept are measured, if not zero. A far one would swamp every single term."""
    share: jax.Array
    spread: jax.Array
    """`1/r_i`."""
    least: jax.Array
    greatest: jax.Array


def descended(column: Column, pull: jax.Array, count: Any) -> Column:
    """After a step on `count` of its terms, whose `p_i·s_i·a_ij` sum to `pull`."""
    gradient = pull if column.l2 is None else pull + count * column.l2 * column.weight
    squares, step_size = _adapted(column, gradient)
    weight = column.weight - step_size * gradient
    if column.l1 is not None:
        weight = soft_threshold(weight, step_size * (count * column.l1))
    return column._replace(weight=weight, squares=squares)


def ascended(loss: Loss, row: Row, product: jax.Array, count: Any) -> Row:
    """After a step on `count` of its terms, whose `a_ij·w_j` sum to `product`."""
    margin = loss.conjugate_derivative(row.label, row.slope)
    gradient = row.share * (product - count * row.spread * (margin if row.origin is None else margin - row.origin))
    squares, step_size = _adapted(row, gradient)
    return row._replace(slope=jnp.clip(row.slope + step_size * gradient, row.least, row.greatest), squares=squares)


def _adapted(entry: Column | Row, gradient: jax.Array) -> tuple[jax.Array | None, jax.Array]:
    if entry.squares is None:
        return None, entry.step_size
    squares = entry.squares + jnp.square(gradient)
    # XLA would use a reciprocal root, which a CPU refines from an estimate: slower, where each update awaits the last.
    root = jax.lax.optimization_barrier(jnp.sqrt(squares + jnp.finfo(squares.dtype).tiny))
    return squares, entry.step_size / root


class Sweep(Pytree):
    """The paper's method: one term at a time."""

    def on_block(self, X: SplitMatrix, loss: Loss, order: jax.Array, block: jax.Array, *tables: Table) -> Any:
        return sweep(
            X.pieces,
            X.segments(order, block),
            order,
            (tables[0], tables[1]),
            lambda column, row, value: descended(column, row.share * row.slope * value, 1),
            lambda column, row, value: ascended(loss, row, value * column.weight, 1),
        )


class BlockGradient(Pytree):
    """All the terms of a minibatch of rows at once."""

    batch_size: int = static()

    @classmethod
    def of(cls, X: SplitMatrix, batch_size: int | None) -> "BlockGradient":
        """By default `√rows`, or more if moving every weight of a block would cost more than their non-zeros."""
        per_segment = X.values.size / X.shape[0] / X.grid.size
        default = max(math.ceil(X.pieces.n_features / per_segment), math.isqrt(X.height))
        return cls(min(batch_size or default, X.height))

    def on_block(self, X: SplitMatrix, loss: Loss, order: jax.Array, block: jax.Array, *tables: Table) -> Any:
        local, pattern = SparseRows(X.pieces), SparseRows(X.mapped(jnp.ones_like).pieces)
        # The last row is padding, and so may fill the last minibatch.
        size = self.batch_size
        batches = jnp.pad(order, (0, -len(order) % size), constant_values=len(order) - 1).reshape(-1, size)

        def step(form: Form, batch: jax.Array, columns: Table, rows: Table) -> tuple[Table, Table]:
            segments, row = X.segments(batch, block), rows.at(batch)
            pulls = local.combination(form, segments, row.share * row.slope)
            column = descended(columns.entries(), pulls, pattern.combination(form, segments, jnp.ones_like(row.slope)))
            lengths = (X.pieces.starts[segments + 1] - X.pieces.starts[segments]).astype(X.dtype)
            row = jax.vmap(ascended, (None, 0, 0, 0))(loss, row, local.dots(form, segments, column.weight), lengths)
            return columns.with_entries(column), rows.replace(array=rows.array.at[batch].set(Table.of(row).array))

        return in_best_form(
            lambda form: count_up(len(batches), lambda number, both: step(form, read(batches, number), *both), tables)
        )


def epoch(
    method: Sweep | BlockGradient, X: SplitMatrix, loss: Loss, order: jax.Array, columns: Column, rows: Row
) -> tuple[Column, Row]:
    """Every device visits its rows in this `order`, once for each block of weights that comes by."""
    grid = X.grid

    def on_device(piece: CSR, loss: Loss, order: jax.Array, columns: Column, rows: Row) -> tuple[Column, Row]:
        def visit(block: jax.Array, columns: Table, rows: Table) -> Any:
            return method.on_block(X.replace(pieces=piece), loss, order, block, columns, rows)

        of_columns, of_rows = grid.circulate(visit, Table.of(columns), Table.of(rows))
        return of_columns.entries(), of_rows.entries()

    split = grid.split
    run = grid.on_each_device(on_device, (split, WHOLE, WHOLE, split, split), split)
    return run(X.pieces, loss, order, columns, rows)  # type: ignore[no-any-return]
