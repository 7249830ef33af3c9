"""The inner loop of SDCA: exact steps in one slope at a time, over the rows in ever new random orders."""

from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
from jax import lax

from jaxopt_online.core import trees
from jaxopt_online.core.shuffling import random_words
from jaxopt_online.finite_sum.dual import Foothold
from jaxopt_online.finite_sum.subproblem import Link, Subproblem
from jaxopt_online.problems import LinearModel, LinearProblem
from jaxopt_online.sparse import Form, in_best_form
from jaxopt_online.sparse.loops import read, write


class Deck(NamedTuple):
    """Deals the rows without replacement, by Fisher and Yates's shuffle, and sets settled rows aside."""

    rows: jax.Array
    """Those dealt in this round of the deck, then those still to come, then those set aside."""
    dealt: jax.Array
    active: jax.Array
    unrest: jax.Array
    """The most that a step has moved its own row's margin in this round of the deck."""
    last_unrest: jax.Array

    @classmethod
    def of(cls, problem: LinearProblem) -> Self:
        count, zero = problem.n_rows, jnp.zeros((), problem.X.dtype)
        return cls(jnp.arange(count, dtype=jnp.uint32), jnp.uint32(0), jnp.uint32(count), zero, zero + jnp.inf)

    def pick(self, word: jax.Array) -> jax.Array:
        """The place of the next row, from 32 random bits."""
        return self.dealt + lax.rem(word, self.active - self.dealt)

    def after(self, place: jax.Array, is_settled: jax.Array, unrest: jax.Array) -> "Deck":
        is_settled &= self.active > 1
        goal = jnp.where(is_settled, self.active - 1, self.dealt)
        pair = lax.optimization_barrier(jnp.stack([read(self.rows, place), read(self.rows, goal)]))
        rows = write(write(self.rows, goal, pair[0]), place, pair[1])
        dealt, active = self.dealt + ~is_settled, self.active - is_settled
        unrest = jnp.maximum(self.unrest, unrest)
        is_over = dealt >= active
        last_unrest = jnp.where(is_over, unrest, self.last_unrest)
        return Deck(rows, jnp.where(is_over, 0, dealt), active, jnp.where(is_over, 0, unrest), last_unrest)


def sweep(
    problem: LinearProblem,
    subproblem: Subproblem,
    center: LinearModel,
    foothold: Foothold,
    deck: Deck,
    seed: jax.Array,
    *,
    shrinking: bool,
) -> tuple[LinearModel, Foothold, Deck]:
    """`n` steps on the subproblem about `center`, and the model that they lead to."""
    X, loss, n = problem.X, problem.loss, problem.n_rows
    shares, words = problem.shares(X.dtype), random_words(seed, jnp.arange(n, dtype=jnp.uint32))
    first_force = subproblem.force(center, foothold.gradient)

    def run(form: Form) -> tuple[LinearModel, jax.Array, Deck]:
        def play(carry: tuple[LinearModel, jax.Array, Deck], number: jax.Array) -> tuple[tuple, None]:
            force, slopes, deck = carry
            place = deck.pick(read(words, number))
            row = read(deck.rows, place)
            label, share, old = read(problem.y, row), read(shares, row), read(slopes, row)
            product, squared_norm = subproblem.look(form, X, row, force.weights, Link.__call__)
            margin, stiffness = product + subproblem.intercept_softness * force.intercept, share * squared_norm
            new = jnp.where(share > 0, loss.dual_step(label, old, margin, stiffness), old)
            new, move = lax.optimization_barrier(jnp.stack([new, new - old]))
            force = LinearModel(
                X.added(form, row[None], -share * move[None], force.weights), force.intercept - share * move
            )
            is_settled = share == 0
            if shrinking and loss.has_straight_parts:
                below, above = (loss.derivative(label, margin + way * deck.last_unrest) for way in (-1, 1))
                is_settled |= jnp.all((below == new) & (above == new))
            deck = deck.after(place, is_settled, jnp.where(share > 0, stiffness * abs(move).max(), 0))
            return (force, write(slopes, row, new), deck), None

        return form.run_rounds(play, (first_force, foothold.slopes, deck), n, n, ())[0]

    force, slopes, deck = in_best_form(run)
    gradient = trees.minus(foothold.gradient, trees.minus(force, first_force))
    return subproblem.model(force, gradient), Foothold(slopes, gradient), deck
