"""Many pairwise steps for the price of one gradient, on a quadratic model in a working set of features.

The step rule then searches towards their result, as in the Newton Frank-Wolfe of Liu, Cevher and Tran-Dinh (2022).
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from jaxopt_online.core import trees
from jaxopt_online.core.numerics import ratio
from jaxopt_online.core.random import golden_mix
from jaxopt_online.frank_wolfe.machinery.directions import CoordinatePolytope, Direction
from jaxopt_online.frank_wolfe.machinery.linear_objective import LinearObjective
from jaxopt_online.frank_wolfe.machinery.objective import OracleEvaluation
from jaxopt_online.sparse import Rows, SparseRows
from jaxopt_online.sparse.loops import natively, only_if, read
from jaxopt_online.sparse.selecting import select_columns

_MOST_FEATURES = 256
_STEPS_PER_FEATURE = 40

_GAP_REDUCTION = 0.01
"""The model is solved until its gap is this fraction of what it was."""

_SAMPLING_GAP = 0.05
"""While the gap is above this fraction of the loss, a Hessian from a sample of the rows will do."""

_SAMPLED_ROWS_PER_FEATURE = 32
_ROUNDINGS = 4


def direction_by_local_steps(
    objective: LinearObjective, polytope: CoordinatePolytope, weights: jax.Array, evaluation: OracleEvaluation
) -> Direction:
    problem, f, delta = objective.problem, evaluation.f, evaluation.delta.value
    rows, features = problem.X, jnp.arange(len(weights), dtype=jnp.int32)
    if len(weights) > _MOST_FEATURES:
        features = _working_set(polytope, weights, evaluation)
        rows = select_columns(rows, features)
    may_sample = delta > _SAMPLING_GAP * abs(f.value)
    hessian = only_if(
        delta > 0,  # Under `vmap`, the driver takes a blank step first.
        lambda: _hessian(rows, objective.curvatures(f), problem.fit_intercept, may_sample=may_sample),
        jnp.zeros((len(features),) * 2, weights.dtype),
    )
    is_whole = objective.columns is None  # Otherwise the gradient may have been screened.
    gradient = f.gradient[features] if is_whole else rows.rmatvec(problem.weighted(f.slopes))

    # The origin is one more coordinate, along which nothing changes.
    start = jnp.append(weights[features], polytope.slack(abs(weights).sum()))
    hessian, gradient = jnp.pad(hessian, (0, 1)), jnp.pad(gradient, (0, 1))
    end = _minimise_model(polytope, hessian, gradient, start)
    vector = jnp.zeros_like(weights).at[features].set(end.move[:-1])
    target = polytope.rescaled(weights.at[features].set(end.point[:-1]))
    # With this length, the adaptive rule tries a full step whenever `L ≤ 1/2`, at any scale of the problem.
    products, length = rows.matvec(end.move[:-1]), jnp.sqrt(end.gap)
    return Direction(vector, jnp.ones_like(end.gap), target, end.gap, products=products, length=length)


def _hessian(rows: Rows, curvatures: jax.Array, has_intercept: bool, may_sample: jax.Array) -> jax.Array:
    sampled, stride = curvatures, rows.shape[0] // (_SAMPLED_ROWS_PER_FEATURE * rows.shape[1])
    is_tall = stride > 1 and isinstance(rows, SparseRows)
    if is_tall:
        is_drawn = golden_mix(jnp.arange(len(curvatures), dtype=jnp.uint32)) % stride == 0
        sampled = jnp.where(may_sample, jnp.where(is_drawn, stride * curvatures, 0), curvatures)
    hessian = rows.gram(sampled)
    if is_tall:  # A rare feature may be missing from the sample, and would seem free to move.
        hessian += jnp.diag(jnp.maximum(rows.squared().rmatvec(curvatures) - jnp.diag(hessian), 0))
    if has_intercept:  # What is left when the intercept follows the weights.
        crossed = rows.rmatvec(sampled)
        hessian -= jnp.outer(crossed, ratio(crossed, sampled.sum()))
    return hessian


def _working_set(polytope: CoordinatePolytope, weights: jax.Array, evaluation: OracleEvaluation) -> jax.Array:
    """The non-zeros along which `f` rises most, and then the features along which it falls most."""

    def top(scores: jax.Array, count: int) -> jax.Array:
        return lax.top_k(scores.astype(jnp.float32), count)[1]  # In float64 it would sort them all.

    gradient, radius = evaluation.f.gradient, trees.per_row(polytope.radius, evaluation.f.value)
    mean_rate, unit = ratio(-trees.dot(gradient, weights), radius), ratio(radius, evaluation.delta.value)
    ascent_rates = jnp.where(weights == 0, -jnp.inf, unit * (jnp.sign(weights) * gradient + mean_rate))
    nonzeros = top(ascent_rates, 3 * _MOST_FEATURES // 4)
    scores = unit * (polytope.descent_rates(gradient) - mean_rate)
    return top(scores.at[nonzeros].add(jnp.where(weights[nonzeros] == 0, 0, jnp.inf)), _MOST_FEATURES)


class _LocalState(NamedTuple):
    point: jax.Array
    move: jax.Array
    """`point - start`, but summed from the steps, so that it keeps its digits."""
    gradient: jax.Array
    gap: jax.Array
    """`-⟨first gradient, move⟩`, likewise."""
    steps: jax.Array


def _minimise_model(
    polytope: CoordinatePolytope, hessian: jax.Array, gradient: jax.Array, start: jax.Array
) -> _LocalState:
    """Each step moves weight from the away vertex to the one that then gains most, by exact line search."""
    size, radius, diagonal = len(start), abs(start).sum(), jnp.diag(hessian)
    floor = _ROUNDINGS * jnp.finfo(start.dtype).eps * radius * abs(gradient).max()

    def positions() -> jax.Array:
        return jnp.arange(size, dtype=jnp.int32)

    def argmax(scores: jax.Array) -> jax.Array:  # `jnp.argmax` would keep the loop from being native.
        return jnp.where(scores == scores.max(), positions(), size - 1).min()

    def among_vertices(scores: jax.Array) -> jax.Array:
        return scores if polytope.is_ball else jnp.where(positions() < size - 1, scores, -jnp.inf)

    def gap_of(point: jax.Array, gradient: jax.Array) -> jax.Array:
        return jnp.sum(point * gradient) + radius * among_vertices(polytope.descent_rates(gradient)).max()

    def pairwise_step(last: _LocalState) -> _LocalState:
        ascent_rates = jnp.where(last.point == 0, -jnp.inf, jnp.sign(last.point) * last.gradient)
        away = argmax(ascent_rates)
        sign, available = jnp.sign(read(last.point, away)), abs(read(last.point, away))
        signs, away_column = polytope.signs(last.gradient), sign * read(hessian, away)
        gains = jnp.maximum(read(ascent_rates, away) + polytope.descent_rates(last.gradient), 0)
        curvatures = diagonal * abs(signs) + read(diagonal, away) - 2 * signs * away_column
        amounts = jnp.where(gains >= available * curvatures, available, gains / curvatures)
        best = argmax(among_vertices(amounts * (gains - amounts * curvatures / 2)))

        amount, best_sign = jnp.where(read(gains, best) > 0, read(amounts, best), 0), read(signs, best)
        taken, given = jnp.where(positions() == away, sign, 0), jnp.where(positions() == best, best_sign, 0)
        point = (last.point - amount * taken) + amount * given
        if polytope.is_ball:
            slack = radius - jnp.where(positions() < size - 1, abs(point), 0).sum()
            slack = polytope.slack(trees.per_row(polytope.radius, slack) - slack)
            point = jnp.where(positions() < size - 1, point, slack)
        return _LocalState(
            point,
            last.move + amount * (given - taken),
            last.gradient + amount * (best_sign * read(hessian, best) - away_column),
            last.gap + amount * (sign * read(gradient, away) - best_sign * read(gradient, best)),
            jnp.where(amount > 0, last.steps + 1, _STEPS_PER_FEATURE * size),
        )

    def is_unfinished(last: _LocalState) -> jax.Array:
        return (gap_of(last.point, last.gradient) > tolerance) & (last.steps < _STEPS_PER_FEATURE * size)

    tolerance = jnp.maximum(_GAP_REDUCTION * gap_of(start, gradient), floor)
    first = _LocalState(start, jnp.zeros_like(start), gradient, jnp.zeros_like(radius), jnp.int32(0))
    return natively(lambda first: lax.while_loop(is_unfinished, pairwise_step, first), first)
