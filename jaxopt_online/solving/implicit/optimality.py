"""The conditions that hold at an optimum, and what they say about its derivative.

On the *support*, the weights that L1 does not hold at zero, `∇f(w) + l1·sign(w) + l2·w = 0`. If a change to the problem
shifts the left side by `s`, the optimum moves by `-(∇²f + l2)⁻¹·s` there, and stays at zero elsewhere.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jax.flatten_util import ravel_pytree

from jaxopt_online.core import trees
from jaxopt_online.core.numerics import ConjugateGradients, curvature_near
from jaxopt_online.core.pytree import Params
from jaxopt_online.penalties.base import MaskedPenalty
from jaxopt_online.penalties.operators import joined
from jaxopt_online.problems import LinearModel, LinearProblem, PenalisedProblem, RowProblem

_STEPS_PER_UNKNOWN, _MOST_STEPS = 20, 20_000
"""Of conjugate gradients. One for each unknown would do, but for rounding."""


class Support(NamedTuple):
    """Of the params laid end to end."""

    is_free: jax.Array
    signs: jax.Array
    scales: jax.Array
    """They bring the Hessian's diagonal to about one."""


def find_support(problem: PenalisedProblem, params: Params) -> Support:
    """By where a Newton step on each weight alone would end, since a solver may stop just short of a zero."""
    l1, l2 = _strengths(problem, params)
    diagonal = _hessian_diagonal(problem, params)
    unshrunk = diagonal * joined(params) - joined(problem.evaluate(params).gradient)
    is_free = ((abs(unshrunk) > l1) | (l1 == 0)) & (diagonal + l2 > 0)
    return Support(is_free, jnp.sign(unshrunk), jnp.where(is_free, lax.rsqrt(diagonal + l2), 0))


def objective_and_residual(problem: PenalisedProblem, params: Params, support: Support) -> tuple[jax.Array, jax.Array]:
    """The objective, and the left side of the conditions."""
    data_term, gradient = jax.value_and_grad(_data_term, argnums=1)(problem, params)
    weights, (l1, l2) = joined(params), _strengths(problem, params)
    objective = data_term + jnp.sum(l1 * abs(weights) + l2 * weights**2 / 2)
    return objective, jnp.where(support.is_free, joined(gradient) + l1 * support.signs + l2 * weights, 0)


def response(problem: PenalisedProblem, params: Params, support: Support, shift: jax.Array) -> Params:
    """How the optimum moves when the residual shifts. NaN if that cannot be found."""
    (_, l2), scales = _strengths(problem, params), support.scales
    curve, unravel = _hessian_product(problem, params), ravel_pytree(params)[1]

    def product(vector: jax.Array) -> jax.Array:
        move = scales * vector
        return scales * (joined(curve(unravel(move))) + l2 * move) + jnp.where(support.is_free, 0, vector)

    def solve(product: Callable[[jax.Array], jax.Array], target: jax.Array) -> jax.Array:
        return solve_positive(product, target, support.is_free.sum())

    return unravel(scales * lax.custom_linear_solve(product, -scales * shift, solve, symmetric=True))


def _data_term(problem: PenalisedProblem, params: Params) -> jax.Array:
    """`RowProblem.mean` skips rows of weight zero, which would hide the derivative in that weight."""
    if not isinstance(problem, RowProblem):
        return problem.data_term(params)
    losses = problem.losses(params)
    row_weights = problem.row_weights(losses.dtype)
    return jnp.sum(row_weights * jnp.where((row_weights == 0) & ~jnp.isfinite(losses), 0, losses))


def _strengths(problem: PenalisedProblem, params: Params) -> tuple[jax.Array, jax.Array]:
    """`l1` and `l2` for each of the params."""
    net: Any = problem.penalty
    mask: Any = LinearModel(True, False) if isinstance(problem, LinearProblem) else True  # type: ignore[arg-type]
    if isinstance(net, MaskedPenalty):
        net, mask = net.inner, net.mask(params)

    def spread(strength: Any) -> jax.Array:
        def over(is_chosen: bool, part: Params) -> Params:
            value = strength if is_chosen and strength is not None else 0
            return jax.tree.map(lambda leaf: jnp.broadcast_to(trees.per_row(value, leaf), leaf.shape), part)

        return joined(jax.tree.map(over, mask, params))

    l1, l2 = net.strengths
    return spread(l1), spread(l2)


def _hessian_diagonal(problem: PenalisedProblem, params: Params) -> jax.Array:
    """Of the data term. For a user's function, one estimate stands for all of it."""
    if not isinstance(problem, LinearProblem):
        largest = curvature_near(jax.grad(problem.data_term), params)
        return jnp.full_like(joined(params), jnp.where(largest > 0, largest, 1))
    # Bounds on the loss's curvature, so that only an empty column gets a zero.
    curvatures = problem.weighted(problem.curvatures())
    of_features = trees.per_row(problem.X.column_squares(curvatures), params.weights)
    of_intercept = jnp.full_like(params.intercept, curvatures.sum() if problem.fit_intercept else 0)
    return joined(LinearModel(jnp.broadcast_to(of_features, params.weights.shape), of_intercept))


def _hessian_product(problem: PenalisedProblem, params: Params) -> Callable[[Params], Params]:
    """Of the data term. A linear model's costs two products with the matrix, in their fast form."""
    if not isinstance(problem, LinearProblem):
        return jax.linearize(jax.grad(problem.data_term), params)[1]
    _, slope_changes = jax.linearize(problem.slopes, problem.margins(params))
    return lambda move: problem.gradient(slope_changes(problem.margins(move)))


def solve_positive(product: Callable[[jax.Array], jax.Array], target: jax.Array, unknowns: jax.Array) -> jax.Array:
    """An `x` whose `product(x)` matches `target` to half the digits or more, for a positive semi-definite matrix.

    `jax.scipy` would return its last iterate and no status. These are often singular systems that still have
    solutions, on which rounding spoils the later iterates.
    """
    eps = float(jnp.finfo(target.dtype).eps)
    size = abs(target).max()
    target = target / jnp.where(size > 0, size, 1)  # Its square might underflow.
    first_error = jnp.sum(target**2)

    def is_promising(carry: Any) -> jax.Array:
        search, _, best_error, steps_left = carry
        error = jnp.sum(search.residual**2)
        return (error > eps**1.5 * first_error) & (eps * error <= best_error) & (steps_left > 0)

    def step(carry: Any) -> Any:
        search, best, best_error, steps_left = carry
        search = search.step(product)
        error, steps_left = jnp.sum(search.residual**2), jnp.where(search.decrease > 0, steps_left - 1, 0)
        return search, jnp.where(error < best_error, search.point, best), jnp.fmin(error, best_error), steps_left

    zero, steps = jnp.zeros_like(target), _STEPS_PER_UNKNOWN * jnp.minimum(unknowns, _MOST_STEPS // _STEPS_PER_UNKNOWN)
    point = lax.while_loop(is_promising, step, (ConjugateGradients.start(zero, target), zero, first_error, steps))[1]
    # The residual of the recurrence drifts from the true one.
    is_accurate = jnp.sum((product(point) - target) ** 2) <= eps * first_error
    return jnp.where(is_accurate, size * point, jnp.nan)
