"""How a round reaches the weights: along a row's non-zeros, or all at once.

A method says what happens to the entries of some coordinates. A view decides which coordinates those are, and
so each method is written once, for sparse rows, dense rows and any function of a pytree.
"""

import abc
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax.flatten_util import ravel_pytree

from jaxopt_online.core import trees
from jaxopt_online.core.pytree import Params, Pytree
from jaxopt_online.online.order import Batch
from jaxopt_online.online.raveled import Raveled
from jaxopt_online.online.state import Entry, OnlineState
from jaxopt_online.online.step_sizes import Point, RowSizes
from jaxopt_online.penalties import Penalty, Zero
from jaxopt_online.penalties.base import coupled_with
from jaxopt_online.penalties.norms import at_feature, group_around
from jaxopt_online.problems import FiniteSumProblem, LinearModel, LinearProblem, RowProblem
from jaxopt_online.sparse import Form, SparseRows, Table
from jaxopt_online.sparse.loops import take

Played = Callable[[Entry, Penalty], jax.Array]
"""From the entry of some coordinates, and the penalty on them, to the weights that a round is scored at."""

Revised = Callable[[Entry, jax.Array, Penalty], Entry]
"""From their entry, their gradient and their penalty, to their next entry."""


class Score(NamedTuple):
    """A round, after its forward pass."""

    outputs: jax.Array
    """One for each row, from which `View.losses` gives its loss."""
    slopes: jax.Array
    """The gradient, in whatever form the view's `revised` takes."""
    seen: RowSizes | Point


class View(Pytree, abc.ABC):
    problem: Any
    penalty: Penalty
    """On the whole array of weights."""
    lazy_penalty: Penalty | None
    """The penalty that a round applies to the coordinates it touches; None if it changes them all."""

    @abc.abstractmethod
    def score(self, form: Form, state: OnlineState, batch: Batch, played: Played) -> Score: ...

    @abc.abstractmethod
    def revised(self, form: Form, state: OnlineState, batch: Batch, score: Score, revised: Revised) -> OnlineState: ...

    @abc.abstractmethod
    def losses(self, rows: jax.Array, outputs: jax.Array) -> jax.Array:
        """Computed after the pass, where that is cheap."""

    def prepared(self, table: Table, batch_size: int) -> Table:
        return table

    def _revised_whole(self, table: Table, gradient: jax.Array, revised: Revised) -> Table:
        old = table.entries()
        if self.lazy_penalty is None:
            return table.with_entries(revised(old, gradient, self.penalty))
        touched = coupled_with(
            self.lazy_penalty, (gradient != 0).any(axis=tuple(range(1, gradient.ndim)), keepdims=True)
        )
        touched = jnp.broadcast_to(touched, gradient.shape)
        return table.with_entries(trees.select(touched, revised(old, gradient, self.lazy_penalty), old))


class AllFeatures(View):
    """A linear model whose rounds take time in proportion to the number of features."""

    problem: LinearProblem

    def score(self, form: Form, state: OnlineState, batch: Batch, played: Played) -> Score:
        loss, labels = self.problem.loss, take(self.problem.y, batch.rows)
        margins, squared_norms = self._products(form, state.weights, batch.rows, played)
        if state.intercept is not None:
            margins, squared_norms = margins + played(state.intercept, Zero())[None], squared_norms + 1
        slopes = jax.vmap(loss.derivative)(labels, margins)
        seen = RowSizes(
            squared_norm=jnp.sum(batch.shares * squared_norms),
            smoothness=jnp.sum(batch.shares * squared_norms * jax.vmap(loss.curvature)(labels)),
            squared_label=batch.weight if loss.is_classifier else jnp.sum(batch.shares * jnp.square(labels)),
            is_lipschitz=loss.is_lipschitz,
            weight=batch.weight,
        )
        return Score(margins, trees.per_row(batch.shares, slopes) * slopes, seen)

    def revised(self, form: Form, state: OnlineState, batch: Batch, score: Score, revised: Revised) -> OnlineState:
        weights = self._revised_weights(form, state.weights, batch.rows, score.slopes, revised)
        if state.intercept is None:
            return state.replace(weights=weights)
        return state.replace(weights=weights, intercept=revised(state.intercept, score.slopes.sum(axis=0), Zero()))

    def losses(self, rows: jax.Array, outputs: jax.Array) -> jax.Array:
        return jax.vmap(jax.vmap(self.problem.loss.value))(self.problem.y[rows], outputs)

    def _products(self, form: Form, table: Table, rows: jax.Array, played: Played) -> tuple[jax.Array, jax.Array]:
        return self.problem.X.products(form, rows, played(table.entries(), self.penalty))

    def _revised_weights(self, form: Form, table: Table, rows: jax.Array, slopes: jax.Array, revised: Revised) -> Table:
        return self._revised_whole(table, self.problem.X.combination(form, rows, slopes), revised)


class TouchedFeatures(AllFeatures):
    """A lazy method on sparse rows: a round takes time in proportion to its non-zeros."""

    lazy_penalty: Penalty

    def prepared(self, table: Table, batch_size: int) -> Table:
        return table.with_scratch() if batch_size > 1 or group_around(self.lazy_penalty) else table

    def _products(self, form: Form, table: Table, rows: jax.Array, played: Played) -> tuple[jax.Array, jax.Array]:
        members_of = group_around(self.lazy_penalty)

        def weight(feature: jax.Array) -> jax.Array:
            if members_of is None:
                return played(table.at(feature), at_feature(self.lazy_penalty, feature))
            group = members_of(feature)
            weights = played(table.at(group), at_feature(self.lazy_penalty, feature))
            return jnp.sum(trees.per_row(group == feature, weights) * weights, axis=0)

        return form.row_sums(self.problem.X.csr, rows, lambda feature, value: (value * weight(feature), value * value))

    def _revised_weights(self, form: Form, table: Table, rows: jax.Array, slopes: jax.Array, revised: Revised) -> Table:
        def revise(feature: jax.Array, entry: Entry, gradient: jax.Array) -> Entry:
            return revised(entry, gradient, at_feature(self.lazy_penalty, feature))

        return table.updated(form, self.problem.X.csr, rows, slopes, revise, group_around(self.lazy_penalty))


class AnyFunction(View):
    """A function of a pytree, whose leaves are laid end to end."""

    problem: FiniteSumProblem

    def score(self, form: Form, state: OnlineState, batch: Batch, played: Played) -> Score:
        examples = self.problem.examples(form, batch.rows)

        def loss(weights: jax.Array) -> tuple[jax.Array, jax.Array]:
            losses = jax.vmap(self.problem.example_loss, (None, 0))(joined(state, weights, None), examples)
            return jnp.sum(batch.shares * losses), losses

        weights = played(state.weights.entries(), self.penalty)
        gradient, losses = jax.grad(loss, has_aux=True)(weights)
        return Score(losses, gradient, Point(weights, gradient))

    def revised(self, form: Form, state: OnlineState, batch: Batch, score: Score, revised: Revised) -> OnlineState:
        return state.replace(weights=self._revised_whole(state.weights, score.slopes, revised))

    def losses(self, rows: jax.Array, outputs: jax.Array) -> jax.Array:
        return outputs


def view_of(problem: RowProblem, unravel: Any, lazy_part: Callable[[Penalty], Penalty | None]) -> View:
    penalty = flat_penalty(problem.penalty, unravel)
    lazy_penalty = lazy_part(penalty)
    if isinstance(problem, FiniteSumProblem):
        return AnyFunction(problem, penalty, lazy_penalty)
    assert isinstance(problem, LinearProblem)
    if lazy_penalty is not None and isinstance(problem.X, SparseRows):
        return TouchedFeatures(problem, penalty, lazy_penalty)
    return AllFeatures(problem, penalty, lazy_penalty)


def flat_penalty(penalty: Penalty, unravel: Any) -> Penalty:
    return penalty if unravel is None else Raveled(penalty, unravel)


def split(problem: RowProblem, params: Params) -> tuple[jax.Array, jax.Array | None, Any]:
    """The array of weights, the intercept if there is one, and the `unravel` that a pytree needs."""
    if isinstance(problem, LinearProblem):
        return params.weights, params.intercept if problem.fit_intercept else None, None
    weights, unravel = ravel_pytree(params)
    return weights, None, unravel


def joined(state: OnlineState, weights: jax.Array, intercept: jax.Array | None) -> Params:
    """The inverse of `split`."""
    if state.unravel is not None:
        return state.unravel(weights)
    return LinearModel(weights, jnp.zeros(weights.shape[1:], weights.dtype) if intercept is None else intercept)
