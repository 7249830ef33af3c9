"""SPDC: the stochastic primal-dual coordinate method (Zhang and Xiao 2015)."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from jaxopt_online.core.numerics import ratio
from jaxopt_online.core.protocol import Problem
from jaxopt_online.core.pytree import stored
from jaxopt_online.finite_sum.dual import DualSolver, DualState, Foothold, run_visits
from jaxopt_online.finite_sum.solver import smooth_loss_need
from jaxopt_online.finite_sum.subproblem import SLOT_AXES, Link, Scales, Subproblem
from jaxopt_online.penalties.operators import soft_threshold
from jaxopt_online.problems import LinearModel, LinearProblem
from jaxopt_online.sparse import Form, SparseRows
from jaxopt_online.sparse.loops import read, write

Carry = tuple[LinearModel, jax.Array]
"""A table and the slopes. A feature's entry is its weight, the one before, its force, and their date in visits."""


class SPDC(DualSolver):
    """A proximal step in one row's dual variable, then an extrapolated one in the weights; for a smooth loss.

    Rows are drawn uniformly, and the step sizes are the paper's. A visit touches only its row's features: the others
    catch up in closed form. Where the L2 strength is missing, as it is for an intercept, a proximal term stands in,
    whose center follows the model from step to step.

    Args:
        epochs: In a step. By default as for `SDCA`.
    """

    def unmet_need(self, problem: Problem) -> str | None:
        return super().unmet_need(problem) or smooth_loss_need(problem)

    def first_memory(self, params: LinearModel, slopes: jax.Array) -> LinearModel:
        """The params one visit ago."""
        return params

    def climb(
        self, problem: LinearProblem, scales: Scales, state: DualState, foothold: Foothold
    ) -> tuple[LinearModel, jax.Array, LinearModel]:
        X, n, shares = problem.X, problem.n_rows, problem.row_weights(problem.X.dtype)
        subproblem = Subproblem.nearest(problem, scales)
        root_condition = jnp.sqrt(subproblem.largest_stiffness(problem) * scales.curvature)
        inverse_sigma = 2 * root_condition / scales.curvature
        theta = 1 - 1 / (n * (1 + root_condition))
        descent = _Descent(jnp.log1p(1 / (2 * n * root_condition)))

        def visit(form: Form, carry: Carry, number: jax.Array, word: jax.Array) -> Carry:
            table, slopes = carry
            row, now = lax.rem(word, jnp.uint32(n)), number.astype(X.dtype)

            def extrapolated(link: Link, entry: jax.Array) -> jax.Array:
                weight, before = descent.caught_up(link, entry, now)
                return weight + theta * (weight - before)

            def stepped(link: Link, entry: jax.Array, push: jax.Array) -> jax.Array:
                weight, force = descent.caught_up(link, entry, now)[0], entry[2]
                moved = descent.step(link, weight, force + n * push)
                return jnp.stack([moved, weight, force + push, jnp.full_like(weight, now + 1)])

            share, old = read(shares, row), read(slopes, row)
            margin, _ = subproblem.look(form, X, row, table, extrapolated)
            new = jnp.where(share > 0, problem.loss.dual_step(read(problem.y, row), old, margin, inverse_sigma), old)
            new, push = lax.optimization_barrier(jnp.stack([new, share * (old - new)]))
            if isinstance(X, SparseRows):

                def change(array: jax.Array, j: jax.Array, term: jax.Array) -> tuple[jax.Array, jax.Array]:
                    return j, stepped(subproblem.link.at(j), read(array, j), term)

                weights = form.rewrite(X.csr, row[None], push[None], table.weights, change)
            else:
                weights = subproblem.link.map(stepped, table.weights, X.combination(form, row[None], push[None]))
            table = LinearModel(weights, stepped(subproblem.intercept_link, table.intercept, push))
            return table, write(slopes, row, new)

        def flushed(link: Link, entry: jax.Array) -> jax.Array:
            return jnp.stack([*descent.caught_up(link, entry, n), entry[2], jnp.zeros_like(entry[2])])

        def epoch(carry: Carry, words: jax.Array) -> Carry:
            (weights, intercept), slopes = run_visits(words, visit, carry)
            return LinearModel(
                subproblem.link.map(flushed, weights), flushed(subproblem.intercept_link, intercept)
            ), slopes

        slots = state.params, state.memory, subproblem.force(state.params, foothold.gradient)
        table = jax.tree.map(
            lambda axis, *parts: jnp.stack([*parts, jnp.zeros_like(parts[0])], axis), SLOT_AXES, *slots
        )
        table, slopes = self.run_epochs(problem, state.seed, epoch, (table, foothold.slopes))
        params, before = (LinearModel(table.weights[:, slot], table.intercept[slot]) for slot in (0, 1))
        return params, slopes, before


@stored
class _Descent(NamedTuple):
    """Proximal steps in a weight, each of which takes it the same share of the way to where its force would hold it."""

    rate: jax.Array
    """`log(1 + τ·strength)`."""

    def step(self, link: Link, weight: jax.Array, force: jax.Array) -> jax.Array:
        moved = self._towards(weight, link.softness * force, 1)
        if link.l1 is not None:
            moved = soft_threshold(moved, -jnp.expm1(-self.rate) * link.softness * link.l1)
        return link.clip(moved)

    def caught_up(self, link: Link, entry: jax.Array, now: jax.Array | int) -> tuple[jax.Array, jax.Array]:
        """The weight after `now` visits, and the one before."""
        weight, before, force, then = entry
        missed = now - then
        before = jnp.where(missed > 0, self._steps(link, weight, force, jnp.maximum(missed - 1, 0)), before)
        return jnp.where(missed > 0, self.step(link, before, force), weight), before

    def _steps(self, link: Link, weight: jax.Array, force: jax.Array, count: jax.Array) -> jax.Array:
        """The way is monotone, so a box need only clip its end."""
        if link.l1 is None:
            return link.clip(self._towards(weight, link.softness * force, count))
        # The weight keeps its sign for a while, may take one step to zero or beyond, and then heads for its rest.
        free, sign = link._replace(lower=None, upper=None), jnp.sign(weight)
        goal = link.softness * (force - sign * link.l1)
        until_zero = jnp.floor(jnp.log1p(ratio(abs(weight), abs(goal))) / self.rate)
        kept = jnp.where(
            sign * goal > 0, count, jnp.where(goal == 0, abs(sign) * count, jnp.minimum(until_zero, count))
        )
        weight = self._towards(weight, goal, kept)
        beyond = self._towards(self.step(free, weight, force), free(force), jnp.maximum(count - kept - 1, 0))
        return link.clip(jnp.where(kept < count, beyond, weight))

    def _towards(self, weight: jax.Array, goal: jax.Array, count: jax.Array | int) -> jax.Array:
        return weight - jnp.expm1(-self.rate * count) * (goal - weight)
