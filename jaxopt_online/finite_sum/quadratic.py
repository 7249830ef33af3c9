"""The data term's second-order model, as coordinate descent sees it.

The intercept is always at its best for the weights, which is the same as centring each column. It therefore costs
no epochs, however far the features are from a mean of zero.
"""

from typing import Any, NamedTuple, Protocol, Self

import jax
import jax.numpy as jnp

from jaxopt_online.penalties.operators import ratio
from jaxopt_online.problems import LinearProblem
from jaxopt_online.sparse import Rows, cpu_form
from jaxopt_online.sparse.loops import read

_ROUNDINGS = 32
"""Added to a centred curvature, which may otherwise be nothing but the rounding of the uncentred one."""


class Expansion(NamedTuple):
    """The derivatives of each row's loss, times the row's share."""

    slopes: jax.Array
    curvatures: jax.Array
    fit_intercept: bool

    def mean(self, weighted_sum: jax.Array) -> jax.Array:
        """What to centre by, from a sum over rows weighted by `curvatures`; zero if there is no intercept."""
        return ratio(weighted_sum, self.curvatures.sum(axis=0)) if self.fit_intercept else jnp.zeros_like(weighted_sum)

    def centred(self) -> Self:
        """With the slopes that the best move of the intercept alone would leave."""
        return self._replace(slopes=self.slopes - self.curvatures * self.mean(self.slopes.sum(axis=0))[None])

    def intercept_move(self, margin_moves: jax.Array) -> jax.Array:
        """The best one, once the weights have moved the margins so."""
        return -self.mean(jnp.sum(self.slopes + self.curvatures * margin_moves, axis=0))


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
    def of(cls, problem: LinearProblem, expansion: Expansion) -> Self:
        hessian = problem.X.gram(expansion.curvatures)
        hessian += jnp.diag(_margin_of_error(jnp.diag(hessian)))
        if problem.fit_intercept:
            sums = problem.X.rmatvec(expansion.curvatures)
            hessian -= jnp.outer(sums, expansion.mean(sums))
        return cls(problem.X.rmatvec(expansion.centred().slopes), hessian)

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
    slopes: jax.Array
    curvatures: jax.Array
    per_curvature: jax.Array
    """One over the sum of `curvatures`; zero if there is no intercept."""

    @classmethod
    def of(cls, columns: Rows, expansion: Expansion) -> Self:
        one = jnp.ones_like(expansion.slopes[0])
        return cls(columns, expansion.centred().slopes, expansion.curvatures, expansion.mean(one))

    def describe(self, feature: jax.Array) -> jax.Array:
        def terms(value: jax.Array, slope: jax.Array, curvature: jax.Array) -> tuple[jax.Array, ...]:
            return value * slope, value * curvature, value * value * curvature

        slope, total, squares = self.columns.sum_along(cpu_form, feature, terms, self.slopes, self.curvatures)
        return jnp.stack([squares - total * total * self.per_curvature + _margin_of_error(squares), slope, total])

    def at_rest(self) -> tuple[jax.Array, jax.Array]:
        return jnp.zeros_like(self.slopes), jnp.zeros_like(self.per_curvature)

    def slope(self, moves: tuple[jax.Array, jax.Array], feature: jax.Array, description: jax.Array) -> jax.Array:
        (of_margins, of_intercept), (_, at_rest, total) = moves, description
        gained = self.columns.sum_along(cpu_form, feature, lambda a, h, u: a * h * u, self.curvatures, of_margins)
        return at_rest + gained + total * of_intercept

    def moved(
        self, moves: tuple[jax.Array, jax.Array], feature: jax.Array, description: jax.Array, change: jax.Array
    ) -> tuple[jax.Array, jax.Array]:
        (of_margins, of_intercept), (_, _, total) = moves, description
        of_margins = self.columns.added(cpu_form, feature[None], change[None], of_margins)
        return of_margins, of_intercept - change * total * self.per_curvature

    def cost(self, feature: jax.Array) -> jax.Array | int:
        return self.columns.length(feature)


def _margin_of_error(squares: jax.Array) -> jax.Array:
    limits = jnp.finfo(squares.dtype)
    return _ROUNDINGS * limits.eps * squares + limits.tiny**0.5
