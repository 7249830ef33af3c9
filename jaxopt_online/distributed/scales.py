"""The sizes of each column and row, and what follows from them: default step sizes, and which weights are zero."""

from typing import NamedTuple, Self

import jax
import jax.numpy as jnp

from jaxopt_online.core import trees
from jaxopt_online.core.numerics import ratio
from jaxopt_online.core.pytree import stored
from jaxopt_online.distributed import blocks
from jaxopt_online.distributed.blocks import Counts
from jaxopt_online.problems import LinearModel
from jaxopt_online.sharding import SplitProblem

_FRACTION = 0.3
"""Of the distance that a coordinate has to go, in its first epoch."""

_CROWDING = 0.25
"""A rare feature shares the work of moving a row's margin with about this fraction of the row's other features."""


@stored
class Scales(NamedTuple):
    origin: jax.Array
    """The margin of the model with no weights."""
    slope: jax.Array
    """The root mean square of the slopes of the model with no weights, or of a start that is worse."""
    pulls: jax.Array
    """For each column, the size of `Σ p_i·s_i·a_ij` if the slopes were of that size and random."""
    curvatures: jax.Array
    """For each column, the bound on the data term's second derivative."""
    stiffness: jax.Array
    """The same, if the other features of its rows move along with it."""
    products: jax.Array
    """For each row, the norm of its `a_ij·w_j` if each weight had answered that pull."""
    returns: jax.Array
    """For each column, the size of its weight in a start that is worse than none; otherwise zero."""

    @classmethod
    def and_start(cls, problem: SplitProblem, counts: Counts, params: LinearModel) -> tuple[Self, LinearModel]:
        """A start at zero has its intercept moved to the middle of a regression's labels, however far out that is."""
        squares, shares = problem.X.with_ones().squared(), problem.row_weights(problem.X.dtype)
        curvatures = squares.rmatvec(shares * problem.curvatures())
        start, blank = blocks.without_idle_columns(params, curvatures), trees.zeros_like(params)
        if problem.fit_intercept and not problem.loss.is_classifier:
            blank = blank._replace(intercept=problem.loss.best_constant(problem.y, shares))
            start = trees.select(trees.count_nonzero(start) == 0, blank, start)
        is_bad = problem.objective(start) > problem.objective(blank)
        returns = jnp.where(is_bad, abs(blocks.joined(problem, trees.minus(start, blank))), 0)

        slope = jnp.sqrt(problem.mean(jnp.square(problem.slopes(problem.margins(trees.select(is_bad, start, blank))))))
        slope = jnp.where(slope > 0, slope, 1)
        pulls = slope * jnp.sqrt(squares.rmatvec(jnp.square(shares)))
        stiffness = curvatures * (1 + _CROWDING * ratio(problem.mean(counts.of_rows), counts.of_columns))
        weights, margins = pulls * _newton_steps(problem, stiffness), slope / problem.curvatures()
        products = jnp.sqrt(squares.matvec(jnp.square(weights)) + ratio(jnp.square(margins), counts.of_rows))
        return cls(blank.intercept, slope, pulls, curvatures, stiffness, products, returns), start

    def distances(self, problem: SplitProblem) -> jax.Array:
        """How far each weight may have to go."""
        return jnp.maximum(self.pulls * _newton_steps(problem, self.stiffness), self.returns)

    def step_sizes(self, problem: SplitProblem, adagrad: bool) -> tuple[jax.Array, jax.Array]:
        """DSO's `η0` for the weights and for the slopes.

        AdaGrad's is a distance. Without AdaGrad it is divided by the expected root of one epoch's squared gradients.
        """
        if adagrad:
            return _FRACTION * self.distances(problem), jnp.full_like(self.products, _FRACTION * self.slope)
        of_rows = ratio(self.slope, problem.weighted(self.products))
        return _FRACTION * _newton_steps(problem, self.stiffness), _FRACTION * of_rows

    def with_exact_zeros(self, problem: SplitProblem, model: LinearModel, gradient: jax.Array) -> LinearModel:
        """One non-zero pulls on a weight far harder than its share of `λ1` holds it, so iterates only hover about zero.

        A weight is zeroed if a proximal Newton step on it alone, along the `gradient` of all rows, would end there.
        """
        l1, _ = blocks.strengths(problem)
        if l1 is None:
            return model
        is_zero = abs(self.curvatures * model.weights - gradient) <= l1
        return model._replace(weights=jnp.where(is_zero, 0, model.weights))


def _newton_steps(problem: SplitProblem, curvatures: jax.Array) -> jax.Array:
    _, l2 = blocks.strengths(problem)
    return ratio(1, curvatures if l2 is None else curvatures + l2)
