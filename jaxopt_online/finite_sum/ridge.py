"""Newton's step where the penalty is itself a quadratic, so that the step solves a linear system."""

import jax
import jax.numpy as jnp
from jax import lax

from jaxopt_online.core import trees
from jaxopt_online.finite_sum.quadratic import ByGram, Expansion
from jaxopt_online.penalties import Penalty
from jaxopt_online.penalties.operators import ratio
from jaxopt_online.problems import LinearModel, LinearProblem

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


def solve_iteratively(
    problem: LinearProblem, weights: jax.Array, margins: jax.Array, expansion: Expansion, added: jax.Array
) -> tuple[LinearModel, jax.Array]:
    """The move to near the minimum by conjugate gradients, and the passes that they took.

    The Hessian is exact, also across classes, but for the curvature that is `added` to each row.
    """
    l2, curvatures = _strengths(problem.penalty, weights), expansion.curvatures
    slopes, slopes_along = jax.linearize(problem.slopes, margins)

    def hessian_times(move: LinearModel) -> LinearModel:
        moved = problem.margins(move)
        product = problem.gradient(slopes_along(moved) + added * moved)
        return product._replace(weights=product.weights + l2 * move.weights)

    per_curvature = ratio(int(problem.fit_intercept), curvatures.sum(axis=0))[None]
    sums = problem.X.rmatvec(curvatures) if problem.fit_intercept else jnp.zeros_like(weights)
    squares = problem.X.squared().rmatvec(curvatures)
    diagonal = jnp.maximum(squares - sums * sums * per_curvature, jnp.finfo(l2.dtype).eps * squares)
    diagonal = _DIAGONAL_SHARE * diagonal + l2

    def preconditioned(residual: LinearModel) -> LinearModel:
        """By the Hessian's diagonal, as it would be if the columns were centred."""
        alone = residual.intercept[None] * per_curvature
        of_weights = ratio(residual.weights - sums * alone, diagonal)
        return LinearModel(of_weights, jnp.sum(alone - jnp.sum(sums * of_weights, 0, keepdims=True) * per_curvature, 0))

    def iterate(search: tuple) -> tuple:
        move, residual, direction, former_size, count, _, total_gain = search
        towards = preconditioned(residual)
        size = trees.dot(residual, towards)
        direction = trees.plus(towards, ratio(size, former_size), direction)
        product = hessian_times(direction)
        length = ratio(size, trees.dot(direction, product))
        move, residual = trees.plus(move, length, direction), trees.plus(residual, -length, product)
        return move, residual, direction, size, count + 1, length * size, total_gain + length * size

    def goes_on(search: tuple) -> jax.Array:
        *_, count, gain, total_gain = search
        return (count == 0) | ((count * gain > _ENOUGH * total_gain) & (count < _MOST_ITERATIONS))

    gradient = problem.gradient(slopes)
    residual = LinearModel(-gradient.weights - l2 * weights, -gradient.intercept)
    nothing, zero = trees.zeros_like(residual), jnp.zeros((), l2.dtype)
    move, *_, count, _, _ = lax.while_loop(goes_on, iterate, (nothing, residual, nothing, zero, zero, zero, zero))
    return move, count + 1


def _strengths(penalty: Penalty, weights: jax.Array) -> jax.Array:
    return penalty.subgradient(jnp.ones_like(weights))
