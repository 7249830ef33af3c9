"""The rows of each round of a pass."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from jaxopt_online.core.numerics import ratio
from jaxopt_online.core.pytree import Pytree, static
from jaxopt_online.core.random import shuffled
from jaxopt_online.problems import RowProblem
from jaxopt_online.sparse.loops import take


class Batch(NamedTuple):
    """The round `Σ row_weight·(f_row + R)`. Padding repeats a row, with weight zero."""

    rows: jax.Array
    row_weights: jax.Array
    """Each row's sample weight, divided by the number of rows."""


class Batches(Pytree):
    """The rows of positive weight, cut into batches. The last batch may be short."""

    rows: jax.Array | None
    """None for all the rows, in the order given."""
    sample_weight: jax.Array | None
    n_rows: int = static()
    batch_size: int = static()
    dtype: Any = static()
    n_used: Any = None

    @classmethod
    def of(cls, problem: RowProblem, batch_size: int, seed: jax.Array | None, dtype: Any) -> "Batches":
        n_rows, weights = problem.n_rows, problem.sample_weight
        rows = None if seed is None else shuffled(seed, n_rows)
        if weights is None:
            return cls(rows, None, n_rows, batch_size, dtype, n_rows)
        used = (weights if rows is None else weights[rows]) != 0
        places = jnp.flatnonzero(used, size=n_rows).astype(jnp.uint32)
        rows = places if rows is None else rows[places]
        return cls(rows, weights.astype(dtype), n_rows, batch_size, dtype, used.sum(dtype=jnp.int32))

    @property
    def capacity(self) -> int:
        """The number of rounds, were no weight zero."""
        return -(-self.n_rows // self.batch_size)

    @property
    def count(self) -> jax.Array | int:
        return -(-self.n_used // self.batch_size)

    def at(self, number: jax.Array) -> Batch:
        first = number * self.batch_size
        if self.batch_size == 1:
            places, weights = first[None], jnp.ones(1, self.dtype)
        else:
            places = first + jnp.arange(min(self.batch_size, self.n_rows), dtype=jnp.int32)
            real = places < self.n_used
            places, weights = jnp.where(real, places, first), real.astype(self.dtype) / real.sum(dtype=self.dtype)
        rows = places.astype(jnp.uint32) if self.rows is None else take(self.rows, places.astype(jnp.uint32))
        return Batch(rows, weights if self.sample_weight is None else weights * take(self.sample_weight, rows))

    def stacked(self) -> Batch:
        """All of them. Those past `count` have no weight."""
        numbers = jnp.arange(self.capacity, dtype=jnp.int32)
        rows, weights = jax.vmap(self.at)(numbers)
        if self.sample_weight is not None:
            weights = jnp.where(numbers[:, None] < self.count, weights, 0)
        return Batch(rows, weights)

    @property
    def total_weight(self) -> jax.Array:
        return jnp.asarray(self.n_rows if self.sample_weight is None else self.sample_weight.sum(), self.dtype)

    def mean(self, values: jax.Array) -> jax.Array:
        """The weighted mean over rows of `values`, which are laid out like `stacked`."""
        rows, weights = self.stacked()
        weighted = values if self.sample_weight is None else self.sample_weight[rows] * values
        return ratio(jnp.sum(jnp.where(weights != 0, weighted, 0)), self.total_weight)
