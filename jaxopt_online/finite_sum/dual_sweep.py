"""An epoch of SDCA: exact steps in one slope at a time, over the rows in ever new random orders."""

from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
from jax import lax

from jaxopt_online.core.pytree import stored
from jaxopt_online.finite_sum.dual import run_visits
from jaxopt_online.finite_sum.subproblem import Link, Subproblem, pushed
from jaxopt_online.problems import LinearModel, LinearProblem
from jaxopt_online.sparse import Form
from jaxopt_online.sparse.loops import read, write

NO_SHRINKING = -1.0
"""A bar that lies below every gap."""

_LONGEST_ABSENCE = 5
"""In epochs. A model that moves for longer without the rows set aside may stray far from them."""


@stored
class Deck(NamedTuple):
    """Deals the rows without replacement, by Fisher and Yates's shuffle, and sets aside those with little to gain.

    They come back as soon as they hold more of the gap than the others do, and every few epochs in any case.
    """

    rows: jax.Array
    """Those dealt in this round of the deck, then those still to come, then those set aside."""
    dealt: jax.Array
    active: jax.Array
    gap: jax.Array
    """Of the rows dealt in this round."""
    gap_aside: jax.Array
    """Of the rows set aside, as it was then."""
    mean_gap: jax.Array
    """Of all rows in the last round. NaN in the first, so that none is set aside."""

    @classmethod
    def of(cls, problem: LinearProblem) -> Self:
        count, zero = problem.n_rows, jnp.zeros((), problem.X.dtype)
        return cls(jnp.arange(count, dtype=jnp.uint32), jnp.uint32(0), jnp.uint32(count), zero, zero, zero + jnp.nan)

    def pick(self, word: jax.Array) -> jax.Array:
        """The place of the next row, from 32 random bits."""
        return self.dealt + lax.rem(word, self.active - self.dealt)

    def after(self, place: jax.Array, row_gap: jax.Array, bar: float) -> "Deck":
        """The row at `place` is set aside if its gap is at most `bar` times the mean."""
        count = len(self.rows)
        is_aside = row_gap <= bar * self.mean_gap
        goal = jnp.where(is_aside, self.active - 1, self.dealt)
        pair = lax.optimization_barrier(jnp.stack([read(self.rows, place), read(self.rows, goal)]))
        rows = write(write(self.rows, goal, pair[0]), place, pair[1])
        dealt, active = jnp.where(is_aside, self.dealt, goal + 1), jnp.where(is_aside, goal, self.active)
        gap, gap_aside = self.gap + jnp.where(is_aside, 0, row_gap), self.gap_aside + jnp.where(is_aside, row_gap, 0)

        is_over = dealt >= active
        mean_gap = jnp.where(is_over, (gap + gap_aside) / count, self.mean_gap)
        deck = Deck(rows, jnp.where(is_over, 0, dealt), active, jnp.where(is_over, 0, gap), gap_aside, mean_gap)
        return deck.gathered(is_over & ~(gap > gap_aside))

    def gathered(self, is_due: jax.Array) -> "Deck":
        """With the rows set aside among those still to come."""
        active = jnp.where(is_due, len(self.rows), self.active)
        return self._replace(active=active, gap_aside=jnp.where(is_due, 0, self.gap_aside))


class Sweep(NamedTuple):
    force: LinearModel
    slopes: jax.Array
    deck: Deck
    epochs: jax.Array

    @classmethod
    def of(cls, problem: LinearProblem, force: LinearModel, slopes: jax.Array) -> Self:
        return cls(force, slopes, Deck.of(problem), jnp.int32(0))

    def run(self, problem: LinearProblem, subproblem: Subproblem, words: jax.Array, bar: float) -> "Sweep":
        X, loss, shares = problem.X, problem.loss, problem.row_weights(problem.X.dtype)

        def visit(form: Form, sweep: Sweep, _: jax.Array, word: jax.Array) -> Sweep:
            force, slopes, deck, epochs = sweep
            place = deck.pick(word)
            row = read(deck.rows, place)
            label, share, old = read(problem.y, row), read(shares, row), read(slopes, row)
            margin, squared_norm = subproblem.look(form, X, row, force, Link.__call__)
            stiffness = share * squared_norm
            new = jnp.where(share > 0, loss.dual_step(label, old, margin, stiffness), old)
            new, old = lax.optimization_barrier(jnp.stack([new, old]))  # Or XLA copies the slopes to keep the old one.
            # How far the margin moves, times how far the slope was off: about this row's part of the duality gap.
            gap = share * stiffness * abs(jnp.sum((new - old) * (loss.derivative(label, margin) - old)))
            deck = deck.after(place, jnp.where(share > 0, gap, 0), bar)
            return Sweep(pushed(form, X, row, share * (old - new), force), write(slopes, row, new), deck, epochs)

        deck = self.deck.gathered(self.epochs % _LONGEST_ABSENCE == 0)
        return run_visits(words, visit, self._replace(deck=deck, epochs=self.epochs + 1))
