"""Newton's step where the penalty is itself a quadratic, so that the step solves a linear system."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import lax

from jaxopt_online.core.numerics import ConjugateGradients, ratio
from jaxopt_online.finite_sum.expansion import Expansion, margin_of_error
from jaxopt_online.finite_sum.quadratic import ByGram
from jaxopt_online.penalties import Penalty
from jaxopt_online.problems import LinearProblem

_ENOUGH = 0.1
"""Conjugate gradients stop once an iteration gains this share of the mean gain so far (Nash and Sofer 1990)."""
_MOST_ITERATIONS = 500
_DIAGONAL_SHARE = 0.1
"""The full diagonal would scatter the many eigenvalues that equal the L2 strength (Hsia, Chiang and Lin 2018)."""


def solve_directly(model: ByGram, penalty: Penalty, weights: jax.Array) -> jax.Array:
    """The weights at the minimum. Rounding may leave the matrix indefinite, which Cholesky's method cannot take."""
    l2 = _strengths(penalty, weights)
    hessian = model.hessian + jnp.diag(l2)
    scales = lax.rsqrt(abs(jnp.diag(hessian)))
    scaled = jnp.linalg.solve(hessian * jnp.outer(scales, scales), scales * (model.gradient + l2 * weights))
    return weights - scales * scaled


def solve_iteratively(problem: LinearProblem, expansion: Expansion, weights: jax.Array) -> tuple[jax.Array, jax.Array]:
    """Weights near the minimum, by conjugate gradients; and the passes that they took."""
    X, l2, bounds = problem.X, _strengths(problem.penalty, weights), expansion.hessians.bound()
    diagonal = X.squared().rmatvec(bounds)
    if problem.fit_intercept:
        diagonal += margin_of_error(diagonal) - jnp.square(X.rmatvec(bounds)) * expansion.centring()[None]
    preconditioner = ratio(1, _DIAGONAL_SHARE * diagonal + l2)

    def hessian_times(direction: jax.Array) -> jax.Array:
        slopes = expansion.hessians.times(X.matvec(direction))
        if problem.fit_intercept:
            slopes += expansion.hessians.times(expansion.answer(slopes.sum(axis=0))[None])
        return X.rmatvec(slopes) + l2 * direction

    def iterate(carry: Any) -> Any:
        search, iterations, total = carry
        search = search.step(hessian_times, preconditioner)
        return search, iterations + 1, total + search.decrease

    def goes_on(carry: Any) -> jax.Array:
        search, iterations, total = carry
        pays = iterations * search.decrease > _ENOUGH * total
        return (iterations == 0) | (pays & (iterations < _MOST_ITERATIONS))

    start, zero = (
        ConjugateGradients.start(weights, -X.rmatvec(expansion.slopes) - l2 * weights),
        jnp.zeros((), l2.dtype),
    )
    search, iterations, _ = lax.while_loop(goes_on, iterate, (start, zero, zero))
    return search.point, iterations + 1


def _strengths(penalty: Penalty, weights: jax.Array) -> jax.Array:
    return penalty.subgradient(jnp.ones_like(weights))
