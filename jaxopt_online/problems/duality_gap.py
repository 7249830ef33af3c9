"""How far a linear model is from the optimum: the duality gap where there is one, and stationarity elsewhere.

For row weights `p`, any slopes `s` in the conjugates' domains give `-Σ p_i·ℓ*_i(s_i) - R*(-Σ p_i·s_i·a_i) ≤ optimum`,
provided that `Σ p_i·s_i = 0` if there is an intercept. The gap allows for the rounding of both products with the data.
That covers one rounding of the data itself, so it holds for the float64 numbers that float32 ones were cast from.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from jaxopt_online.core import trees
from jaxopt_online.core.numerics import ratio
from jaxopt_online.core.protocol import Assessment
from jaxopt_online.penalties import Coupling
from jaxopt_online.penalties.nonconvex import convex_at
from jaxopt_online.problems.dual_point import DualPoint, LinearProblemLike, has_certificate, projected, root_mean_square
from jaxopt_online.problems.penalised import stationarity

_ROUNDINGS = 2
"""Added to the gap for each term in it, so that it remains a bound in floating point."""

_NEGLIGIBLE = 2.0**40
"""A penalty whose slope is below this many roundings of the gradient may leave the weight as good as free."""

_TINY = 1e-3
"""The root mean square below which a column is measured by its own size."""


class Products(NamedTuple):
    """Some weights at or near those that are assessed, and their margins. Rounding is measured by them."""

    weights: jax.Array
    margins: jax.Array
    norms: jax.Array | None = None
    """For each column, its root mean square or more. If it is None, that takes a pass over the data."""


class _Rounding(NamedTuple):
    of_gradient: jax.Array
    """For each weight."""
    of_data_term: jax.Array

    @classmethod
    def of(cls, problem: LinearProblemLike, products: Products, slopes: jax.Array) -> "_Rounding":
        weights, margins, norms = products
        norms, slope = trees.per_row(norms, weights), root_mean_square(problem, slopes)
        terms = jnp.where(weights != 0, norms * weights, 0)  # They may cancel in a margin, and their errors do not.
        squares = jnp.square(margins) + problem.loss.split(problem.y)[1] ** 2
        of_margins = rounding_unit(weights) * jnp.sqrt(trees.squared_norm(terms) + problem.mean(squares).sum())
        # At a kink the least error changes the slope in full; and the softmax's loss is a difference of margins.
        crossed = of_margins if problem.loss.is_smooth and not problem.loss.couples_margins else 1
        of_data_term = of_margins * (slope + problem.mean(problem.curvatures()) * crossed)
        return cls(jnp.broadcast_to(rounding_unit(weights) * slope * norms, weights.shape), of_data_term)


def assess_linear(
    problem: LinearProblemLike,
    weights: jax.Array,
    data_term: jax.Array,
    dual: DualPoint,
    products: Products,
    *,
    may_try_zero: bool = True,
    is_thorough: bool = False,
) -> Assessment:
    """Far from the optimum, the dual point zero proves more than `dual`, but shows nothing of its progress.

    Shrinking the slopes until no gradient exceeds its strength proves little where rounding does that. If the
    assessment `is_thorough`, it also tries to move the slopes until those gradients are right.
    """
    norms = problem.column_norms() if products.norms is None else products.norms
    products = products._replace(norms=norms)
    objective, rounding = data_term + problem.penalty.value(weights), _Rounding.of(problem, products, dual.slopes)

    def by_duality() -> jax.Array:
        lower = _best_lower_bound(problem, dual, products, rounding.of_gradient, is_thorough=is_thorough)
        if may_try_zero:
            zero = trees.zeros_like(dual)
            lower = lax.cond(lower > 0, lambda: lower, lambda: jnp.fmax(lower, _dual_value(problem, zero)))
        allowance = rounding_unit(objective) * abs(objective) + rounding.of_data_term
        return jnp.fmin(jnp.maximum(objective - lower, 0) + allowance, jnp.inf)  # What has overflowed is not NaN.

    def by_stationarity() -> jax.Array:
        measure = _stationarity(problem, weights, dual, jnp.square(norms).reshape(len(weights)))
        return measure + jnp.fmin(rounding.of_gradient.max(), jnp.inf)

    if (certified := has_certificate(problem)) is None:
        return Assessment(objective, by_stationarity(), jnp.asarray(False), trees.count_nonzero(weights))
    gap = lax.cond(certified, by_duality, by_stationarity)
    return Assessment(objective, gap, certified, trees.count_nonzero(weights))


def _best_lower_bound(
    problem: LinearProblemLike, dual: DualPoint, products: Products, rounding: jax.Array, *, is_thorough: bool
) -> jax.Array:
    penalty, weights = problem.penalty, products.weights

    def at_worst(gradient: jax.Array) -> jax.Array:
        """The conjugate rises along the weights that attain it."""
        uphill = jnp.where((weights != 0) & penalty.constrains, jnp.sign(weights), -jnp.sign(gradient))
        return gradient - jnp.where(uphill == 0, 1, uphill) * rounding

    def lower_bound(is_fixed: jax.Array | None = None, targets: jax.Array | None = None) -> jax.Array:
        point, is_found, gradient = dual, jnp.asarray(True), at_worst(dual.gradient)
        if is_fixed is not None and targets is not None:
            point, is_found = projected(problem, dual, is_fixed, targets, rounding)
            gradient = jnp.where(is_fixed, targets, at_worst(point.gradient))
        # Both sums are the same in exact arithmetic. Long sums of one sign may round worse than is allowed for.
        drift = problem.mean(point.slopes * products.margins).sum() - jnp.sum(point.gradient * weights)
        return jnp.where(is_found, _dual_value(problem, point._replace(gradient=gradient)) - abs(drift), -jnp.inf)

    is_free, zeros = penalty.free_weights(weights), jnp.zeros_like(weights)
    is_held = jnp.zeros_like(weights, bool)
    if penalty.constrains and (is_free is not None or is_thorough):
        is_held = penalty.project(weights - jnp.sign(at_worst(dual.gradient)) * (abs(weights) + 1)) == weights
    lower = lower_bound() if is_free is None else lower_bound(is_free & ~is_held, zeros)
    if not is_thorough:
        return lower
    pulls = jnp.where(weights == 0, -at_worst(dual.gradient), 0)
    excess = jnp.where(weights == 0, penalty.prox(pulls, 1.0), 0)
    targets = jnp.where(weights == 0, excess - pulls, -penalty.subgradient(weights))
    is_negligible = (abs(targets) < _NEGLIGIBLE * rounding) & ((weights != 0) | (excess != 0))
    is_fixed = (is_negligible if is_free is None else is_negligible | is_free) & ~is_held
    return jnp.fmax(lower, lower_bound(is_fixed, targets))


def _dual_value(problem: LinearProblemLike, dual: DualPoint) -> jax.Array:
    """Once the slopes have been shrunk into the domain of the penalty's conjugate; and rounded down."""
    of_penalty, unit = problem.penalty.dual(-dual.gradient), rounding_unit(dual.slopes)
    assert of_penalty is not None
    of_losses = jnp.asarray(jax.vmap(problem.loss.conjugate)(problem.y, of_penalty.scale * dual.slopes))
    return -problem.mean(of_losses + unit * abs(of_losses)) - of_penalty.conjugate - unit * abs(of_penalty.conjugate)


def rounding_unit(like: jax.Array) -> float:
    """The relative error that is allowed for in one term."""
    return _ROUNDINGS * float(jnp.finfo(like.dtype).eps)


def _stationarity(problem: LinearProblemLike, weights: jax.Array, dual: DualPoint, squares: jax.Array) -> jax.Array:
    """`squares` is the mean square of each column."""
    penalty = convex_at(problem.penalty, weights)  # The prox of any other would ask for more than stationarity.
    # Short rows make every gradient small. Measure as if they had length one.
    step = 1 / jnp.clip(squares.sum(), jnp.finfo(squares.dtype).tiny, 1)
    of_weights = stationarity(penalty, weights, dual.gradient, step) / jnp.sqrt(step)
    if penalty.coupling is Coupling.NONE:
        # A column of tiny values has a tiny gradient, however much it could gain. Measure it as if it were larger.
        steps = jnp.broadcast_to(trees.per_row(ratio(1, squares), weights), weights.shape)
        moves = penalty.prox(weights - steps * dual.gradient, steps) - weights
        of_tiny = _TINY * jnp.max(abs(moves) * trees.per_row(jnp.sqrt(squares), weights))
        of_weights = jnp.where(of_weights < _TINY, jnp.maximum(of_weights, of_tiny), of_weights)
    if not problem.fit_intercept:
        return of_weights
    return jnp.hypot(of_weights, trees.norm(problem.mean(dual.slopes)))
