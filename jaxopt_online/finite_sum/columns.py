"""A linear model's matrix by columns, by which products can pass over the features that do not matter."""

from typing import NamedTuple, Self

import jax
import jax.numpy as jnp

from jaxopt_online.penalties import Coupling
from jaxopt_online.penalties.norms import slack
from jaxopt_online.problems import LinearProblem
from jaxopt_online.sparse import Rows, SparseRows, cpu_form
from jaxopt_online.sparse.loops import count_up, natively, read, when, write


class Columns(NamedTuple):
    matrix: Rows
    squares: jax.Array
    """The weighted mean square of each column."""
    sizes: jax.Array
    """Its weighted mean magnitude."""

    @classmethod
    def of(cls, problem: LinearProblem) -> Self:
        matrix, shares = problem.X.transposed(), problem.row_weights(problem.X.dtype)

        def measure(feature: jax.Array, sums: tuple[jax.Array, jax.Array]) -> tuple[jax.Array, jax.Array]:
            square, size = matrix.sum_along(cpu_form, feature, lambda a, p: (p * a * a, p * abs(a)), shares)
            return write(sums[0], feature, square), write(sums[1], feature, size)

        zeros = jnp.zeros(matrix.shape[0], shares.dtype)
        return cls(matrix, *natively(lambda sums: count_up(len(zeros), measure, sums), (zeros, zeros)))

    def gradient_or_bound(self, problem: LinearProblem, slopes: jax.Array, weights: jax.Array) -> jax.Array:
        """`Σ p_i·s_i·a_i`; but a bound on its size where that bound is too small to move a weight off zero.

        The duality gap is the same either way, and screening stays safe. In text, this spares most of the columns.
        """
        weighted, strengths = problem.weighted(slopes), slack(problem.penalty, jnp.zeros_like(weights))
        is_separable = problem.penalty.coupling is Coupling.NONE and weights.ndim == 1
        if strengths is None or not is_separable or not isinstance(self.matrix, SparseRows):
            return problem.X.rmatvec(weighted)

        def consider(feature: jax.Array, gradient: jax.Array) -> jax.Array:
            def compute(gradient: jax.Array) -> jax.Array:
                return write(gradient, feature, self.matrix.sum_along(cpu_form, feature, jnp.multiply, weighted))

            return when(read(gradient, feature) < 0, compute, gradient)

        bounds = self.sizes * abs(slopes).max()
        pending = jnp.where((bounds < strengths) & (weights == 0), bounds, -1)
        return natively(lambda pending: count_up(len(weights), consider, pending), pending)
