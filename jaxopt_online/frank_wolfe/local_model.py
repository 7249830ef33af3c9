"""Many pairwise steps for the price of one gradient, on a quadratic model in a few features.

The step rule then searches the way to their result, as in the Newton Frank-Wolfe of Liu, Cevher and Tran-Dinh (2022).
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from jaxopt_online.core import trees
from jaxopt_online.core.numerics import ratio
from jaxopt_online.core.random import golden_mix
from jaxopt_online.frank_wolfe.axes import Axes
from jaxopt_online.frank_wolfe.headings import Heading
from jaxopt_online.frank_wolfe.linear_terrain import LinearTerrain
from jaxopt_online.frank_wolfe.terrain import Survey
from jaxopt_online.sparse import Rows, SparseRows
from jaxopt_online.sparse.loops import natively, only_if, read
from jaxopt_online.sparse.selecting import restricted

_MOST_FEATURES = 256
_STEPS_PER_FEATURE = 40

_FALL = 0.01
"""The model is solved until its gap is this share of what it was."""

_FAR = 0.05
"""While the gap is above this share of the loss, a Hessian from a sample of the rows will do."""

_SAMPLED_ROWS_PER_FEATURE = 32
_ROUNDINGS = 4


def by_local_model(terrain: LinearTerrain, axes: Axes, weights: jax.Array, survey: Survey) -> Heading:
    problem = terrain.problem
    rows, features = problem.X, jnp.arange(len(weights), dtype=jnp.int32)
    if len(weights) > _MOST_FEATURES:
        features = _promising(axes, weights, survey)
        rows = restricted(rows, features)
    is_far = survey.answer.gap > _FAR * abs(survey.data_term)
    hessian = only_if(
        survey.answer.gap > 0,  # Under `vmap`, the driver takes a blank step first.
        lambda: _hessian(rows, terrain.curvatures(survey), problem.fit_intercept, may_sample=is_far),
        jnp.zeros((len(features),) * 2, weights.dtype),
    )
    is_whole = terrain.prepared is None  # Otherwise the survey's gradient has left light columns out.
    gradient = survey.gradient[features] if is_whole else rows.rmatvec(problem.weighted(survey.slopes))

    # The origin is one more axis, along which nothing changes.
    start = jnp.append(weights[features], axes.spare(abs(weights).sum()))
    hessian, gradient = jnp.pad(hessian, (0, 1)), jnp.pad(gradient, (0, 1))
    end = _descend(axes, hessian, gradient, start)
    direction = jnp.zeros_like(weights).at[features].set(end.move[:-1])
    target = axes.mended(weights.at[features].set(end.point[:-1]))
    # With this length, the adaptive rule tries the whole way whenever `L ≤ 1/2`, at any scale of the problem.
    return Heading(
        direction, target, jnp.ones_like(end.gap), end.gap, shift=rows.matvec(end.move[:-1]), length=jnp.sqrt(end.gap)
    )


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


def _promising(axes: Axes, weights: jax.Array, survey: Survey) -> jax.Array:
    """The worst of the non-zeros, and then the features that pull hardest."""

    def leading(scores: jax.Array, count: int) -> jax.Array:
        return lax.top_k(scores.astype(jnp.float32), count)[1]  # In float64 it would sort them all.

    gradient, radius = survey.gradient, trees.per_row(axes.radius, survey.data_term)
    mean_pull, unit = ratio(-trees.dot(gradient, weights), radius), ratio(radius, survey.answer.gap)
    rises = jnp.where(weights == 0, -jnp.inf, unit * (jnp.sign(weights) * gradient + mean_pull))
    held = leading(rises, 3 * _MOST_FEATURES // 4)
    scores = (unit * (axes.pulls(gradient) - mean_pull)).at[held].add(jnp.where(weights[held] == 0, 0, jnp.inf))
    return leading(scores, _MOST_FEATURES)


class _Descent(NamedTuple):
    point: jax.Array
    move: jax.Array
    """`point - start`, but summed from the steps, so that it keeps its digits."""
    gradient: jax.Array
    gap: jax.Array
    """`-⟨first gradient, move⟩`, likewise."""
    steps: jax.Array


def _descend(axes: Axes, hessian: jax.Array, gradient: jax.Array, start: jax.Array) -> _Descent:
    """Each step moves mass from the worst vertex to the one that then gains most, by exact line search."""
    size, budget, diagonal = len(start), abs(start).sum(), jnp.diag(hessian)
    floor = _ROUNDINGS * jnp.finfo(start.dtype).eps * budget * abs(gradient).max()

    def places() -> jax.Array:
        return jnp.arange(size, dtype=jnp.int32)

    def first_largest(scores: jax.Array) -> jax.Array:  # `argmax` would keep the loop from being native.
        return jnp.where(scores == scores.max(), places(), size - 1).min()

    def among_vertices(scores: jax.Array) -> jax.Array:
        return scores if axes.is_ball else jnp.where(places() < size - 1, scores, -jnp.inf)

    def gap_of(point: jax.Array, gradient: jax.Array) -> jax.Array:
        return jnp.sum(point * gradient) + budget * among_vertices(axes.pulls(gradient)).max()

    def swap(last: _Descent) -> _Descent:
        rises = jnp.where(last.point == 0, -jnp.inf, jnp.sign(last.point) * last.gradient)
        worst = first_largest(rises)
        sign, mass = jnp.sign(read(last.point, worst)), abs(read(last.point, worst))
        signs, of_worst = axes.signs(last.gradient), sign * read(hessian, worst)
        gains = jnp.maximum(read(rises, worst) + axes.pulls(last.gradient), 0)
        curvatures = diagonal * abs(signs) + read(diagonal, worst) - 2 * signs * of_worst
        amounts = jnp.where(gains >= mass * curvatures, mass, gains / curvatures)
        best = first_largest(among_vertices(amounts * (gains - amounts * curvatures / 2)))

        amount, best_sign = jnp.where(read(gains, best) > 0, read(amounts, best), 0), read(signs, best)
        taken, given = jnp.where(places() == worst, sign, 0), jnp.where(places() == best, best_sign, 0)
        point = (last.point - amount * taken) + amount * given
        if axes.is_ball:
            spare = budget - jnp.where(places() < size - 1, abs(point), 0).sum()
            point = jnp.where(places() < size - 1, point, axes.spare(trees.per_row(axes.radius, spare) - spare))
        return _Descent(
            point,
            last.move + amount * (given - taken),
            last.gradient + amount * (best_sign * read(hessian, best) - of_worst),
            last.gap + amount * (sign * read(gradient, worst) - best_sign * read(gradient, best)),
            jnp.where(amount > 0, last.steps + 1, _STEPS_PER_FEATURE * size),
        )

    def goes_on(last: _Descent) -> jax.Array:
        return (gap_of(last.point, last.gradient) > enough) & (last.steps < _STEPS_PER_FEATURE * size)

    enough = jnp.maximum(_FALL * gap_of(start, gradient), floor)
    first = _Descent(start, jnp.zeros_like(start), gradient, jnp.zeros_like(budget), jnp.int32(0))
    return natively(lambda first: lax.while_loop(goes_on, swap, first), first)
