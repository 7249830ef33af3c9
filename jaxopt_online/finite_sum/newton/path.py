"""Following a path of strengths: a prediction of the next optimum, and batches of strengths that share their passes.

A batch shares one working set, and its Gram matrix if it has one. Then one product with the whole matrix checks all its
points, at a few times the cost of checking one. Those that fail begin the next batch.
"""

import functools
import math
from collections.abc import Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxopt_online.core import trees
from jaxopt_online.core.compilation import Compiled
from jaxopt_online.core.protocol import Assessment
from jaxopt_online.finite_sum.newton.iterations import Iterations, iterate
from jaxopt_online.finite_sum.newton.line_search import Point
from jaxopt_online.finite_sum.newton.restriction import Outlook, Restriction, column_norms, side_by_side, space_for_copy
from jaxopt_online.finite_sum.newton.subproblem import Memory, blank_gram, expired, pass_entries
from jaxopt_online.finite_sum.newton.working_set import Columns
from jaxopt_online.penalties import Coupling, Penalty
from jaxopt_online.penalties.nonconvex import NonConvex
from jaxopt_online.penalties.separable import is_ridge
from jaxopt_online.problems import LinearModel, LinearProblem
from jaxopt_online.problems.dual_point import DualPoint, balance
from jaxopt_online.problems.duality_gap import Products, assess_linear
from jaxopt_online.sparse.loops import take
from jaxopt_online.sparse.tiles import Moments

_LARGEST_BATCH = 8
"""A product with so many vectors costs about two with one, and a working set seldom lasts for more strengths."""
_CALL_ENTRIES, _LARGEST_SMALL_BATCH = 2**24, 32
"""The calls of a batch take the time of a product with so many entries. On smaller data, a batch is longer."""
_BATCH_NUMBERS = 2**21
"""The most weights and margins in a batch. Beyond, their memory costs more than their products."""
_BATCH_PASSES = 2.0**32
"""A batch ends after passes over so many entries, which take about a second, so that Ctrl-C is heard."""
_CHECKS_A_TRY = 8
"""A strength is checked once it has cost so many checks, since its working set may lack a feature."""
_ENTRIES_A_NUMBER = 64
"""So many entries of a product take the time that a check spends on one weight or margin."""
_FARTHEST = 2
"""A prediction goes at most this many times as far as the last move."""
_PROGRESS = 0.9
_PATIENCE = 3
"""Batches have stopped gaining once so many have not brought a gap below that fraction of its best before."""
_AIM, _SECOND_AIM = 0.7, 0.1
"""The estimated gap at which to stop, over the tolerance; and that after a check that has failed narrowly."""
_NARROWLY = 2


class _Checked(NamedTuple):
    """A point with its certificate; or those of a batch."""

    params: LinearModel
    margins: jax.Array
    dual: DualPoint
    assessment: Assessment


class _Workspace(NamedTuple):
    """What one batch hands on to the next. Fresh memory is slow to touch."""

    tiles: jax.Array | None
    gram: Memory
    damping: jax.Array


class _Plan(NamedTuple):
    strengths: Any
    """The two before the batch, and then those in it."""
    settled: tuple[LinearModel, ...]
    """At the first two of them."""
    latest: LinearModel
    """Those of the batch before."""
    n_done: int
    """How many of those were done."""
    n_tried: int
    """How many in the batch have a model from the batch before."""
    length: int
    is_retry: bool
    """Whether its first strength has failed before."""
    origin: _Checked
    """The point nearest to its first strength."""
    outlook: tuple[jax.Array, jax.Array]
    """The weights and the gradient at the point nearest to its last."""


def predicted(penalty: Penalty, older: LinearModel, newer: LinearModel, strengths: jax.Array) -> LinearModel:
    """At the last of three strengths, on the line through the optima at the others. A lasso's path is such lines."""
    if isinstance(penalty, NonConvex):  # Its path leaps, and a guess might lead to another minimum.
        return newer
    last_move, move = jnp.diff(strengths)
    reach = jnp.where(last_move != 0, jnp.clip(move / last_move, -1, _FARTHEST), 0).astype(newer.weights.dtype)
    weights, intercept = trees.towards(newer, -reach, older)
    stops_at_zero = penalty.coupling is Coupling.NONE and not is_ridge(penalty)
    is_kept = jnp.sign(weights) * newer.weights > 0 if stops_at_zero else newer.weights != 0
    return LinearModel(penalty.project(jnp.where(is_kept, weights, 0)), intercept)


def in_batches(
    problem: LinearProblem, prepared: Moments | Columns, state: Any, strengths: np.ndarray, tol: float, max_steps: int
) -> Iterator[tuple[LinearModel, Assessment, int]]:
    """For each strength, its model and assessment in NumPy, and the batches that moved it. `state` has no weights.

    A gap is above `tol` only if a batch has stopped gaining, or after `max_steps` of them.
    """
    size, last, start = _batch_size(problem), len(strengths) - 1, jax.tree.map(np.asarray, state.params)
    advance = _advance if problem.gains_from_threads else _advance.on_one_thread
    margins: Any = np.broadcast_to(start.intercept, (size, problem.n_rows, *start.intercept.shape))
    starts = jax.tree.map(lambda leaf: np.broadcast_to(leaf, (size, *leaf.shape)), start)
    batch = _checked(problem, prepared, np.full(size, strengths[0]), starts, margins)
    space, steps, settled = _space(problem, state.damping), np.zeros(last + size, int), [start] * 2
    first, n_done, n_tried = 0, 1, 1
    failed: list[Any] = []  # The gaps with which the first strength has failed since its objective last fell.

    while first <= last:
        window = strengths[np.clip(np.arange(first - 2, first + size), 0, last)]
        origin, furthest = _lane(batch, min(n_done, n_tried - 1)), _lane(batch, n_tried - 1)
        outlook, length = (furthest.params.weights, furthest.dual.gradient), min(size, last + 1 - first)
        plan = _Plan(
            window, tuple(settled), batch.params, n_done, n_tried - n_done, length, bool(failed), origin, outlook
        )
        space, params, margins, counts, tried = advance(space, problem, prepared, state.damping, state.seed, plan, tol)
        batch, n_tried = _checked(problem, prepared, window[2:], params, margins), int(tried)
        steps[first : first + size] += np.asarray(counts) > 0

        gaps, lanes = batch.assessment.gap[:n_tried], [_lane(batch.params, lane) for lane in range(n_tried)]
        is_done = (gaps <= tol) | (steps[first : first + n_tried] >= max_steps)
        has_gained = bool(failed) and batch.assessment.objective[0] < origin.assessment.objective - tol
        failed = [*([] if has_gained else failed), gaps[0]]
        is_done[0] |= len(failed) > _PATIENCE and not min(failed[-_PATIENCE:]) < _PROGRESS * min(failed[:-_PATIENCE])
        n_done = int(np.append(is_done, False).argmin())
        yield from ((lanes[lane], _lane(batch.assessment, lane), int(steps[first + lane])) for lane in range(n_done))

        settled = [*settled, *lanes[:n_done]][-2:]
        first, failed = first + n_done, list(gaps[n_done : n_done + 1]) if n_done else failed


def _batch_size(problem: LinearProblem) -> int:
    n_margins = math.prod(problem.loss.margin_shape)
    wanted = min(max(_CALL_ENTRIES // _check_entries(problem), _LARGEST_BATCH), _LARGEST_SMALL_BATCH)
    return max(min(_BATCH_NUMBERS // (sum(problem.X.shape) * n_margins), wanted), 1)


def _check_entries(problem: LinearProblem) -> int:
    """The time that a check takes for each strength."""
    entries = problem.X.values.size + _ENTRIES_A_NUMBER * sum(problem.X.shape)
    return int(entries * math.prod(problem.loss.margin_shape))


def _lane(tree: Any, index: int) -> Any:
    """Of named tuples of NumPy arrays. It is several times as fast as `jax.tree.map`."""
    return type(tree)(*(_lane(each, index) for each in tree)) if isinstance(tree, tuple) else tree[index]


def _checked(problem: LinearProblem, prepared: Any, strengths: np.ndarray, params: Any, margins: Any) -> _Checked:
    """In NumPy."""
    check = _check if problem.gains_from_threads else _check.on_one_thread
    return jax.tree.map(np.asarray, _Checked(params, margins, *check(problem, prepared, strengths, params, margins)))


@Compiled
def _space(problem: LinearProblem, damping: jax.Array) -> _Workspace:
    tiles = space_for_copy(problem, is_for_path=True)
    return _Workspace(tiles, blank_gram(problem, tiles, _batch_size(problem)), jnp.copy(damping))


@functools.partial(Compiled, donated=0)
def _advance(
    space: _Workspace,
    problem: LinearProblem,
    prepared: Moments | Columns,
    damping: jax.Array,
    seed: jax.Array,
    plan: _Plan,
    tol: float,
) -> tuple[Any, LinearModel, jax.Array, jax.Array, jax.Array]:
    """The space; for each strength its model, margins and iterations; and how many strengths were tried."""
    penalty_at, strengths, origin = problem.penalty.with_strength, plan.strengths.astype(problem.X.dtype), plan.origin
    outlooks = [Outlook(penalty_at(strengths[2]), origin.params.weights, origin.dual.gradient)]
    outlooks += [Outlook(penalty_at(strengths[-1]), *plan.outlook)] * (len(strengths) > 3)
    shared = Restriction.of(problem, prepared, origin.dual, outlooks, space.tiles)
    X, start = shared.problem.X, shared.narrow(origin.params)

    size = len(strengths) - 2
    most_passes = min(_CHECKS_A_TRY * size * float(_check_entries(problem)), _BATCH_PASSES) / pass_entries(
        shared.problem
    )

    def solve_next(progress: tuple[Iterations, LinearModel, jax.Array, jax.Array]) -> Any:
        run, models, counts, lane = progress
        window = lax.dynamic_slice_in_dim(strengths, lane, 3)
        part = shared.at_strength(penalty_at(window[2]))
        older, newer, tried = (jax.tree.map(lambda leaf, k=k: leaf[lane + k], models) for k in range(3))
        weights, intercept = trees.select(
            lane < plan.n_tried, tried, predicted(part.problem.penalty, older, newer, window)
        )
        weights = part.kept_outside(weights, start.weights)
        margins = origin.margins + X.matvec(weights - start.weights) + (intercept - start.intercept)[None]
        guess = Point.at(part.problem, LinearModel(weights, intercept), margins)
        point = trees.select(guess.objective(part.problem) <= run.point.objective(part.problem), guess, run.point)

        is_retry = plan.is_retry & (lane == 0)
        goal = tol * jnp.where(is_retry & (origin.assessment.gap < _NARROWLY * tol), _SECOND_AIM, _AIM)
        own_seed = seed + lane.astype(seed.dtype)
        run = iterate(part, run._replace(point=point), own_seed, tol=goal, least=is_retry, most_passes=most_passes)
        models = jax.tree.map(lambda all_, one: all_.at[lane + 2].set(one), models, run.point.params)
        return run, models, counts.at[lane].set(run.n_taken), lane + 1

    def goes_on(progress: tuple[Iterations, LinearModel, jax.Array, jax.Array]) -> jax.Array:
        run, lane = progress[0], progress[-1]
        return run.is_solved & (lane < plan.length) & (run.passes * pass_entries(shared.problem) < _BATCH_PASSES)

    damping = jnp.where(plan.is_retry, space.damping, damping)
    gram = expired(space.gram, shared.places is not None)
    run = Iterations.start(Point.at(problem, start, origin.margins), damping, gram)._replace(is_solved=jnp.bool(1))
    settled, places = jax.tree.map(lambda *each: jnp.stack(each), *plan.settled), jnp.arange(size) + plan.n_done
    models = jax.tree.map(
        lambda before, latest: jnp.concatenate([before, take(latest, jnp.minimum(places, size - 1))]),
        *map(jax.vmap(shared.narrow), (settled, plan.latest)),
    )
    counts = jnp.zeros(size, jnp.int32)
    run, models, counts, n_tried = lax.while_loop(goes_on, solve_next, (run, models, counts, jnp.int32(0)))

    models = jax.tree.map(lambda leaf: leaf[2:], models)
    params = jax.vmap(shared.widen, (0, None))(models, jnp.zeros_like(origin.params.weights))
    margins = shared.exact_products(problem, models.weights) + params.intercept[:, None]
    space = _Workspace(None if space.tiles is None else X.tiles, run.gram, run.damping)
    return space, params, margins, counts, n_tried


@Compiled
def _check(
    problem: LinearProblem, prepared: Moments | Columns, strengths: jax.Array, params: LinearModel, margins: jax.Array
) -> tuple[DualPoint, Assessment]:
    def at(strength: jax.Array) -> LinearProblem:
        return problem._replace_unchecked(penalty=problem.penalty.with_strength(strength.astype(margins.dtype)))

    def assess(lane: tuple[jax.Array, jax.Array, jax.Array, DualPoint]) -> Assessment:
        strength, weights, margins, dual = lane
        products = Products(weights, margins, column_norms(prepared))
        return assess_linear(at(strength), weights, problem.data_term_at(margins), dual, products)

    slopes = lax.map(lambda lane: balance(at(lane[0]), problem.slopes(lane[1])), (strengths, margins))
    product = prepared.matrix.matvec if isinstance(prepared, Columns) else problem.X.rmatvec
    dual = DualPoint(slopes, side_by_side(product, jax.vmap(problem.weighted)(slopes)))
    return dual, lax.map(assess, (strengths, params.weights, margins, dual))
