"""The strongly convex problem whose dual the dual methods climb: theirs, plus `½ Σ κ_j·(w_j - center_j)²`.

For slopes with gradient `g = Σ p_i·s_i·a_i`, the best weights depend only on the *force* `κ·center - g`. A step in one
slope changes the force on that row's features alone. Moving the center to the solution, again and again, is the
proximal point method; where `κ` is zero there is nothing to move. The intercept always has a `κ`.
"""

from collections.abc import Callable
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp

from jaxopt_online.core import trees
from jaxopt_online.core.pytree import Number
from jaxopt_online.core.trees import per_row
from jaxopt_online.penalties import Penalty
from jaxopt_online.penalties.operators import ratio, soft_threshold
from jaxopt_online.penalties.separable import Net, Zero
from jaxopt_online.problems import LinearModel, LinearProblem
from jaxopt_online.sets import Box, Boxed
from jaxopt_online.sparse import Form, Rows, SparseRows
from jaxopt_online.sparse.loops import read

_INTERCEPT_SHARE = 0.125
"""Of a row's stiffness. More would shorten every dual step, and less would slow the intercept down."""


class Scales(NamedTuple):
    """Of the data. Means are weighted by the rows' shares."""

    squares: jax.Array
    """The mean square of each column."""
    frequencies: jax.Array
    """How often each column is not zero."""
    curvature: jax.Array
    """The largest of the loss."""
    n_rows: jax.Array
    """Those of positive weight."""

    @classmethod
    def of(cls, problem: LinearProblem) -> Self:
        X, shares = problem.X, problem.shares(problem.X.dtype)
        if isinstance(X, SparseRows):
            squares = SparseRows(X.csr.replace(values=jnp.square(X.values))).rmatvec(shares)
            frequencies = SparseRows(X.csr.replace(values=jnp.ones_like(X.values))).rmatvec(shares)
        else:
            squares, frequencies = problem.mean(jnp.square(X.values)), problem.mean((X.values != 0).astype(X.dtype))
        curvatures = jax.vmap(lambda label: jnp.asarray(problem.loss.curvature(label), X.dtype))(problem.y)
        return cls(squares, frequencies, curvatures.max(), jnp.sum(shares > 0, dtype=X.dtype))

    def strength_for(self, condition: Number, *, by_feature: bool) -> jax.Array:
        """The L2 strength at which the mean of `stiffness·curvature` is `condition`.

        `by_feature` gives each its own, as if the non-zeros of all columns had been scaled to one size.
        """
        squared_norm = self.squares.sum()
        if by_feature:
            squared_norm = ratio(self.squares, self.frequencies) * self.frequencies.sum()
        return jnp.where(squared_norm > 0, squared_norm, 1) * (self.curvature / (self.n_rows * condition))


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


class Subproblem(NamedTuple):
    link: Link
    intercept_softness: jax.Array
    """Zero if there is no intercept."""
    pull: LinearModel
    """`κ`."""
    coupled: Penalty | None
    """A penalty that the link cannot express. Its prox alternates with the dual steps, as in ADMM."""

    @classmethod
    def of(cls, problem: LinearProblem, scales: Scales, least_strength: jax.Array) -> Self:
        """With the `κ` that raises the L2 strength to `least_strength`: one number if the penalty is coupled."""
        like = jnp.zeros(problem.weights_shape, problem.X.dtype)

        def fitted(values: Number | None) -> Any:
            return (
                None
                if values is None
                else per_row(values, like)
                if jnp.ndim(values)
                else jnp.asarray(values, like.dtype)
            )

        net, box = net_and_box(problem.penalty) or (Zero(), None)
        l1, l2 = map(fitted, net.strengths)
        l2 = 0 if l2 is None else l2
        strength = jnp.maximum(l2, fitted(least_strength))
        link = Link(1 / strength, l1, *(() if box is None else (fitted(box.lower), fitted(box.upper))))

        squared_norm = jnp.sum(per_row(scales.squares, like) / strength, axis=0).max()
        softness = _INTERCEPT_SHARE * (squared_norm + scales.n_rows / scales.curvature) * problem.fit_intercept
        pull = LinearModel(strength - l2, ratio(1, softness))
        return cls(link, softness, pull, None if net_and_box(problem.penalty) else problem.penalty)

    def force(self, center: LinearModel, gradient: LinearModel) -> LinearModel:
        held = jax.tree.map(jnp.multiply, self.pull, center)
        force = trees.minus(held, gradient)
        # The last prox has already answered the gradient so far.
        return force if self.coupled is None else force._replace(weights=held.weights)

    def model(self, force: LinearModel, gradient: LinearModel) -> LinearModel:
        if self.coupled is None:
            weights = self.link(force.weights)
        else:
            weights = self.coupled.prox(self.link(force.weights - gradient.weights), self.link.softness)
        return LinearModel(weights, self.intercept_softness * force.intercept)

    def look(
        self, form: Form, X: Rows, row: jax.Array, table: jax.Array, weight: Callable[[Link, jax.Array], jax.Array]
    ) -> tuple[jax.Array, jax.Array]:
        """A row's product with `weight(link, entry of table)`, and its squared norm in the subproblem's metric."""

        def term(link: Link, entry: jax.Array, value: jax.Array) -> tuple[jax.Array, jax.Array]:
            return value * weight(link, entry), value * value * link.softness

        if isinstance(X, SparseRows):
            sums = form.row_sums(X.csr, row[None], lambda j, value: term(self.link.at(j), read(table, j), value))
        else:
            axes = jax.tree.map(lambda leaf: 0 if leaf.ndim else None, self.link)
            sums = jax.vmap(term, (axes, 0, 0))(self.link, table, read(X.values, row))
        product, squared_norm = (each.sum(axis=0) for each in sums)
        return product, squared_norm.max() + self.intercept_softness


def net_and_box(penalty: Penalty) -> tuple[Net, Box | None] | None:
    """The parts of an elastic net within a box; None for any other penalty."""
    if isinstance(penalty, Boxed):
        return penalty.inner, penalty.box
    if isinstance(penalty, Box):
        return Zero(), penalty
    return (penalty, None) if isinstance(penalty, Net) else None
