"""Which rows each round of a pass shows."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from jaxopt_online.core.numerics import ratio
from jaxopt_online.core.pytree import Pytree, static
from jaxopt_online.core.random import shuffled
from jaxopt_online.problems import RowProblem
from jaxopt_online.sparse.loops import take


class Batch(NamedTuple):
    """The round `Σ share·(f_row + R)`. Padding repeats a row, with share zero."""

    rows: jax.Array
    shares: jax.Array
    """Each row's sample weight, divided by the number of rows."""

    @property
    def weight(self) -> jax.Array:
        return self.shares.sum()


class Order(Pytree):
    """The rows of positive weight, cut into batches. The last batch may be short."""

    rows: jax.Array | None
    """None for all the rows, in the order given."""
    sample_weight: jax.Array | None
    n_rows: int = static()
    batch_size: int = static()
    dtype: Any = static()
    n_shown: Any = None

    @classmethod
    def of(cls, problem: RowProblem, batch_size: int, seed: jax.Array | None, dtype: Any) -> "Order":
        n_rows, weights = problem.n_rows, problem.sample_weight
        rows = None if seed is None else shuffled(seed, n_rows)
        if weights is None:
            return cls(rows, None, n_rows, batch_size, dtype, n_rows)
        shown = (weights if rows is None else weights[rows]) != 0
        places = jnp.flatnonzero(shown, size=n_rows).astype(jnp.uint32)
        rows = places if rows is None else rows[places]
        return cls(rows, weights.astype(dtype), n_rows, batch_size, dtype, shown.sum(dtype=jnp.int32))

    @property
    def capacity(self) -> int:
        """The number of rounds, were no weight zero."""
        return -(-self.n_rows // self.batch_size)

    @property
    def count(self) -> jax.Array | int:
        return -(-self.n_shown // self.batch_size)

    def batch(self, number: jax.Array) -> Batch:
        first = number * self.batch_size
        if self.batch_size == 1:
            places, shares = first[None], jnp.ones(1, self.dtype)
        else:
            places = first + jnp.arange(min(self.batch_size, self.n_rows), dtype=jnp.int32)
            real = places < self.n_shown
            places, shares = (
                jnp.where(real, places, first),
                real.astype(self.dtype) / real.sum(dtype=self.dtype),
            )
        rows = places.astype(jnp.uint32) if self.rows is None else take(self.rows, places.astype(jnp.uint32))
        return Batch(rows, shares if self.sample_weight is None else shares * take(self.sample_weight, rows))

    def batches(self) -> Batch:
        """All of them, stacked. Those past `count` have no share."""
        numbers = jnp.arange(self.capacity, dtype=jnp.int32)
        rows, shares = jax.vmap(self.batch)(numbers)
        return Batch(
            rows, shares if self.sample_weight is None else jnp.where(numbers[:, None] < self.count, shares, 0)
        )

    @property
    def total_weight(self) -> jax.Array:
        return jnp.asarray(self.n_rows if self.sample_weight is None else self.sample_weight.sum(), self.dtype)

    def mean(self, values: jax.Array) -> jax.Array:
        """The weighted mean over rows of `values`, which are laid out like `batches`."""
        rows, shares = self.batches()
        weighted = values if self.sample_weight is None else self.sample_weight[rows] * values
        return ratio(jnp.sum(jnp.where(shares != 0, weighted, 0)), self.total_weight)
