"""How a round reads and writes the weights: along a row's non-zeros, or all at once.

A method says what happens to the entries of some coordinates. The classes here decide which coordinates those are, and
so each method is written once, for sparse rows, dense rows and any function of a pytree.
"""

import abc
from collections.abc import Callable
from typing import Any, NamedTuple, TypeAlias

import jax
import jax.numpy as jnp

from jaxopt_online.core import trees
from jaxopt_online.core.pytree import Params, Pytree, static
from jaxopt_online.online.machinery.batches import Batch
from jaxopt_online.online.machinery.state import CoordinateEntry, EntryFunction, OnlineState
from jaxopt_online.online.machinery.step_sizes import RowStatistics, StepSizeRule
from jaxopt_online.penalties import Penalty, Zero, operators
from jaxopt_online.penalties.base import WrappedPenalty, coupled_with
from jaxopt_online.penalties.norms import at_feature, group_around
from jaxopt_online.problems import FiniteSumProblem, LinearModel, LinearProblem
from jaxopt_online.sparse import Form, Table, cpu_form
from jaxopt_online.sparse.loops import read, take

_CACHED_BYTES = 2**20

EntryUpdate: TypeAlias = Callable[[CoordinateEntry, jax.Array, Penalty], CoordinateEntry]
"""From the entry of some coordinates, their gradient and their penalty, to their next entry."""

AtValue: TypeAlias = Callable[[Any, jax.Array, Penalty], Any]
"""Of the method's entry for some features, their values in one row, and their penalty."""


class BatchGradient(NamedTuple):
    rows: jax.Array
    outputs: jax.Array
    """One for each row, from which `WeightAccess.losses` gives its loss."""
    slopes: jax.Array
    """For a linear model, each row's coefficient in the gradient. Otherwise the gradient itself."""
    observed: Any
    """For the step rule."""


class WeightAccess(Pytree, abc.ABC):
    """It also holds what stays the same throughout a pass."""

    problem: Any
    step_rule: StepSizeRule
    penalty: Penalty
    """On the whole array of weights."""
    lazy_penalty: Penalty | None
    """The penalty that a round applies to the coordinates it touches; None if it changes them all."""

    @abc.abstractmethod
    def gradient(self, form: Form, state: OnlineState, batch: Batch, at: EntryFunction) -> BatchGradient:
        """At the weights that `at` gives."""

    @abc.abstractmethod
    def update(self, form: Form, state: OnlineState, gradient: BatchGradient, update: EntryUpdate) -> OnlineState: ...

    def losses(self, rows: jax.Array, outputs: jax.Array) -> jax.Array:
        """Computed after the pass, where that is cheap."""
        return outputs

    def prepared(self, table: Table, batch_size: int) -> Table:
        return table

    def _update_all(self, table: Table, gradient: jax.Array, update: EntryUpdate) -> Table:
        old = table.entries()
        if self.lazy_penalty is None:
            return table.with_entries(update(old, gradient, self.penalty))
        touched = jnp.broadcast_to(coupled_with(self.lazy_penalty, any_in_row(gradient != 0)), gradient.shape)
        return table.with_entries(trees.select(touched, update(old, gradient, self.lazy_penalty), old))


class DenseAccess(WeightAccess):
    """A linear model whose rounds take time in proportion to the number of features."""

    problem: LinearProblem

    def gradient(self, form: Form, state: OnlineState, batch: Batch, at: EntryFunction) -> BatchGradient:
        (rows, weights), loss = batch, self.problem.loss
        labels = take(self.problem.y, rows)
        margins, squared_norms = self.margins(form, state, rows, at)
        slopes = jax.vmap(loss.derivative)(labels, margins)
        squared_labels: Any = 1
        if not (loss.is_classifier or loss.has_log_link):
            squared_labels = jnp.square(jnp.subtract(*loss.split(labels))).reshape(len(labels), -1).mean(axis=1)
        observed = RowStatistics(
            squared_norm=jnp.sum(weights * squared_norms),
            smoothness=jnp.sum(weights * squared_norms * jax.vmap(loss.curvature)(labels)),
            squared_label=jnp.sum(weights * squared_labels),
            is_lipschitz=loss.is_lipschitz,
            weight=weights.sum(),
        )
        return BatchGradient(rows, margins, trees.per_row(weights, slopes) * slopes, observed)

    def margins(
        self, form: Form, state: OnlineState, rows: jax.Array, at: EntryFunction
    ) -> tuple[jax.Array, jax.Array]:
        """And the rows' squared norms, with the intercept as a feature."""
        margins, squared_norms = self._products(form, state, rows, at)
        if state.intercept is None:
            return margins, squared_norms
        return margins + state.evaluate(at, state.intercept, Zero())[None], squared_norms + 1

    def update(self, form: Form, state: OnlineState, gradient: BatchGradient, update: EntryUpdate) -> OnlineState:
        weights = self._update_table(form, state.weights, gradient, update)
        intercept = None if state.intercept is None else update(state.intercept, gradient.slopes.sum(axis=0), Zero())
        return state.replace(weights=weights, intercept=intercept)

    def losses(self, rows: jax.Array, outputs: jax.Array) -> jax.Array:
        return jax.vmap(jax.vmap(self.problem.loss.value))(self.problem.y[rows], outputs)

    def sum_along(self, form: Form, state: OnlineState, row: jax.Array, term: AtValue) -> Any:
        """Over the features of a row, of which the intercept is one. `term` must be zero where the value is."""
        sums = self._sum_along_table(form, state.weights, row, term)
        if state.intercept is None:
            return sums
        return jax.tree.map(jnp.add, sums, term(state.intercept.method, jnp.ones((), self.problem.X.dtype), Zero()))

    def update_along(
        self, form: Form, state: OnlineState, row: jax.Array, is_due: jax.Array, update: AtValue
    ) -> OnlineState:
        """If it `is_due`, `update` the entries of a row's non-zeros, and that of the intercept."""

        def update_entry(entry: CoordinateEntry, value: jax.Array, penalty: Penalty) -> CoordinateEntry:
            return entry._replace(method=update(entry.method, value, penalty))

        one = jnp.ones((), self.problem.X.dtype)
        # A slope of one makes the row its own gradient.
        values = BatchGradient(row[None], one, is_due.astype(one.dtype)[None], None)
        state = state.replace(weights=self._update_table(form, state.weights, values, update_entry))
        if (intercept := state.intercept) is None:
            return state
        return state.replace(intercept=trees.select(is_due, update_entry(intercept, one, Zero()), intercept))

    def _sum_along_table(self, form: Form, table: Table, row: jax.Array, term: AtValue) -> Any:
        values = trees.per_row(self.problem.X.take(form, row[None])[0], table.array[:, 0])
        return jax.tree.map(lambda terms: terms.sum(axis=0), term(table.entries().method, values, self.penalty))

    def _products(self, form: Form, state: OnlineState, rows: jax.Array, at: EntryFunction) -> Any:
        """Of each row, with the weights and with itself."""
        return self.problem.X.products(form, rows, state.evaluate(at, state.weights.entries(), self.penalty))

    def _update_table(self, form: Form, table: Table, gradient: BatchGradient, update: EntryUpdate) -> Table:
        combination = self.problem.X.combination(form, gradient.rows, gradient.slopes)
        return self._update_all(table, trees.per_row(combination, table.array[:, 0]), update)


class SparseAccess(DenseAccess):
    """A lazy method on sparse rows: a round takes time in proportion to its non-zeros."""

    lazy_penalty: Penalty

    def prepared(self, table: Table, batch_size: int) -> Table:
        return table.with_scratch() if batch_size > 1 or group_around(self.lazy_penalty) else table

    def _sum_along_table(self, form: Form, table: Table, row: jax.Array, term: AtValue) -> Any:
        def at_column(feature: jax.Array, value: jax.Array) -> Any:
            return term(table.at(feature).method, value, at_feature(self.lazy_penalty, feature))

        def ends_of_entry(feature: jax.Array, _: jax.Array) -> jax.Array:
            entry = read(table.array, feature).ravel()
            return entry[0] + entry[-1]

        if form is cpu_form and table.array.nbytes > _CACHED_BYTES:
            # A prefetch: a short loop has many cache misses under way at once, which the long ones cannot. Only a
            # state that has diverged changes the row, but XLA must run this first.
            row += jnp.isnan(form.row_sums(self.problem.X.csr, row[None], ends_of_entry)[0]).astype(row.dtype)
        return jax.tree.map(lambda total: total[0], form.row_sums(self.problem.X.csr, row[None], at_column))

    def _products(self, form: Form, state: OnlineState, rows: jax.Array, at: EntryFunction) -> Any:
        members_of = group_around(self.lazy_penalty)

        def weight(feature: jax.Array) -> jax.Array:
            group = feature if members_of is None else members_of(feature)
            weights = state.evaluate(at, state.weights.at(group), at_feature(self.lazy_penalty, feature))
            return weights if members_of is None else jnp.sum(trees.per_row(group == feature, weights) * weights, 0)

        return form.row_sums(self.problem.X.csr, rows, lambda feature, value: (value * weight(feature), value * value))

    def _update_table(self, form: Form, table: Table, gradient: BatchGradient, update: EntryUpdate) -> Table:
        def update_feature(feature: jax.Array, entry: CoordinateEntry, gradient: jax.Array) -> CoordinateEntry:
            return update(entry, gradient, at_feature(self.lazy_penalty, feature))

        members_of = group_around(self.lazy_penalty)
        return table.updated(form, self.problem.X.csr, gradient.rows, gradient.slopes, update_feature, members_of)


class PytreeAccess(WeightAccess):
    """Any function of a pytree, whose leaves are laid end to end."""

    problem: FiniteSumProblem

    def gradient(self, form: Form, state: OnlineState, batch: Batch, at: EntryFunction) -> BatchGradient:
        examples = self.problem.examples(form, batch.rows)

        def loss(weights: jax.Array) -> tuple[jax.Array, jax.Array]:
            losses = jax.vmap(self.problem.example_loss, (None, 0))(as_params(state, weights, None), examples)
            return jnp.sum(batch.row_weights * losses), losses

        weights = state.evaluate(at, state.weights.entries(), self.penalty)
        gradient, losses = jax.grad(loss, has_aux=True)(weights)
        return BatchGradient(batch.rows, losses, gradient, (weights, gradient))

    def update(self, form: Form, state: OnlineState, gradient: BatchGradient, update: EntryUpdate) -> OnlineState:
        return state.replace(weights=self._update_all(state.weights, gradient.slopes, update))


class RaveledPenalty(WrappedPenalty):
    """A penalty on a pytree, as one on the vector of all its leaves."""

    unravel: Callable[[jax.Array], Params] = static()

    def value(self, params: jax.Array) -> jax.Array:
        return self.inner.value(self.unravel(params))

    def prox(self, params: jax.Array, step: Any) -> jax.Array:
        return operators.joined(self.inner.prox(self.unravel(params), self._by_leaf(step)))

    def catch_up(self, params: jax.Array, elapsed: Any) -> jax.Array:
        return operators.joined(self.inner.catch_up(self.unravel(params), self._by_leaf(elapsed)))

    def subgradient(self, params: jax.Array) -> jax.Array:
        return operators.joined(self.inner.subgradient(self.unravel(params)))

    def _by_leaf(self, step: Any) -> Any:
        return self.unravel(step) if jnp.ndim(step) else step


@coupled_with.register
def _(penalty: RaveledPenalty, touched: jax.Array) -> jax.Array:
    return operators.joined(coupled_with(penalty.inner, penalty.unravel(touched)))


def flat_penalty(penalty: Penalty, unravel: Any) -> Penalty:
    return penalty if unravel is None else RaveledPenalty(penalty, unravel)


def as_params(state: OnlineState, weights: jax.Array, intercept: jax.Array | None) -> Params:
    if state.unravel is not None:
        return state.unravel(weights)
    return LinearModel(weights, jnp.zeros(weights.shape[1:], weights.dtype) if intercept is None else intercept)


def any_in_row(array: jax.Array) -> jax.Array:
    return array.any(axis=tuple(range(1, array.ndim)), keepdims=True)
