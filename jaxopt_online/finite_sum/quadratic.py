"""The data term's second-order model, as coordinate descent sees it."""

from typing import Any, NamedTuple, Protocol, Self

import jax
import jax.numpy as jnp

from jaxopt_online.core.numerics import ratio
from jaxopt_online.core.random import random_words
from jaxopt_online.finite_sum.expansion import Expansion, Hessians, margin_of_error
from jaxopt_online.problems import LinearProblem
from jaxopt_online.sparse import Rows, cpu_form
from jaxopt_online.sparse.loops import read, when


class Quadratic(Protocol):
    """`moves` is whatever sums up the changes to the weights so far."""

    def describe(self, feature: jax.Array) -> jax.Array:
        """What stays the same for a feature while the weights move, stacked. Its curvature comes first."""

    def at_rest(self) -> Any:
        """`moves` at the start."""

    def slope(self, moves: Any, feature: jax.Array, description: jax.Array) -> jax.Array: ...

    def moved(self, moves: Any, feature: jax.Array, description: jax.Array, change: jax.Array) -> Any: ...

    def cost(self, feature: jax.Array) -> jax.Array | int:
        """The numbers that `slope` and `moved` go through."""


class ByGram(NamedTuple):
    """For few features: a coordinate step costs `d`, whatever the number of rows."""

    gradient: jax.Array
    hessian: jax.Array

    @classmethod
    def of(cls, problem: LinearProblem, gradient: jax.Array, curvatures: jax.Array) -> Self:
        hessian = problem.X.gram(curvatures)
        hessian += jnp.diag(margin_of_error(jnp.diag(hessian)))
        if problem.fit_intercept:
            sums = problem.X.rmatvec(curvatures)
            hessian -= jnp.outer(sums, ratio(sums, curvatures.sum()))
        return cls(gradient, hessian)

    def describe(self, feature: jax.Array) -> jax.Array:
        return read(read(self.hessian, feature), feature)[None]

    def at_rest(self) -> jax.Array:
        return self.gradient

    def slope(self, moves: jax.Array, feature: jax.Array, description: jax.Array) -> jax.Array:
        return read(moves, feature)

    def moved(self, moves: jax.Array, feature: jax.Array, description: jax.Array, change: jax.Array) -> jax.Array:
        return moves + change * read(self.hessian, feature)

    def cost(self, feature: jax.Array) -> int:
        return len(self.gradient) // 4 + 1  # They are in a run, and go four at a time.


class ByColumns(NamedTuple):
    """A coordinate step costs its column's non-zeros. `moves` are those of the margins, and of the intercept."""

    columns: Rows
    expansion: Expansion
    bounds: jax.Array
    centring: jax.Array

    @classmethod
    def of(cls, columns: Rows, expansion: Expansion) -> Self:
        return cls(columns, expansion, expansion.hessians.bound(), expansion.centring())

    def describe(self, feature: jax.Array) -> jax.Array:
        def terms(value: jax.Array, slope: jax.Array, bound: jax.Array) -> tuple[jax.Array, ...]:
            return value * slope, value * bound, value * value * bound

        slope, total, squares = self.columns.sum_along(cpu_form, feature, terms, self.expansion.slopes, self.bounds)
        return jnp.stack([squares - total * total * self.centring + margin_of_error(squares), slope, total])

    def at_rest(self) -> tuple[jax.Array, jax.Array]:
        return jnp.zeros_like(self.expansion.slopes), jnp.zeros_like(self.centring)

    def slope(self, moves: tuple[jax.Array, jax.Array], feature: jax.Array, description: jax.Array) -> jax.Array:
        of_margins, of_intercept = moves

        def term(value: jax.Array, hessian: Hessians, move: jax.Array) -> jax.Array:
            return value * hessian.times(move if self.expansion.inverse is None else move + of_intercept)

        return description[1] + self.columns.sum_along(cpu_form, feature, term, self.expansion.hessians, of_margins)

    def moved(
        self, moves: tuple[jax.Array, jax.Array], feature: jax.Array, description: jax.Array, change: jax.Array
    ) -> tuple[jax.Array, jax.Array]:
        (of_margins, of_intercept), hessians = moves, self.expansion.hessians

        def answer_across_classes(of_intercept: jax.Array) -> jax.Array:
            slope = self.columns.sum_along(cpu_form, feature, lambda value, each: value * each.times(change), hessians)
            return of_intercept + self.expansion.answer(slope)

        if hessians.across is None:
            of_intercept += self.expansion.answer(description[2] * change)
        elif self.expansion.inverse is not None:
            of_intercept = when((change != 0).any(), answer_across_classes, of_intercept)
        return self.columns.added(cpu_form, feature[None], change[None], of_margins), of_intercept

    def cost(self, feature: jax.Array) -> jax.Array | int:
        return self.columns.length(feature)


def leverages(problem: LinearProblem, norms: jax.Array) -> jax.Array:
    """Each row's squared length once the columns have unit length. It is large if the row holds a rare feature."""
    return problem.X.squared().matvec(ratio(1, jnp.square(norms))) + 1


def thinned(curvatures: jax.Array, leverages: jax.Array, count: jax.Array, seed: jax.Array) -> jax.Array:
    """Zero for all but at most about `count` rows, with a Hessian that is right on average (Xu et al. 2016)."""
    importance = curvatures * leverages
    chances = jnp.where(count < len(curvatures), jnp.minimum(count * ratio(importance, importance.sum()), 1), 1)
    draws = random_words(seed, jnp.arange(len(curvatures))).astype(chances.dtype) / 2.0**32
    return jnp.where(draws <= chances, ratio(curvatures, chances), 0)
