"""How far a linear model is from the optimum: the duality gap where there is one, and stationarity elsewhere.

For shares `p`, any slopes `s` in the conjugates' domains give `-Σ p_i·ℓ*_i(s_i) - R*(-Σ p_i·s_i·a_i) ≤ optimum`,
provided that `Σ p_i·s_i = 0` if there is an intercept.
"""

from typing import TYPE_CHECKING, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from jaxopt_online.core import trees
from jaxopt_online.core.protocol import Assessment
from jaxopt_online.penalties import Coupling
from jaxopt_online.penalties.nonconvex import NonConvex
from jaxopt_online.penalties.operators import ratio
from jaxopt_online.problems.penalised import stationarity
from jaxopt_online.sparse.loops import when

if TYPE_CHECKING:
    from jaxopt_online.problems.linear import LinearModel, LinearProblem

_ROUNDINGS = 2
"""Added to the gap for each term in it, so that it remains a bound in floating point."""

_FAINT = 1e-3
"""The root mean square below which a column is measured by its own size."""


class DualPoint(NamedTuple):
    slopes: jax.Array
    gradient: jax.Array
    """`Σ p_i·s_i·a_i`."""


def has_certificate(problem: "LinearProblem") -> jax.Array | None:
    """Whether the gap can close; None if the loss or the penalty has no conjugate at all."""
    zeros = jnp.zeros(problem.weights_shape, problem.X.dtype)
    at_zero = problem.penalty.dual(zeros)
    label, slope = (jnp.zeros(shape, zeros.dtype) for shape in ((), zeros.shape[1:]))
    if at_zero is None or problem.loss.conjugate(label, slope) is None:
        return None
    return at_zero.exists


def balance(problem: "LinearProblem", slopes: jax.Array) -> jax.Array:
    """`slopes`, with a weighted mean of zero if a certificate demands that."""
    if not problem.fit_intercept or (certified := has_certificate(problem)) is None:
        return slopes
    return jnp.where(certified, problem.loss.balance(problem.y, slopes, problem.shares(slopes.dtype)), slopes)


def dual_point(problem: "LinearProblem", slopes: jax.Array, gradient: jax.Array | None = None) -> DualPoint:
    """The `gradient` of `slopes`, if known, may save a product with `X`."""
    balanced = balance(problem, slopes)
    if gradient is None or balanced is not slopes:
        gradient = problem.X.rmatvec(problem.weighted(balanced))
    return DualPoint(balanced, gradient)


def assess_linear(
    problem: "LinearProblem", params: "LinearModel", data_term: jax.Array, dual: DualPoint, *, may_try_zero: bool = True
) -> Assessment:
    """Far from the optimum, the dual point zero proves more than `dual`, but shows nothing of its progress."""
    objective = data_term + problem.penalty.value(params.weights)
    certified = has_certificate(problem)
    if certified is None:
        certified, gap = jnp.asarray(False), _stationarity(problem, params.weights, dual)
    else:
        gap = lax.cond(
            certified,
            lambda: _gap(problem, objective, dual, may_try_zero),
            lambda: _stationarity(problem, params.weights, dual),
        )
    return Assessment(objective, gap, certified, trees.count_nonzero(params.weights))


def _gap(problem: "LinearProblem", objective: jax.Array, dual: DualPoint, may_try_zero: bool) -> jax.Array:
    rounding = _ROUNDINGS * jnp.finfo(objective.dtype).eps

    def lower_bound(dual: DualPoint) -> jax.Array:
        of_penalty = problem.penalty.dual(-dual.gradient)
        assert of_penalty is not None
        of_losses = jnp.asarray(jax.vmap(problem.loss.conjugate)(problem.y, of_penalty.scale * dual.slopes))
        rounded_up = problem.mean(of_losses + rounding * abs(of_losses))
        return -rounded_up - of_penalty.conjugate - rounding * abs(of_penalty.conjugate)

    lower = lower_bound(dual)
    if may_try_zero:
        lower = lax.cond(lower > 0, lambda: lower, lambda: jnp.fmax(lower, lower_bound(trees.zeros_like(dual))))
    return jnp.maximum(objective - lower, 0) + rounding * abs(objective)


def _stationarity(problem: "LinearProblem", weights: jax.Array, dual: DualPoint) -> jax.Array:
    if isinstance(problem.penalty, NonConvex):  # Its own prox would ask for more than stationarity.
        problem = problem.replace(penalty=problem.penalty.tangent(weights))
    # Short rows make every gradient small. Measure as if they had length one.
    mean_square = jnp.sum(jnp.square(problem.X.values)) / problem.n_rows
    step = 1 / jnp.clip(mean_square, jnp.finfo(mean_square.dtype).tiny, 1)
    of_weights = stationarity(problem.penalty, weights, dual.gradient, step) / jnp.sqrt(step)
    if problem.penalty.coupling is Coupling.NONE:
        is_small = of_weights < _FAINT  # Only then is it worth a pass over the data.
        of_weights = when(
            is_small, lambda known: jnp.maximum(known, _of_faint_columns(problem, weights, dual)), of_weights
        )
    if not problem.fit_intercept:
        return of_weights
    return jnp.hypot(of_weights, trees.norm(problem.mean(dual.slopes)))


def _of_faint_columns(problem: "LinearProblem", weights: jax.Array, dual: DualPoint) -> jax.Array:
    """A column of tiny values has a tiny gradient, however much it could gain. Measure it as if it were larger."""
    squares = problem.X.squared().rmatvec(problem.shares(weights.dtype))
    steps = jnp.broadcast_to(trees.per_row(ratio(1, squares), weights), weights.shape)
    moves = problem.penalty.prox(weights - steps * dual.gradient, steps) - weights
    return _FAINT * jnp.max(abs(moves) * trees.per_row(jnp.sqrt(squares), weights))
