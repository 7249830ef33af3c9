"""The intercept is free, so no oracle can move it. It is minimised out, from the margins alone."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from jaxopt_online.core import trees
from jaxopt_online.core.batch_solver import rounding
from jaxopt_online.core.numerics import matmul
from jaxopt_online.problems import LinearProblem

_MOST_TRIALS = 30
_ROUNDINGS = 8
_DAMPING = 10
"""The factor by which a failed trial raises the damping, and a good one lowers it."""


class _Trial(NamedTuple):
    """An intercept, and `f` there."""

    intercept: jax.Array
    value: jax.Array
    slope: jax.Array
    hessian: jax.Array
    noise: jax.Array
    """A slope this small is rounding."""


def best_intercept(problem: LinearProblem, products: jax.Array, intercept: jax.Array) -> jax.Array:
    """For the margins `products + intercept`, by Newton's method with the damping of Levenberg and Marquardt."""
    if not problem.fit_intercept:
        return intercept
    eps, curvature_bound = jnp.finfo(intercept.dtype).eps, problem.mean(problem.curvatures())
    identity = jnp.eye(intercept.size, dtype=intercept.dtype)

    def evaluate(intercept: jax.Array) -> _Trial:
        margins = products + intercept[None]
        slopes = problem.slopes(margins)
        diagonal, outer = jax.vmap(problem.loss.hessian)(problem.y, margins)
        hessian = jnp.diag(problem.mean(diagonal).ravel())
        if outer is not None:
            hessian -= matmul(problem.weighted(outer).T, outer)
        noise = _ROUNDINGS * eps * problem.mean(abs(slopes) + diagonal * abs(margins)).max()
        return _Trial(intercept, problem.data_term_at(margins), problem.mean(slopes).ravel(), hessian, noise)

    def attempt(search: tuple[_Trial, jax.Array, jax.Array]) -> tuple[_Trial, jax.Array, jax.Array]:
        best, damping, number = search
        matrix = best.hessian + damping * curvature_bound * identity
        move = best.slope / matrix[0] if len(matrix) == 1 else jnp.linalg.solve(matrix, best.slope)
        trial = evaluate(best.intercept - move.reshape(intercept.shape))
        is_flatter = abs(trial.slope).max() < abs(best.slope).max()
        is_better = (number == 0) | (trial.value < best.value + jnp.where(is_flatter, 1, -1) * rounding(best.value))
        damping = jnp.where(is_better, jnp.maximum(damping / _DAMPING, eps**0.5), damping * _DAMPING)
        return trees.select(is_better, trial, best), damping, number + 1

    def is_unfinished(search: tuple[_Trial, jax.Array, jax.Array]) -> jax.Array:
        best, _, number = search
        return (abs(best.slope).max() > best.noise) & (number < _MOST_TRIALS)

    # The first trial does not move, so that `evaluate` compiles once.
    zero = jnp.zeros((), intercept.dtype)
    unevaluated = _Trial(intercept, zero, jnp.zeros_like(intercept).ravel(), identity, zero - 1)
    return lax.while_loop(is_unfinished, attempt, (unevaluated, zero, jnp.int32(0)))[0].intercept
