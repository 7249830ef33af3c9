"""The second-order model of the data term that a Newton step minimises: in the margins, and then in the weights.

The intercept is always at its best for the weights, which is the same as centring each column. It therefore costs
no iterations, however far the features are from a mean of zero.
"""

from collections.abc import Callable
from typing import Any, NamedTuple, Protocol, Self

import jax
import jax.numpy as jnp

from jaxopt_online.core.numerics import matmul, ratio, rounding_allowance, sum_over_classes
from jaxopt_online.core.random import random_words
from jaxopt_online.core.trees import per_row
from jaxopt_online.problems import LinearProblem
from jaxopt_online.sparse import Rows, cpu_form
from jaxopt_online.sparse.loops import LARGEST_OPERAND, when


class Hessians(NamedTuple):
    """`diag(diagonal) - rank_one·rank_oneᵀ`, for one row or for each. Only a softmax has a `rank_one`."""

    diagonal: jax.Array
    rank_one: jax.Array | None

    def times(self, moves: jax.Array) -> jax.Array:
        if self.rank_one is None:
            return self.diagonal * moves
        return self.diagonal * moves - self.rank_one * sum_over_classes(self.rank_one * moves)[..., None]

    def own(self) -> jax.Array:
        """The diagonal of the whole."""
        return self.diagonal if self.rank_one is None else jnp.maximum(self.diagonal - jnp.square(self.rank_one), 0)

    def bound(self) -> jax.Array:
        """A diagonal that is no smaller in any direction, by Gershgorin's theorem."""
        if self.rank_one is None:
            return self.diagonal
        sums = self.diagonal + self.rank_one * (sum_over_classes(self.rank_one)[..., None] - 2 * self.rank_one)
        return jnp.maximum(sums, jnp.finfo(sums.dtype).eps * self.diagonal)


class LossExpansion(NamedTuple):
    """The second-order expansion of every row's loss in its margins, times the row's weight."""

    slopes: jax.Array
    """Those that are left once the intercept has made its `first_intercept_move`."""
    hessians: Hessians
    intercept_inverse: jax.Array | None
    """The inverse of the Hessian in the intercept; None if there is no intercept."""
    first_intercept_move: jax.Array

    @classmethod
    def of(cls, problem: LinearProblem, margins: jax.Array, slopes: jax.Array, damping: jax.Array) -> Self:
        """With `damping` added to the curvature of each row."""
        diagonal, rank_one = jax.vmap(problem.loss.hessian)(problem.y, margins)
        if rank_one is not None:
            rank_one = rank_one * per_row(jnp.sqrt(problem.row_weights(rank_one.dtype)), rank_one)
        hessians = Hessians(problem.weighted(diagonal + per_row(damping, diagonal)), rank_one)
        slopes = problem.weighted(slopes)
        raw = cls(slopes, hessians, inverse_of_sum(hessians) if problem.fit_intercept else None, slopes[0])
        move = raw.cancelling_step(slopes.sum(axis=0))
        return raw._replace(slopes=slopes + hessians.times(move[None]), first_intercept_move=move)

    def cancelling_step(self, slope: jax.Array) -> jax.Array:
        """The move of the intercept that cancels a slope along it."""
        if self.intercept_inverse is None:
            return jnp.zeros_like(slope)
        if self.intercept_inverse.ndim < 2:
            return -self.intercept_inverse * slope
        # A matrix product would keep coordinate descent from being one native function.
        count, move = max(LARGEST_OPERAND // len(slope), 1), jnp.zeros_like(slope)
        for first in range(0, len(slope), count):
            rows = slice(first, first + count)
            move -= jnp.sum(slope[rows, None] * self.intercept_inverse[rows], axis=0)
        return move

    def times(self, margin_moves: jax.Array) -> jax.Array:
        """How the slopes change with the margins, while the intercept stays at its best."""
        slopes = self.hessians.times(margin_moves)
        if self.intercept_inverse is None:
            return slopes
        return slopes + self.hessians.times(self.cancelling_step(slopes.sum(axis=0))[None])

    def intercept_move(self, margin_moves: jax.Array) -> jax.Array:
        """The best one in all, once the weights have moved the margins by `margin_moves`."""
        return self.first_intercept_move + self.cancelling_step(self.hessians.times(margin_moves).sum(axis=0))

    def centring(self) -> jax.Array:
        """Turns a column's sum, weighted by the Hessians' bounds, into its mean; or into zero with no intercept."""
        return ratio(int(self.intercept_inverse is not None), self.hessians.bound().sum(axis=0))


class Curvature(NamedTuple):
    """The model's Hessian in the weights, for the methods that need only its products."""

    times: Callable[[jax.Array], jax.Array]
    diagonal: jax.Array
    """Its own, or with several classes a bound on it."""

    @classmethod
    def of(cls, problem: LinearProblem, expansion: LossExpansion) -> Self:
        X, bounds = problem.X, expansion.hessians.bound()
        diagonal = X.column_squares(bounds)
        if problem.fit_intercept:
            centred = diagonal - jnp.square(X.rmatvec(bounds)) * expansion.centring()[None]
            diagonal = jnp.maximum(centred, 0) + rounding_allowance(diagonal)
        return cls(lambda move: X.rmatvec(expansion.times(X.matvec(move))), diagonal)


def centred_gram(problem: LinearProblem, curvatures: jax.Array) -> jax.Array:
    """The Hessian in the weights, for a loss of one margin whose rows have these weighted `curvatures`."""
    X = problem.X
    means = ratio(X.rmatvec(curvatures), curvatures.sum()) if problem.fit_intercept else jnp.zeros(X.shape[1], X.dtype)
    return X.gram(curvatures, means)  # type: ignore[no-any-return]


def suits_gram(problem: LinearProblem) -> bool:
    """Whether the Hessian is small enough to form: not much larger than the data."""
    n_features, *classes = problem.weights_shape
    return not classes and n_features <= LARGEST_OPERAND and n_features**2 <= max(problem.X.values.size, 2**14)


def inverse_of_sum(hessians: Hessians) -> jax.Array:
    diagonal = hessians.diagonal.sum(axis=0)
    if hessians.rank_one is None:
        return ratio(1, diagonal)
    total = jnp.diag(diagonal + rounding_allowance(diagonal)) - matmul(hessians.rank_one.T, hessians.rank_one)
    # Moving every class alike changes no loss. The constant gives that singular direction a curvature.
    return jnp.linalg.inv(total + diagonal.mean() / len(diagonal))


class QuadraticModel(Protocol):
    """The model in the weights, as coordinate descent sees it. Its `residual` sums up the changes to them so far."""

    def constants(self, feature: jax.Array) -> jax.Array:
        """What stays the same for a feature while the weights move, stacked. Its curvature and its slope come first."""

    def initial_residual(self) -> Any: ...

    def derivative(self, residual: Any, feature: jax.Array, constants: jax.Array) -> jax.Array: ...

    def updated(self, residual: Any, feature: jax.Array, constants: jax.Array, change: jax.Array) -> Any: ...

    def cost(self, feature: jax.Array) -> jax.Array | int:
        """The numbers that `derivative` and `updated` go through."""


class ColumnModel(NamedTuple):
    """A coordinate step costs its column's non-zeros. The residual is how the margins and the intercept have moved."""

    columns: Rows
    expansion: LossExpansion
    bounds: jax.Array
    centring: jax.Array

    @classmethod
    def of(cls, columns: Rows, expansion: LossExpansion) -> Self:
        return cls(columns, expansion, expansion.hessians.bound(), expansion.centring())

    def constants(self, feature: jax.Array) -> jax.Array:
        def terms(value: jax.Array, slope: jax.Array, bound: jax.Array) -> tuple[jax.Array, ...]:
            return value * slope, value * bound, value * value * bound

        slope, total, squares = self.columns.sum_along(cpu_form, feature, terms, self.expansion.slopes, self.bounds)
        return jnp.stack([squares - total * total * self.centring + rounding_allowance(squares), slope, total])

    def initial_residual(self) -> tuple[jax.Array, jax.Array]:
        return jnp.zeros_like(self.expansion.slopes), jnp.zeros_like(self.centring)

    def derivative(self, residual: tuple[jax.Array, jax.Array], feature: jax.Array, constants: jax.Array) -> jax.Array:
        of_margins, of_intercept = residual

        def term(value: jax.Array, hessian: Hessians, move: jax.Array) -> jax.Array:
            return value * hessian.times(move if self.expansion.intercept_inverse is None else move + of_intercept)

        return constants[1] + self.columns.sum_along(cpu_form, feature, term, self.expansion.hessians, of_margins)

    def updated(
        self, residual: tuple[jax.Array, jax.Array], feature: jax.Array, constants: jax.Array, change: jax.Array
    ) -> tuple[jax.Array, jax.Array]:
        (of_margins, of_intercept), hessians = residual, self.expansion.hessians

        def move_intercepts(of_intercept: jax.Array) -> jax.Array:
            slope = self.columns.sum_along(cpu_form, feature, lambda value, each: value * each.times(change), hessians)
            return of_intercept + self.expansion.cancelling_step(slope)

        if hessians.rank_one is None:
            of_intercept += self.expansion.cancelling_step(constants[2] * change)
        elif self.expansion.intercept_inverse is not None:
            of_intercept = when((change != 0).any(), move_intercepts, of_intercept)
        return self.columns.added(cpu_form, feature[None], change[None], of_margins), of_intercept

    def cost(self, feature: jax.Array) -> jax.Array | int:
        return self.columns.length(feature)


def leverages(problem: LinearProblem, norms: jax.Array) -> jax.Array:
    """Each row's squared length once the columns have unit length. It is large if the row holds a rare feature."""
    return problem.X.squared().matvec(ratio(1, jnp.square(norms))) + 1


def subsampled(curvatures: jax.Array, leverages: jax.Array, count: jax.Array, seed: jax.Array) -> jax.Array:
    """Zero for all but at most about `count` rows, with a Hessian that is right on average (Xu et al. 2016)."""
    return jnp.where(count < len(curvatures), sampling_factors(curvatures * leverages, count, seed), 1) * curvatures


def sampling_factors(importance: jax.Array, count: jax.Array, seed: jax.Array) -> jax.Array:
    """Zero, or one over the probability of being drawn. That is in proportion to `importance`, and sums to `count`."""
    probabilities = jnp.minimum(count * ratio(importance, importance.sum()), 1)
    draws = random_words(seed, jnp.arange(len(importance))).astype(probabilities.dtype) / 2.0**32
    return jnp.where(draws <= probabilities, ratio(1, probabilities), 0)
