"""The Gram matrix of single weights, for several classes on dense columns.

Under L1 a feature in use has a weight for few classes, and a row that is classified with confidence has next to no
curvature. So the Hessian of the weights that can move, from the rows that matter, may cost less than FISTA's products.
"""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from jaxopt_online.core.numerics import matmul, ratio, rounding_allowance, sum_over_classes
from jaxopt_online.finite_sum.newton.coordinate_descent import may_move
from jaxopt_online.finite_sum.newton.gram import GramModel
from jaxopt_online.finite_sum.newton.model import Hessians, LossExpansion, inverse_of_sum, sampling_factors
from jaxopt_online.penalties import Coupling, Penalty
from jaxopt_online.penalties.norms import on_weights
from jaxopt_online.penalties.separable import is_ridge
from jaxopt_online.problems import LinearProblem
from jaxopt_online.sparse.loops import read_run, take, write_run
from jaxopt_online.sparse.rearranging import positions_of
from jaxopt_online.sparse.tiles import TILE, Tiles

_CHEAP_PRODUCT = 2**22
"""In multiplications. All that FISTA would spend on so small a problem is less than this matrix takes to compile."""
_MOST_TILES = 33
_SURE_ROW = 0.5
"""A row is surely in the sample if it has this fraction of the mean curvature."""
_BLOCK_ROWS = 512


def room_for_classes(problem: LinearProblem) -> int:
    """The size of the largest such matrix, which is no larger than the data; zero if the problem has no use for one."""
    n_weights, penalty = math.prod(problem.weights_shape), problem.penalty
    is_of_use = problem.loss.couples_margins and penalty.coupling is Coupling.NONE and not is_ridge(penalty)
    if not is_of_use or problem.n_rows * n_weights <= _CHEAP_PRODUCT:
        return 0
    return TILE * min(-(-n_weights // TILE), math.isqrt(math.prod(problem.X.shape)) // TILE, _MOST_TILES)


class Selection(NamedTuple):
    """Of single weights, class after class, and of rows."""

    places: jax.Array
    n_weights: jax.Array
    factors: jax.Array
    """For each row, that of its curvature. It is zero outside the sample."""

    @classmethod
    def of(
        cls, problem: LinearProblem, hessians: Hessians, weights: jax.Array, gradient: jax.Array, seed: jax.Array
    ) -> "Selection":
        count = problem.X.is_weighted.sum(dtype=weights.dtype) / _SURE_ROW
        factors = sampling_factors(sum_over_classes(hessians.own()), count, seed)
        return cls(*positions_of(may_move(problem.penalty, weights, gradient).T.ravel()), factors)

    def n_tiles(self) -> jax.Array:
        return (self.n_weights.astype(jnp.int32) + TILE - 1) // TILE

    def multiplications(self) -> jax.Array:
        """For each pair of tiles a product, and another for those that share a class."""
        n_tiles = self.n_tiles().astype(self.factors.dtype)
        return TILE**2 * n_tiles * (n_tiles / 2 + 3) * jnp.sum(self.factors > 0, dtype=n_tiles.dtype)

    def minimum(
        self,
        problem: LinearProblem,
        expansion: LossExpansion,
        gradient: jax.Array,
        weights: jax.Array,
        space: jax.Array,
        one_pass: jax.Array,
        rng: jax.Array,
    ) -> tuple[jax.Array, jax.Array, jax.Array]:
        """As `GramModel.minimum`; and the matrix, which is written over `space`."""
        X: Any = problem.X
        is_used = jnp.arange(len(space), dtype=jnp.uint32) < self.n_weights
        places = self.places.at[jnp.arange(len(space))].get(mode="clip")
        labels, features = divmod(jnp.where(is_used, places, weights.size - 1), jnp.uint32(len(weights)))
        squares = X.rmatvec(expansion.hessians.own(), power=2)
        norms, slopes, start, squares = (
            jnp.where(is_used, each, 0)
            for each in (X.moments.norms[features], *(each[features, labels] for each in (gradient, weights, squares)))
        )
        gram = self._gram(X, expansion, features, labels, ratio(squares, norms * norms), space)
        penalty: Penalty = on_weights(problem.penalty, features, labels)
        found, passes = GramModel(slopes, gram, norms, self.n_tiles(), TILE).minimum(penalty, start, one_pass, rng)
        return weights.at[jnp.where(is_used, features, len(weights)), labels].set(found, mode="drop"), passes, gram

    def _gram(
        self,
        X: Tiles,
        expansion: LossExpansion,
        features: jax.Array,
        labels: jax.Array,
        diagonal: jax.Array,
        space: jax.Array,
    ) -> jax.Array:
        """With the intercept minimised out. `diagonal` is that of all rows, for a column that the sample misses."""
        (on_diagonal, rank_one), factors = expansion.hessians, self.factors[:, None]
        assert rank_one is not None
        hessians = Hessians(factors * on_diagonal, jnp.sqrt(factors) * rank_one)
        (rows, n_rows), n_tiles, zero = positions_of(self.factors > 0), self.n_tiles(), jnp.int32(0)
        classes, dtype = jnp.arange(rank_one.shape[1], dtype=labels.dtype), space.dtype

        def of_tile(array: jax.Array, tile: jax.Array) -> jax.Array:
            return read_run(array, tile * TILE, TILE)

        def square(gram: jax.Array, first: jax.Array, second: jax.Array) -> jax.Array:
            return lax.dynamic_slice(gram, (first * TILE, second * TILE), (TILE, TILE))

        def put(gram: jax.Array, first: jax.Array, second: jax.Array, part: jax.Array) -> jax.Array:
            return lax.dynamic_update_slice(gram, part, (first * TILE, second * TILE))

        def add_block(block: jax.Array, sums: tuple[jax.Array, ...]) -> tuple[jax.Array, ...]:
            places = block * _BLOCK_ROWS + jnp.arange(_BLOCK_ROWS, dtype=jnp.int32)
            chosen, counts = take(rows, places), (places < n_rows.astype(jnp.int32))[None]
            diagonals, vectors = (jnp.where(counts, take(each, chosen).T, 0).astype(dtype) for each in hessians)  # type: ignore[arg-type]

            def add_tile(first: jax.Array, sums: tuple[jax.Array, ...]) -> tuple[jax.Array, ...]:
                (gram, couplings, plain, scaled), own = sums, of_tile(labels, first)
                columns = X.entries(chosen, of_tile(features, first))
                curved, along = (columns * take(each, own) for each in (diagonals, vectors))
                plain, scaled = write_run(plain, first * TILE, columns), write_run(scaled, first * TILE, along)
                coupling = curved.sum(axis=1)[:, None] * (own[:, None] == classes[None]) - matmul(along, vectors.T)
                couplings = write_run(couplings, first * TILE, of_tile(couplings, first) + coupling)

                def subtract(second: jax.Array, gram: jax.Array) -> jax.Array:
                    part = matmul(along, of_tile(scaled, second).T)
                    return put(gram, first, second, jnp.where(block > 0, square(gram, first, second), 0) - part)

                def add_within_classes(second: jax.Array, gram: jax.Array) -> jax.Array:
                    part = matmul(curved, of_tile(plain, second).T) * (own[:, None] == of_tile(labels, second)[None])
                    part += jnp.where((first == second) & jnp.eye(TILE, dtype=bool), rounding_allowance(part), 0)
                    return put(gram, first, second, square(gram, first, second) + part)

                gram = lax.fori_loop(zero, first + 1, subtract, gram)
                sharing = jnp.sum(labels < own[0], dtype=jnp.int32) // TILE
                return lax.fori_loop(sharing, first + 1, add_within_classes, gram), couplings, plain, scaled

            return lax.fori_loop(zero, n_tiles, add_tile, sums)

        blank = (jnp.zeros((len(space), width), dtype) for width in (len(classes), _BLOCK_ROWS, _BLOCK_ROWS))
        n_blocks = n_rows.astype(jnp.int32) // _BLOCK_ROWS + 1
        gram, couplings, _, _ = lax.fori_loop(zero, n_blocks, add_block, (space, *blank))
        moves = jnp.zeros_like(couplings)
        if expansion.intercept_inverse is not None:
            moves = matmul(couplings.astype(X.dtype), inverse_of_sum(hessians)).astype(dtype)

        def finish(first: jax.Array, second: jax.Array, gram: jax.Array) -> jax.Array:
            part = square(gram, first, second)
            least = (of_tile(diagonal, first) / 2).astype(dtype)[None]
            part = jnp.where((first == second) & jnp.eye(TILE, dtype=bool), jnp.maximum(part, least), part)
            part = lax.optimization_barrier(part - matmul(of_tile(moves, first), of_tile(couplings, second).T))
            return put(put(gram, second, first, part.T), first, second, part)

        def finish_row(first: jax.Array, gram: jax.Array) -> jax.Array:
            return lax.fori_loop(zero, first + 1, lambda second, gram: finish(first, second, gram), gram)

        return lax.fori_loop(zero, n_tiles, finish_row, gram)
