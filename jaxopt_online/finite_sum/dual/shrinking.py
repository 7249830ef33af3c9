"""The order in which SDCA visits the rows: random permutations, with shrinking."""

from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
from jax import lax

from jaxopt_online.core.pytree import stored
from jaxopt_online.problems import LinearProblem
from jaxopt_online.sparse.loops import read, write

NO_SHRINKING = -1.0
"""A threshold that lies below every gap."""

_UNSHRINK_EVERY = 5
"""In epochs. A model that moves for longer without the shrunk rows may stray far from them."""


@stored
class ActiveRows(NamedTuple):
    """Samples rows without replacement, by Fisher and Yates's shuffle, and shrinks away those with little to gain.

    They come back as soon as they hold more of the gap than the others do, and every few epochs in any case.
    """

    order: jax.Array
    """The rows visited in this permutation, then those still to come, then the shrunk ones."""
    n_visited: jax.Array
    n_active: jax.Array
    visited_gap: jax.Array
    shrunk_gap: jax.Array
    """As it was when each row was shrunk."""
    mean_gap: jax.Array
    """Of all rows in the last permutation. NaN in the first, so that none is shrunk."""

    @classmethod
    def of(cls, problem: LinearProblem) -> Self:
        count, zero = problem.n_rows, jnp.zeros((), problem.X.dtype)
        return cls(jnp.arange(count, dtype=jnp.uint32), jnp.uint32(0), jnp.uint32(count), zero, zero, zero + jnp.nan)

    def draw(self, word: jax.Array) -> jax.Array:
        """The place of the next row in `order`, from 32 random bits."""
        return self.n_visited + lax.rem(word, self.n_active - self.n_visited)

    def after(self, place: jax.Array, row_gap: jax.Array, threshold: float) -> "ActiveRows":
        """The row at `place` is shrunk if its gap is at most `threshold` times the mean."""
        is_shrunk = row_gap <= threshold * self.mean_gap
        target = jnp.where(is_shrunk, self.n_active - 1, self.n_visited)
        pair = lax.optimization_barrier(jnp.stack([read(self.order, place), read(self.order, target)]))
        order = write(write(self.order, target, pair[0]), place, pair[1])
        visited, active = jnp.where(is_shrunk, self.n_visited, target + 1), jnp.where(is_shrunk, target, self.n_active)
        gap = self.visited_gap + jnp.where(is_shrunk, 0, row_gap)
        shrunk_gap = self.shrunk_gap + jnp.where(is_shrunk, row_gap, 0)

        is_over = visited >= active
        mean_gap = jnp.where(is_over, (gap + shrunk_gap) / len(order), self.mean_gap)
        visited, next_gap = jnp.where(is_over, 0, visited), jnp.where(is_over, 0, gap)
        rows = ActiveRows(order, visited, active, next_gap, shrunk_gap, mean_gap)
        return rows._unshrunk(is_over & ~(gap > shrunk_gap))

    def at_epoch(self, epoch: jax.Array) -> "ActiveRows":
        return self._unshrunk(epoch % _UNSHRINK_EVERY == 0)

    def _unshrunk(self, is_due: jax.Array) -> "ActiveRows":
        """With the shrunk rows among those still to come."""
        n_active = jnp.where(is_due, len(self.order), self.n_active)
        return self._replace(n_active=n_active, shrunk_gap=jnp.where(is_due, 0, self.shrunk_gap))
