"""The strongly convex problem whose dual the dual methods climb: the user's, plus `½ Σ κ_j·(w_j - center_j)²`.

For slopes with gradient `g = Σ p_i·s_i·a_i`, the best weights depend only on the *force* `κ·center - g`. A step in one
slope changes the force on that row's features alone. Moving the center to the solution, again and again, is the
proximal point method; where `κ` is zero there is nothing to move. An intercept always has a `κ`.

A row's *stiffness*, `p_i·Σ a_ij²/(l2_j + κ_j)`, is how far its margin gives way to a unit change of its slope. Times
the loss's curvature, it is the *condition*: roughly the epochs in which the error falls by a constant factor.
"""

from collections.abc import Callable
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp

from jaxopt_online.core import trees
from jaxopt_online.core.numerics import ratio
from jaxopt_online.core.pytree import Number
from jaxopt_online.penalties import Penalty
from jaxopt_online.penalties.operators import soft_threshold
from jaxopt_online.penalties.separable import ElasticNetBase, Zero
from jaxopt_online.problems import LinearModel, LinearProblem
from jaxopt_online.sets import Box, Boxed
from jaxopt_online.sparse import Form, Rows, SparseRows, in_best_form
from jaxopt_online.sparse.loops import read

SLOT_AXES: Any = LinearModel(1, 0)  # type: ignore[arg-type]
"""Along these, a table holds several numbers for each feature and for the intercept."""

_INTERCEPT_SHARE = 1 / 16
"""Of a row's stiffness. More would shorten every dual step, and less would slow the intercept down."""


class Scales(NamedTuple):
    """Of the rows of positive weight. Arrays broadcast against the weights."""

    squares: jax.Array
    """The weighted mean square of each column."""
    counts: jax.Array
    """The non-zeros of each column."""
    curvature: jax.Array
    """The largest of the loss."""
    n_rows: jax.Array

    @classmethod
    def of(cls, problem: LinearProblem) -> Self:
        X, shares = problem.X, problem.row_weights(problem.X.dtype)
        if isinstance(X, SparseRows):

            def add(sums: jax.Array, column: jax.Array, term: jax.Array) -> tuple[jax.Array, jax.Array]:
                return column, read(sums, column) + jnp.stack([term * term, jnp.ones_like(term)])

            rows, zeros = jnp.arange(problem.n_rows, dtype=jnp.uint32), jnp.zeros((X.shape[1], 2), X.dtype)
            squares, counts = in_best_form(lambda form: form.rewrite(X.csr, rows, jnp.sqrt(shares), zeros, add)).T
        else:
            squares = problem.mean(jnp.square(X.values))
            counts = jnp.sum((X.values != 0) & (shares > 0)[:, None], axis=0, dtype=X.dtype)
        curvature, n_rows = problem.curvatures().max(), jnp.sum(shares > 0, dtype=X.dtype)
        return cls(_like_weights(problem, squares), _like_weights(problem, counts), curvature, n_rows)

    def strength_for(self, condition: Number, *, by_feature: bool = False) -> jax.Array:
        """The L2 strength that gives this mean condition.

        `by_feature` gives each its own, as if the non-zeros of all columns had been scaled to one size.
        """
        squared_norm = ratio(self.squares, self.counts) * self.counts.sum() if by_feature else self.squares.sum()
        return jnp.where(squared_norm > 0, squared_norm, 1) * (self.curvature / self.n_rows) / condition


class Link(NamedTuple):
    """From force to weights. Each field is None, one number, or follows the features."""

    softness: Any
    """`1/(l2 + κ)`."""
    l1: Any = None
    lower: Any = None
    upper: Any = None

    def __call__(self, force: jax.Array) -> jax.Array:
        return self.clip(self.softness * (force if self.l1 is None else soft_threshold(force, self.l1)))

    def clip(self, weights: jax.Array) -> jax.Array:
        return weights if self.lower is None else jnp.clip(weights, self.lower, self.upper)

    def at(self, feature: jax.Array) -> "Link":
        return jax.tree.map(lambda leaf: read(leaf, feature) if leaf.ndim else leaf, self)

    def map(self, function: Callable[..., Any], *arrays: jax.Array) -> Any:
        """`function(link, *entries)` for every feature."""
        axes = jax.tree.map(lambda leaf: 0 if leaf.ndim else None, self)
        return jax.vmap(function, (axes, *[0] * len(arrays)))(self, *arrays)


class Subproblem(NamedTuple):
    link: Link
    intercept_link: Link
    """Its softness is zero if there is no intercept."""
    pull: LinearModel
    """`κ`."""
    stiffness: jax.Array
    """The mean over the rows."""

    @classmethod
    def of(cls, problem: LinearProblem, scales: Scales, strength: jax.Array) -> Self:
        """With the `κ` that raises the L2 strength to `strength`. It leaves out a penalty that is not separable."""
        net, box = _net_and_box(problem.penalty)
        limits = (net.strengths[0], *(() if box is None else (box.lower, box.upper)))
        link = Link(1 / strength, *(None if each is None else _like_weights(problem, each) for each in limits))
        stiffness = jnp.sum(scales.squares / strength, axis=0).max() / scales.n_rows
        of_intercept = _INTERCEPT_SHARE * problem.fit_intercept * (stiffness + 1 / scales.curvature)
        softness = of_intercept * scales.n_rows
        pull = LinearModel(strength - l2_strength(problem), ratio(1, softness))
        return cls(link, Link(softness), pull, stiffness + of_intercept)

    @classmethod
    def nearest(cls, problem: LinearProblem, scales: Scales) -> Self:
        """With a `κ` only where there is no L2 strength."""
        l2 = l2_strength(problem)
        return cls.of(problem, scales, jnp.where(l2 > 0, l2, scales.strength_for(1)))

    def held(self, params: LinearModel) -> LinearModel:
        """`κ·params`."""
        return jax.tree.map(jnp.multiply, self.pull, params)

    def force(self, center: LinearModel, gradient: LinearModel) -> LinearModel:
        return trees.minus(self.held(center), gradient)

    def model(self, force: LinearModel) -> LinearModel:
        return LinearModel(self.link(force.weights), self.intercept_link(force.intercept))

    def largest_stiffness(self, problem: LinearProblem) -> jax.Array:
        """Never zero. It is only a bound where the features differ in strength."""
        squared_norms = problem.X.squared_norms() * self.link.softness.max() + self.intercept_link.softness
        return jnp.maximum(problem.weighted(squared_norms).max(), jnp.finfo(squared_norms.dtype).eps)

    def look(
        self, form: Form, X: Rows, row: jax.Array, table: LinearModel, weight: Callable[[Link, jax.Array], jax.Array]
    ) -> tuple[jax.Array, jax.Array]:
        """A row's margin, where each weight is `weight(link, entry of table)`; and its stiffness over its share."""

        def term(link: Link, entry: jax.Array, value: jax.Array) -> tuple[jax.Array, jax.Array]:
            return value * weight(link, entry), value * value * link.softness

        if isinstance(X, SparseRows):
            sums = form.row_sums(X.csr, row[None], lambda j, a: term(self.link.at(j), read(table.weights, j), a))
        else:
            sums = self.link.map(term, table.weights, read(X.values, row))
        product, squared_norm = (each.sum(axis=0) for each in sums)
        return product + weight(self.intercept_link, table.intercept), squared_norm.max() + self.intercept_link.softness


def pushed(form: Form, X: Rows, row: jax.Array, amount: jax.Array, force: LinearModel) -> LinearModel:
    """`force + amount·row`, where the row has a one for the intercept."""
    return LinearModel(X.added(form, row[None], amount[None], force.weights), force.intercept + amount)


def is_separable(penalty: Penalty) -> bool:
    """Whether a `Link` can express it."""
    return isinstance(penalty, ElasticNetBase | Box | Boxed)


def l2_strength(problem: LinearProblem) -> jax.Array:
    _, l2 = _net_and_box(problem.penalty)[0].strengths
    return _like_weights(problem, 0 if l2 is None else l2)


def _net_and_box(penalty: Penalty) -> tuple[ElasticNetBase, Box | None]:
    if isinstance(penalty, Boxed):
        return penalty.inner, penalty.box
    return penalty if isinstance(penalty, ElasticNetBase) else Zero(), penalty if isinstance(penalty, Box) else None


def _like_weights(problem: LinearProblem, values: Number) -> jax.Array:
    array = jnp.asarray(values, problem.X.dtype)
    return jnp.expand_dims(array, range(array.ndim, len(problem.weights_shape))) if array.ndim else array
