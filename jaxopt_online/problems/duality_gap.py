"""How far a linear model is from the optimum: the duality gap where there is one, and stationarity elsewhere.

For row weights `p`, any slopes `s` in the conjugates' domains give `-Σ p_i·ℓ*_i(s_i) - R*(-Σ p_i·s_i·a_i) ≤ optimum`,
provided that `Σ p_i·s_i = 0` if there is an intercept.
"""

from typing import Any, NamedTuple, Protocol

import jax
import jax.numpy as jnp
from jax import lax

from jaxopt_online.core import trees
from jaxopt_online.core.numerics import ratio
from jaxopt_online.core.protocol import Assessment
from jaxopt_online.losses import Loss
from jaxopt_online.penalties import Coupling, Penalty
from jaxopt_online.penalties.nonconvex import NonConvex
from jaxopt_online.problems.penalised import stationarity
from jaxopt_online.sparse.loops import when

_ROUNDINGS = 2
"""Added to the gap for each term in it, so that it remains a bound in floating point."""

_TINY = 1e-3
"""The root mean square below which a column is measured by its own size."""


class LinearProblemLike(Protocol):
    """What the gap needs of a linear problem, on one device or on many."""

    @property
    def X(self) -> Any: ...
    @property
    def y(self) -> Any: ...
    @property
    def loss(self) -> Loss: ...
    @property
    def penalty(self) -> Penalty: ...
    @property
    def fit_intercept(self) -> bool: ...
    @property
    def weights_shape(self) -> tuple[int, ...]: ...
    def row_weights(self, dtype: Any) -> jax.Array: ...
    def weighted(self, values: jax.Array) -> jax.Array: ...
    def mean(self, values: jax.Array) -> jax.Array: ...


class DualPoint(NamedTuple):
    slopes: jax.Array
    gradient: jax.Array
    """`Σ p_i·s_i·a_i`."""


def has_certificate(problem: LinearProblemLike) -> jax.Array | None:
    """Whether the gap can close; None if the loss or the penalty has no conjugate at all."""
    zeros = jnp.zeros(problem.weights_shape, problem.X.dtype)
    at_zero = problem.penalty.dual(zeros)
    label, slope = (jnp.zeros(shape, zeros.dtype) for shape in ((), zeros.shape[1:]))
    if at_zero is None or problem.loss.conjugate(label, slope) is None:
        return None
    return at_zero.exists


def balance(problem: LinearProblemLike, slopes: jax.Array) -> jax.Array:
    """`slopes`, with a weighted mean of zero if a certificate demands that."""
    if not problem.fit_intercept or (certified := has_certificate(problem)) is None:
        return slopes
    return jnp.where(certified, problem.loss.balance(problem.y, slopes, problem.row_weights(slopes.dtype)), slopes)


def dual_point(problem: LinearProblemLike, slopes: jax.Array, gradient: jax.Array | None = None) -> DualPoint:
    """The `gradient` of `slopes`, if known, may save a product with `X`."""
    balanced = balance(problem, slopes)
    if gradient is None or balanced is not slopes:
        gradient = problem.X.rmatvec(problem.weighted(balanced))
    return DualPoint(balanced, gradient)


def assess_linear(
    problem: LinearProblemLike, weights: jax.Array, data_term: jax.Array, dual: DualPoint, *, may_try_zero: bool = True
) -> Assessment:
    """Far from the optimum, the dual point zero proves more than `dual`, but shows nothing of its progress."""
    objective = data_term + problem.penalty.value(weights)
    certified = has_certificate(problem)
    if certified is None:
        certified, gap = jnp.asarray(False), _stationarity(problem, weights, dual)
    else:
        gap = lax.cond(
            certified,
            lambda: duality_gap(problem, objective, dual, may_try_zero),
            lambda: _stationarity(problem, weights, dual),
        )
    return Assessment(objective, gap, certified, trees.count_nonzero(weights))


def duality_gap(problem: LinearProblemLike, objective: jax.Array, dual: DualPoint, may_try_zero: bool) -> jax.Array:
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


def _stationarity(problem: LinearProblemLike, weights: jax.Array, dual: DualPoint) -> jax.Array:
    penalty = problem.penalty
    if isinstance(penalty, NonConvex):  # Its own prox would ask for more than stationarity.
        penalty = penalty.tangent(weights)
    # Short rows make every gradient small. Measure as if they had length one.
    mean_square = problem.X.column_squares(problem.row_weights(weights.dtype)).sum()
    step = 1 / jnp.clip(mean_square, jnp.finfo(mean_square.dtype).tiny, 1)
    of_weights = stationarity(penalty, weights, dual.gradient, step) / jnp.sqrt(step)
    if penalty.coupling is Coupling.NONE:
        is_small = of_weights < _TINY  # Only then is it worth a pass over the data.
        of_weights = when(
            is_small, lambda known: jnp.maximum(known, _of_tiny_columns(problem, penalty, weights, dual)), of_weights
        )
    if not problem.fit_intercept:
        return of_weights
    return jnp.hypot(of_weights, trees.norm(problem.mean(dual.slopes)))


def _of_tiny_columns(problem: LinearProblemLike, penalty: Penalty, weights: jax.Array, dual: DualPoint) -> jax.Array:
    """A column of tiny values has a tiny gradient, however much it could gain. Measure it as if it were larger."""
    squares = problem.X.column_squares(problem.row_weights(weights.dtype))
    steps = jnp.broadcast_to(trees.per_row(ratio(1, squares), weights), weights.shape)
    moves = penalty.prox(weights - steps * dual.gradient, steps) - weights
    return _TINY * jnp.max(abs(moves) * trees.per_row(jnp.sqrt(squares), weights))
