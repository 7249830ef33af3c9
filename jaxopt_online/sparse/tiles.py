"""The centred columns of a dense matrix, or some of them, in tiles that fit a cache; and their products.

How many tiles are in use bounds loops and changes no shape, so nothing is compiled again as a working set grows.
"""

import abc
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from jaxopt_online.core.numerics import matmul, ratio, rounding_allowance, transposed_matmul
from jaxopt_online.core.pytree import Pytree, static
from jaxopt_online.core.trees import per_row
from jaxopt_online.sparse.loops import RowBlocks, count_up, natively, read, read_run, take, write_run
from jaxopt_online.sparse.rows import DenseRows

TILE = 128
"""Columns that go together: the fewest at which a matrix product runs near its peak."""
_STRIP_ENTRIES = 2**12
"""They fit the first cache, so that a product with a vector reads memory once, although XLA copies every slice."""
_ROUNDINGS = 32


class Moments(NamedTuple):
    """Of each column, with the rows weighted."""

    means: jax.Array
    """Zero if the columns are not centred."""
    norms: jax.Array
    """The root mean square about the mean. Zero for a column that is constant but for rounding."""

    @classmethod
    def of(cls, X: DenseRows, row_weights: jax.Array, *, is_centred: bool) -> "Moments":
        means = X.rmatvec(row_weights) if is_centred else jnp.zeros(X.shape[1], X.dtype)
        norms = jnp.sqrt(X.column_squares(row_weights, means))
        return cls(means, jnp.where(norms > _ROUNDINGS * jnp.finfo(norms.dtype).eps * abs(means), norms, 0))


class Tiles(Pytree, abc.ABC):
    """Columns beyond the tiles in use count as zero, and so do rows of weight zero.

    The tiles hold columns of norm one, in `tile_type`. Arguments and results are in the data's own units and type.
    """

    moments: Moments
    is_weighted: jax.Array
    """For each row."""
    n_tiles: jax.Array | int
    width: int = static()
    """Of a tile."""
    tile_type: Any = static()

    @abc.abstractmethod
    def tile(self, tile: jax.Array, block: jax.Array) -> jax.Array:
        """`width` columns of a block of rows."""

    @abc.abstractmethod
    def entries(self, rows: jax.Array, columns: jax.Array) -> jax.Array:
        """Of these columns in these rows, which have weight. The columns are along the first axis."""

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.is_weighted), len(self.moments.norms)

    @property
    def dtype(self) -> Any:
        return self.moments.norms.dtype

    @property
    def size(self) -> jax.Array:
        """The columns in use."""
        return jnp.asarray(self.n_tiles * self.width, jnp.int32)

    @property
    def blocks(self) -> RowBlocks:
        return RowBlocks.of(self.shape[0], self.width)

    def matvec(self, weights: jax.Array) -> jax.Array:
        scaled, unit = self._narrowed(per_row(self.moments.norms, weights) * weights)
        return unit * self._product(scaled)

    def rmatvec(self, coefficients: jax.Array, power: int = 1) -> jax.Array:
        """With every entry of the matrix raised to `power`."""
        narrow, unit = self._narrowed(coefficients)
        total = self._transposed_product(narrow, power)
        return per_row(unit * self.moments.norms**power, total) * total

    def gram(self, curvatures: jax.Array, offsets: jax.Array, space: jax.Array) -> jax.Array:
        """`Z.T @ diag(curvatures) @ Z - outer(offsets, offsets)` for the columns `Z` of norm one, written over `space`.

        It is symmetric, so each pair of tiles is multiplied once.
        """
        (curvatures, offsets), width = (each.astype(space.dtype) for each in (curvatures, offsets)), self.width

        def fill(first: jax.Array, second: jax.Array, gram: jax.Array) -> jax.Array:
            def add(block: jax.Array, total: jax.Array) -> jax.Array:
                weighted = self.blocks.read(curvatures, block)[:, None] * self.tile(first, block)
                return total + transposed_matmul(self.tile(second, block), weighted)

            part = lax.fori_loop(jnp.int32(0), self._n_blocks(), add, jnp.zeros((width, width), gram.dtype))
            part += jnp.where((first == second) & jnp.eye(width, dtype=bool), rounding_allowance(part), 0)
            part -= jnp.outer(read_run(offsets, second * width, width), read_run(offsets, first * width, width))
            gram = lax.dynamic_update_slice(gram, part, (second * width, first * width))
            return (
                gram if len(gram) == width else lax.dynamic_update_slice(gram, part.T, (first * width, second * width))
            )

        def fill_row(first: jax.Array, gram: jax.Array) -> jax.Array:
            return lax.fori_loop(jnp.int32(0), first + 1, lambda second, gram: fill(first, second, gram), gram)

        zero = jnp.int32(0)
        return fill(zero, zero, space) if len(space) == width else lax.fori_loop(zero, self.n_tiles, fill_row, space)

    def _product(self, weights: jax.Array) -> jax.Array:
        def add(tile: jax.Array, block: jax.Array, total: jax.Array) -> jax.Array:
            part = self._times(self.tile(tile, block), read_run(weights, tile * self.width, self.width))
            return _added(total, self.blocks.start(block), part)

        return self._fold(add, jnp.zeros((self.shape[0], *weights.shape[1:]), self.dtype))

    def _times(self, tile: jax.Array, weights: jax.Array) -> jax.Array:
        return matmul(tile, weights)

    def _transposed_product(self, coefficients: jax.Array, power: int) -> jax.Array:
        def add(tile: jax.Array, block: jax.Array, total: jax.Array) -> jax.Array:
            part = transposed_matmul(self.tile(tile, block) ** power, self.blocks.read(coefficients, block))
            return _added(total, tile * self.width, part)

        return self._fold(add, jnp.zeros((self.shape[1], *coefficients.shape[1:]), self.dtype))

    def _standardised(self, columns: jax.Array, tile: jax.Array, block: jax.Array) -> jax.Array:
        means, norms = (read_run(each, tile * self.width, self.width)[None] for each in self.moments)
        counts = self.blocks.is_own(block) & self.blocks.read(self.is_weighted, block)
        return jnp.where(counts[:, None], (columns - means) * ratio(1, norms), 0).astype(self.tile_type)

    def _narrowed(self, values: jax.Array) -> tuple[jax.Array, jax.Array | int]:
        """In the tiles' type, and in a unit that keeps them within its range."""
        if values.dtype == self.tile_type:
            return values, 1
        unit = abs(values).max()
        return (values * ratio(1, unit)).astype(self.tile_type), unit

    def _n_blocks(self) -> jax.Array:
        """Up to the last row that has any weight, so that padding costs nothing."""
        last = jnp.max(jnp.where(self.is_weighted, jnp.arange(self.shape[0], dtype=jnp.int32), 0))
        return last // self.blocks.length + 1

    def _fold(self, visit: Callable[..., jax.Array], array: jax.Array) -> jax.Array:
        """`array = visit(tile, block, array)`, for one block of rows after another."""
        n_tiles = jnp.asarray(self.n_tiles, jnp.int32)

        def visit_place(place: jax.Array, array: jax.Array) -> jax.Array:
            return visit(lax.rem(place, n_tiles), lax.div(place, n_tiles), array)

        return lax.fori_loop(jnp.int32(0), n_tiles * self._n_blocks(), visit_place, array)


class AllColumns(Tiles):
    """One tile as wide as the matrix, whose blocks are made as they are needed. It takes no memory."""

    matrix: jax.Array
    rows: jax.Array | None = None
    """Those of the matrix that its own rows stand for, if not the same."""

    @classmethod
    def of(cls, X: DenseRows, moments: Moments, row_weights: jax.Array, tile_type: Any) -> "AllColumns":
        return cls(moments, row_weights > 0, 1, X.shape[1], tile_type, X.matrix)

    def tile(self, tile: jax.Array, block: jax.Array) -> jax.Array:
        if self.rows is None:
            return self._standardised(self.blocks.read(self.matrix, block), tile, block)
        return self._standardised(take(self.matrix, self.blocks.read(self.rows, block)), tile, block)

    def on_rows(self, rows: jax.Array, count: jax.Array) -> "AllColumns":
        """The first `count` of `rows`, followed by rows of weight zero."""
        return self.replace(rows=rows, is_weighted=jnp.arange(len(rows), dtype=count.dtype) < count)

    def squared_norms(self) -> jax.Array:
        """Of every row, with the columns at norm one."""

        def add(tile: jax.Array, block: jax.Array, total: jax.Array) -> jax.Array:
            squares = jnp.square(self.tile(tile, block))
            return _added(total, self.blocks.start(block), matmul(squares, jnp.ones_like(squares[0])))

        return self._fold(add, jnp.zeros(self.shape[0], self.dtype))

    def entries(self, rows: jax.Array, columns: jax.Array) -> jax.Array:
        means, norms = (take(each, columns)[:, None] for each in self.moments)
        return ((take(take(self.matrix, rows).T, columns) - means) * ratio(1, norms)).astype(self.tile_type)


class CopiedColumns(Tiles):
    tiles: Any
    """By block of rows, by column and by row."""

    @staticmethod
    def space(n_rows: int, n_columns: int, tile_type: Any) -> jax.Array:
        blocks = RowBlocks.of(n_rows, TILE)
        return jnp.zeros((blocks.count, TILE * -(-n_columns // TILE), blocks.length), tile_type)

    @classmethod
    def of(
        cls, X: DenseRows, moments: Moments, row_weights: jax.Array, features: jax.Array, space: jax.Array
    ) -> "CopiedColumns":
        """Written over `space`. There are as many `features` as it has room for, padded with positions out of range."""
        n_tiles = jnp.maximum(-(-jnp.sum(features < X.shape[1], dtype=jnp.int32) // TILE), 1)
        moments = Moments(*(each.at[features].get(mode="fill", fill_value=0) for each in moments))
        blank = cls(moments, row_weights > 0, n_tiles, TILE, space.dtype, None)

        def copy(tile: jax.Array, block: jax.Array, tiles: jax.Array) -> jax.Array:
            part = blank._standardised(_columns(blank.blocks.read(X.matrix, block), features, tile), tile, block)
            return lax.dynamic_update_slice(tiles, part.T[None], (block, tile * TILE, 0 * tile))

        return blank.replace(tiles=blank._fold(copy, space))

    def tile(self, tile: jax.Array, block: jax.Array) -> jax.Array:
        return self.strip(block, tile * TILE, TILE).T

    def entries(self, rows: jax.Array, columns: jax.Array) -> jax.Array:
        blocks = rows.astype(jnp.int32) // self.blocks.length
        within = rows.astype(jnp.int32) - self.blocks.start(blocks)
        return self.tiles.at[blocks[None], columns.astype(jnp.int32)[:, None], within[None]].get(mode="clip")

    def strip(self, block: jax.Array, start: jax.Array, width: int) -> jax.Array:
        """`width` columns of a block of rows, transposed."""
        corner, shape = (block, start, jnp.zeros_like(start)), (1, width, self.blocks.length)
        return lax.dynamic_slice(self.tiles, corner, shape, allow_negative_indices=False)[0]

    def in_blocks(self, values: jax.Array) -> jax.Array:
        """A vector over the rows, with an axis for their blocks. A row that two blocks share is zero in the second."""
        last = (self.blocks.count - 1) * self.blocks.length
        overlap = jnp.zeros(last + self.blocks.length - len(values), values.dtype)
        return jnp.concatenate([values[:last], overlap, values[last:]]).reshape(self.blocks.count, -1)

    def diagonal_block(self, curvatures: jax.Array, start: jax.Array, width: int) -> jax.Array:
        """Of the Gram matrix, for `curvatures` in blocks."""

        def add(block: jax.Array, total: jax.Array) -> jax.Array:
            strip = self.strip(block, start, width)
            return total + matmul(strip * read(curvatures, block)[None], strip.T)

        return count_up(self.blocks.count, add, jnp.zeros((width, width), self.tile_type))

    def _product(self, weights: jax.Array) -> jax.Array:
        if weights.ndim > 1:
            return super()._product(weights)

        def add(block: jax.Array, start: jax.Array, strip: jax.Array, total: jax.Array) -> jax.Array:
            return _added(total, self.blocks.start(block), matmul(read_run(weights, start, len(strip)), strip))

        return self._fold_strips(add, jnp.zeros(self.shape[0], self.dtype))

    def _times(self, tile: jax.Array, weights: jax.Array) -> jax.Array:
        return transposed_matmul(tile.T, weights)  # That is how it is stored.

    def _transposed_product(self, coefficients: jax.Array, power: int) -> jax.Array:
        if coefficients.ndim > 1 or power > 1:
            return super()._transposed_product(coefficients, power)

        def add(block: jax.Array, start: jax.Array, strip: jax.Array, total: jax.Array) -> jax.Array:
            return _added(total, start, matmul(strip, self.blocks.read(coefficients, block)))

        return self._fold_strips(add, jnp.zeros(self.shape[1], self.dtype))

    def _fold_strips(self, visit: Callable[..., jax.Array], array: jax.Array) -> jax.Array:
        """`array = visit(block, start, strip, array)`, as one native function."""
        width, n_blocks = min(1 << (_STRIP_ENTRIES // self.blocks.length).bit_length() - 1, TILE), self._n_blocks()
        n_strips = self.size // width

        def visit_place(place: jax.Array, array: jax.Array) -> jax.Array:
            block, start = lax.div(place, n_strips), width * lax.rem(place, n_strips)
            return visit(block, start, self.strip(block, start, width), array)

        return natively(
            lambda array: lax.fori_loop(jnp.int32(0), n_blocks * n_strips, visit_place, array), array, multiplies=True
        )

    def exact_matvec(self, X: DenseRows, features: jax.Array, weights: jax.Array) -> jax.Array:
        """`X[:, features] @ weights` over the tiles in use, from the matrix itself and so in full precision."""

        def add(tile: jax.Array, block: jax.Array, total: jax.Array) -> jax.Array:
            columns = _columns(self.blocks.read(X.matrix, block), features, tile)
            part = matmul(columns, read_run(weights, tile * TILE, TILE))
            return _added(total, self.blocks.start(block), jnp.where(self.blocks.is_own(block)[:, None], part, 0))

        return self._fold(add, jnp.zeros((self.shape[0], weights.shape[1]), weights.dtype))


def _columns(rows: jax.Array, features: jax.Array, tile: jax.Array) -> jax.Array:
    return rows.at[:, read_run(features, tile * TILE, TILE)].get(mode="clip")


def _added(total: jax.Array, start: jax.Array, part: jax.Array) -> jax.Array:
    return write_run(total, start, read_run(total, start, len(part)) + part)
