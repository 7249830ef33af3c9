"""How far a point is from the optimum: the duality gap where there is one, and stationarity elsewhere."""

from typing import TYPE_CHECKING

import jax
import jax.numpy as jnp

from jaxopt_online.core import trees
from jaxopt_online.core.protocol import Assessment
from jaxopt_online.core.pytree import Number, Params
from jaxopt_online.penalties import Penalty

if TYPE_CHECKING:
    from jaxopt_online.problems.linear import LinearModel, LinearProblem


def stationarity(penalty: Penalty, params: Params, gradient: Params, step: Number = 1.0) -> jax.Array:
    """The length of a proximal gradient step, plus what rounding could hide of it."""
    moved = penalty.prox(jax.tree.map(lambda point, slope: point - step * slope, params, gradient), step)
    length = jnp.sqrt(trees.squared_norm(jax.tree.map(jnp.subtract, moved, params)))
    return length + jnp.finfo(length.dtype).eps * jnp.sqrt(trees.squared_norm(params))


@jax.jit
def assess_linear(problem: "LinearProblem", params: "LinearModel") -> Assessment:
    """One product with `X` and one with its transpose serve the objective and either measure."""
    loss, penalty, weights = problem.loss, problem.penalty, params.weights
    margins = problem.margins(params)
    objective = problem.mean(jax.vmap(loss.value)(problem.y, margins)) + penalty.value(weights)
    slopes = jax.vmap(loss.derivative)(problem.y, margins)

    at_zero = penalty.dual(jnp.zeros_like(weights))
    has_dual = at_zero is not None and loss.conjugate(problem.y[0], slopes[0]) is not None
    certified = at_zero.exists if at_zero is not None and has_dual else jnp.asarray(False)
    if has_dual and problem.fit_intercept:
        slopes = jnp.where(certified, loss.balance(problem.y, slopes, problem.shares(slopes.dtype)), slopes)
    gradient = problem.X.rmatvec(problem.weighted(slopes))

    gap = _linear_stationarity(problem, weights, gradient, slopes)
    if has_dual:
        # Far from the optimum, the dual point zero can be the better of the two.
        lower = jnp.fmax(_dual_objective(problem, slopes, gradient), _dual_objective(problem, 0 * margins, 0 * weights))
        rounding = jnp.finfo(objective.dtype).eps * abs(objective)
        gap = jnp.where(certified, jnp.maximum(objective - lower, 0) + rounding, gap)
    return Assessment(objective, gap, certified, trees.count_nonzero(weights))


def _dual_objective(problem: "LinearProblem", slopes: jax.Array, gradient: jax.Array) -> jax.Array:
    """A lower bound on the optimum, from balanced slopes and the gradient that they make."""
    dual = problem.penalty.dual(-gradient)
    assert dual is not None
    conjugates = jnp.asarray(jax.vmap(problem.loss.conjugate)(problem.y, dual.scale * slopes))
    return -problem.mean(conjugates) - dual.conjugate


def _linear_stationarity(
    problem: "LinearProblem", weights: jax.Array, gradient: jax.Array, slopes: jax.Array
) -> jax.Array:
    # Short rows make every gradient small. Measure as if they had length one.
    mean_square = jnp.sum(jnp.square(problem.X.values)) / problem.n_rows
    step = 1 / jnp.clip(mean_square, jnp.finfo(mean_square.dtype).tiny, 1)
    of_weights = stationarity(problem.penalty, weights, gradient, step) / jnp.sqrt(step)
    if not problem.fit_intercept:
        return of_weights
    return jnp.hypot(of_weights, jnp.sqrt(trees.squared_norm(problem.mean(slopes))))
