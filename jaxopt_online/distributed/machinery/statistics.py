"""Statistics of each column and row, and what DSO and PSGD derive from them: step sizes, and which weights are zero."""

from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp

from jaxopt_online.core import trees
from jaxopt_online.core.numerics import ratio
from jaxopt_online.core.pytree import stored
from jaxopt_online.problems import LinearModel
from jaxopt_online.sharding import SplitProblem

_FIRST_STEP = 0.3
"""The fraction of its distance from the optimum that a coordinate is to cover in its first epoch."""
_COUPLING = 0.25
"""A rare feature moves a row's margin together with about this fraction of the row's other features."""


@stored
class NonzeroCounts(NamedTuple):
    """`c_j` and `r_i`. A column's penalty and a row's conjugate loss are divided among their non-zeros."""

    of_columns: jax.Array
    of_rows: jax.Array

    @classmethod
    def of(cls, problem: SplitProblem) -> Self:
        pattern = problem.X.with_ones().mapped(jnp.ones_like)
        n_rows, n_columns = pattern.shape
        return cls(pattern.rmatvec(jnp.ones(n_rows, pattern.dtype)), pattern.matvec(jnp.ones(n_columns, pattern.dtype)))

    def strengths_per_nonzero(self, problem: SplitProblem) -> Any:
        """`λ1/c_j` and `λ2/c_j`."""
        return jax.tree.map(lambda strength: ratio(strength, self.of_columns), _strengths(problem))


@stored
class DataScales(NamedTuple):
    null_margin: jax.Array
    """Of the null model, which has no weights."""
    rms_slope: jax.Array
    """The root mean square of the slopes of the null model, or of a start that is worse."""
    gradient_sizes: jax.Array
    """For each column, the size of `Σ p_i·s_i·a_ij` if the slopes were of that size and random."""
    curvatures: jax.Array
    """For each column, the bound on the data term's second derivative."""
    coupled_curvatures: jax.Array
    """The same, if the other features of its rows move along with it."""
    product_norms: jax.Array
    """For each row, the norm of its `a_ij·w_j` if each weight had taken a Newton step against such a gradient."""
    start_distances: jax.Array
    """For each column, the size of its weight in a start that is worse than the null model; otherwise zero."""

    @classmethod
    def with_start(cls, problem: SplitProblem, counts: NonzeroCounts, params: LinearModel) -> tuple[Self, LinearModel]:
        """A start at zero has its intercept moved to the middle of a regression's labels, however far out that is."""
        squares, row_weights = problem.X.with_ones().squared(), problem.row_weights(problem.X.dtype)
        curvatures = squares.rmatvec(row_weights * problem.curvatures())
        start, null = zero_unused_weights(params, curvatures), trees.zeros_like(params)
        if problem.fit_intercept and not problem.loss.is_classifier:
            null = null._replace(intercept=problem.loss.best_constant(problem.y, row_weights))
            start = trees.select(trees.count_nonzero(start) == 0, null, start)
        is_worse, offset = problem.objective(start) > problem.objective(null), trees.minus(start, null)
        distances = jnp.where(is_worse, abs(problem.X.with_intercept(offset.intercept, offset.weights)), 0)

        slope = jnp.sqrt(problem.mean(jnp.square(problem.slopes(problem.margins(trees.select(is_worse, start, null))))))
        slope = jnp.where(slope > 0, slope, 1)
        gradients = slope * jnp.sqrt(squares.rmatvec(jnp.square(row_weights)))
        coupled = curvatures * (1 + _COUPLING * ratio(problem.mean(counts.of_rows), counts.of_columns))
        weights, margins = gradients * _newton_steps(problem, coupled), slope / problem.curvatures()
        products = jnp.sqrt(squares.matvec(jnp.square(weights)) + ratio(jnp.square(margins), counts.of_rows))
        return cls(null.intercept, slope, gradients, curvatures, coupled, products, distances), start

    def distances(self, problem: SplitProblem) -> jax.Array:
        """How far each weight may have to go."""
        return jnp.maximum(self.gradient_sizes * _newton_steps(problem, self.coupled_curvatures), self.start_distances)

    def step_sizes(self, problem: SplitProblem, is_adagrad: bool) -> tuple[jax.Array, jax.Array]:
        """DSO's `η0` for the weights and for the slopes.

        AdaGrad's is a distance. Without AdaGrad it is divided by the expected root of one epoch's squared gradients.
        """
        if is_adagrad:
            primal = _FIRST_STEP * self.distances(problem)
            return primal, jnp.full_like(self.product_norms, _FIRST_STEP * self.rms_slope)
        dual = ratio(self.rms_slope, problem.weighted(self.product_norms))
        return _FIRST_STEP * _newton_steps(problem, self.coupled_curvatures), _FIRST_STEP * dual

    def with_exact_zeros(self, problem: SplitProblem, model: LinearModel, gradient: jax.Array) -> LinearModel:
        """The gradient of one non-zero is far above its threshold `λ1/c_j`, so iterates only hover about zero.

        A weight is zeroed if a proximal Newton step on it alone, along the `gradient` of all rows, would end there.
        """
        l1, _ = _strengths(problem)
        if l1 is None:
            return model
        is_zero = abs(self.curvatures * model.weights - gradient) <= l1
        return model._replace(weights=jnp.where(is_zero, 0, model.weights))


def zero_unused_weights(model: LinearModel, curvatures: jax.Array) -> LinearModel:
    """A column of no curvature has no entry in a row that counts. No update reaches its weight, and zero is best."""
    return model._replace(weights=jnp.where(trees.per_row(curvatures, model.weights) > 0, model.weights, 0))


def _strengths(problem: Any) -> Any:
    """An elastic net's `λ1` and `λ2` for every column; None for a term that it lacks."""
    X, ones = problem.X, jnp.ones(problem.X.shape[1], problem.X.dtype)
    return jax.tree.map(lambda each: X.with_intercept(0, trees.per_row(each, ones) * ones), problem.penalty.strengths)


def _newton_steps(problem: SplitProblem, curvatures: jax.Array) -> jax.Array:
    _, l2 = _strengths(problem)
    return ratio(1, curvatures if l2 is None else curvatures + l2)
