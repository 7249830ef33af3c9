"""Newton's step where the penalty is itself a quadratic, and the Hessian too large to form: conjugate gradients."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import lax

from jaxopt_online.core.numerics import ConjugateGradients, ratio, rounding_allowance
from jaxopt_online.finite_sum.newton.model import LossExpansion
from jaxopt_online.problems import LinearProblem

_TRUNCATION = 0.1
"""Conjugate gradients stop once an iteration gains this fraction of the mean gain so far (Nash and Sofer 1990)."""
_MAX_ITERATIONS = 500
_DIAGONAL_WEIGHT = 0.1
"""The full diagonal would scatter the many eigenvalues that equal the L2 strength (Hsia, Chiang and Lin 2018)."""


def solve_iteratively(
    problem: LinearProblem, expansion: LossExpansion, weights: jax.Array
) -> tuple[jax.Array, jax.Array]:
    """Weights near the minimum, by conjugate gradients; and the passes that they took."""
    X, l2, bounds = problem.X, problem.penalty.subgradient(jnp.ones_like(weights)), expansion.hessians.bound()
    diagonal = X.column_squares(bounds)
    if problem.fit_intercept:
        diagonal += rounding_allowance(diagonal) - jnp.square(X.rmatvec(bounds)) * expansion.centring()[None]
    preconditioner = ratio(1, _DIAGONAL_WEIGHT * diagonal + l2)

    def hessian_times(direction: jax.Array) -> jax.Array:
        return X.rmatvec(expansion.times(X.matvec(direction))) + l2 * direction

    def iterate(carry: Any) -> Any:
        search, iterations, total = carry
        search = search.step(hessian_times, preconditioner)
        return search, iterations + 1, total + search.decrease

    def goes_on(carry: Any) -> jax.Array:
        search, iterations, total = carry
        is_worthwhile = iterations * search.decrease > _TRUNCATION * total
        return (iterations == 0) | (is_worthwhile & (iterations < _MAX_ITERATIONS))

    start = ConjugateGradients.start(weights, -X.rmatvec(expansion.slopes) - l2 * weights)
    zero = jnp.zeros((), l2.dtype)
    search, iterations, _ = lax.while_loop(goes_on, iterate, (start, zero, zero))
    return search.point, iterations + 1
