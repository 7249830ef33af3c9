"""A sparse matrix that is split over devices, and its products."""

from collections.abc import Callable
from typing import Any, Self

import jax
import jax.numpy as jnp

from jaxopt_online.core.pytree import static
from jaxopt_online.core.random import shuffled
from jaxopt_online.core.trees import per_row
from jaxopt_online.sharding.grid import Grid
from jaxopt_online.sparse import Matrix, SparseRows, in_best_form
from jaxopt_online.sparse.interface import CSR


class SplitMatrix(Matrix):
    """Rows and columns are in the order of their parts, and parts are padded alike with empty ones."""

    pieces: CSR
    """The devices' local matrices, end to end. Each numbers its columns from the start of their part. Under "blocks",
    its row `i·p + b` is the segment that row `i` has in block `b`."""
    grid: Grid = static()
    intercept_column: int | None = static(default=None)
    """A column of ones that is stored for the intercept's sake. Products leave it out."""

    @property
    def shape(self) -> tuple[int, int]:
        return self.grid.row_parts * self.local_rows, self.grid.column_parts * self.pieces.n_features

    @property
    def local_rows(self) -> int:
        """The rows on one device."""
        return (self.pieces.starts.shape[-1] // self.grid.size - 1) // self.grid.blocks_per_device

    @property
    def values(self) -> jax.Array:
        return self.pieces.values

    def segments(self, rows: jax.Array, block: jax.Array) -> jax.Array:
        """The rows of a local matrix that hold what a device's `rows` have in `block`."""
        return rows * self.grid.blocks_per_device + block

    def row_order(self, seed: jax.Array, shuffle: bool) -> jax.Array:
        """In which each device takes its rows during one epoch."""
        return shuffled(seed, self.local_rows) if shuffle else jnp.arange(self.local_rows, dtype=jnp.uint32)

    def matvec(self, weights: jax.Array) -> jax.Array:
        return _matvec(self, weights)

    def rmatvec(self, coefficients: jax.Array) -> jax.Array:
        return _rmatvec(self, coefficients)

    def squared_norms(self) -> jax.Array:
        return self.squared().matvec(jnp.ones(self.shape[1], self.dtype))

    def squared(self) -> Self:
        return self.mapped(jnp.square)

    def mapped(self, function: Callable[[jax.Array], jax.Array]) -> Self:
        """With `function` applied to the stored values."""
        return self.replace(pieces=self.pieces.replace(values=function(self.values)))

    def whole_rows(self) -> CSR:
        """The local matrices with each row in one run, and with the columns numbered across all blocks."""
        blocks, width = self.grid.blocks_per_device, self.pieces.n_features
        if blocks == 1:
            return self.pieces

        def on_device(local: CSR) -> CSR:
            segments = jnp.cumsum(jnp.zeros_like(local.columns).at[local.starts[1:]].add(1, mode="drop"))
            return CSR(local.starts[::blocks], local.columns + segments % blocks * width, local.values, blocks * width)

        whole: CSR = self.grid.on_each_device(on_device, self.grid.split, self.grid.split)(self.pieces)
        return whole

    def with_ones(self) -> Self:
        """With the intercept's column as one like any other."""
        return self.replace(intercept_column=None)

    def with_intercept(self, value: Any, by_column: jax.Array) -> jax.Array:
        """`by_column`, with `value` in the intercept's column if there is one. Indexing would gather the array."""
        if self.intercept_column is None:
            return by_column
        is_intercept = per_row(jnp.arange(self.shape[1]) == self.intercept_column, by_column) != 0
        return jnp.where(is_intercept, jnp.asarray(value, by_column.dtype)[None], by_column)

    def split_intercept(self, by_column: jax.Array) -> tuple[jax.Array, jax.Array]:
        """The weights and the intercept that `with_intercept` joined."""
        weights = self.with_intercept(0, by_column)
        return weights, jnp.sum(by_column - weights, axis=0)


@jax.custom_vjp  # Reverse mode cannot go through loops of unknown length.
@jax.jit
def _matvec(X: SplitMatrix, weights: jax.Array) -> jax.Array:
    grid = X.grid

    def on_device(local: CSR, weights: jax.Array) -> jax.Array:
        rows = SparseRows(local)
        if grid.by != "blocks":
            return rows.matvec(weights) if grid.by == "rows" else grid.total(rows.matvec(weights))

        def visit(block: jax.Array, weights: jax.Array, sums: jax.Array) -> tuple[jax.Array, jax.Array]:
            segments = X.segments(jnp.arange(X.local_rows, dtype=jnp.uint32), block)
            return weights, sums + in_best_form(lambda form: rows.dots(form, segments, weights))

        return grid.rotate_blocks(visit, weights, jnp.zeros((X.local_rows, *weights.shape[1:]), X.dtype))[1]

    run = grid.on_each_device(on_device, (grid.split, grid.columns), grid.rows)
    return run(X.pieces, X.with_intercept(0, weights))


@jax.jit
def _rmatvec(X: SplitMatrix, coefficients: jax.Array) -> jax.Array:
    grid = X.grid

    def on_device(local: CSR, coefficients: jax.Array) -> jax.Array:
        rows = SparseRows(local)
        if grid.by != "blocks":
            return grid.total(rows.rmatvec(coefficients)) if grid.by == "rows" else rows.rmatvec(coefficients)

        def visit(block: jax.Array, sums: jax.Array, _: None) -> tuple[jax.Array, None]:
            segments = X.segments(jnp.arange(X.local_rows, dtype=jnp.uint32), block)
            return in_best_form(lambda form: rows.added(form, segments, coefficients, sums)), None

        return grid.rotate_blocks(visit, jnp.zeros((local.n_features, *coefficients.shape[1:]), X.dtype), None)[0]

    run = grid.on_each_device(on_device, (grid.split, grid.rows), grid.columns)
    return X.with_intercept(0, run(X.pieces, coefficients))


_matvec.defvjp(lambda X, weights: (_matvec(X, weights), X), lambda X, cotangent: (None, _rmatvec(X, cotangent)))
