"""Block coordinate descent on a quadratic plus a penalty, over a working set, as one native loop."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxopt_online.finite_sum.quadratic import Quadratic
from jaxopt_online.finite_sum.working_set import WorkingSet
from jaxopt_online.penalties import Coupling, Penalty
from jaxopt_online.sparse.interface import Carry
from jaxopt_online.sparse.loops import count_up, read, write
from jaxopt_online.sparse.native import natively

import os
_ENOUGH = float(os.environ.get("EN", 1e-2))
"""Descent may stop once an epoch gains this share of what the first did…"""
_PLENTY = float(os.environ.get("PL", 1e-8))
"""…but goes on to this share while it has cost less than the rest of a Newton step."""
_MOST_BUDGETS = 50
_BUDGET = float(os.environ.get("BU", 2))

_OVERHEAD = 16
"""Of visiting a feature, in non-zeros."""


class _Progress(NamedTuple):
    weights: jax.Array
    moves: Any
    order: jax.Array
    dice: jax.Array
    gain: jax.Array
    """`Σ curvature·change²` over the current epoch."""


def descend(
    model: Quadratic, penalty: Penalty, weights: jax.Array, working_set: WorkingSet, step_cost: float, dice: jax.Array
) -> tuple[jax.Array, jax.Array]:
    """Weights near the minimum, and the work that they took. Work and `step_cost` are counted in non-zeros."""
    zero = jnp.zeros((), weights.dtype)
    around = penalty.group_around()

    def describe(place: jax.Array, found: tuple[jax.Array, jax.Array]) -> tuple[jax.Array, jax.Array]:
        def one(_: jax.Array, feature: jax.Array, found: tuple[jax.Array, jax.Array]) -> tuple[jax.Array, jax.Array]:
            cost = jnp.asarray(model.cost(feature) + _OVERHEAD, zero.dtype)
            return write(found[0], feature, model.describe(feature)), found[1] + cost

        leader = read(working_set.features, place)
        return one(place, leader, found) if around is None else _each_member(around(leader), len(weights), one, found)

    blank = jax.eval_shape(model.describe, working_set.count)
    nothing = (jnp.zeros((len(weights), *blank.shape), blank.dtype), zero)
    descriptions, epoch_cost = natively(lambda nothing: count_up(working_set.count, describe, nothing), nothing)
    update = _update_feature if around is None else _update_group

    def visit(place: jax.Array, progress: _Progress) -> _Progress:
        progress = _with_random_next(progress, place, working_set.count)
        return update(model, penalty, descriptions, read(progress.order, place), progress)

    def run_epoch(run: tuple[_Progress, jax.Array, jax.Array]) -> tuple[_Progress, jax.Array, jax.Array]:
        progress, first_gain, work = run
        progress = count_up(working_set.count, visit, progress._replace(gain=zero))
        return progress, jnp.where(work > 0, first_gain, progress.gain), work + epoch_cost + 1

    def goes_on(run: tuple[_Progress, jax.Array, jax.Array]) -> jax.Array:
        progress, first_gain, work = run
        share = jnp.where(work < _BUDGET * step_cost, _PLENTY, _ENOUGH)
        return (work == 0) | ((progress.gain > share * first_gain) & (work < _MOST_BUDGETS * step_cost))

    start = (_Progress(weights, model.at_rest(), working_set.features, dice, zero), zero, zero)
    progress, _, work = natively(lambda start: lax.while_loop(goes_on, run_epoch, start), start)
    return progress.weights, work


def _update_feature(
    model: Quadratic, penalty: Penalty, descriptions: jax.Array, feature: jax.Array, progress: _Progress
) -> _Progress:
    description, old = read(descriptions, feature), read(progress.weights, feature)
    curvature = description[0] if penalty.coupling is Coupling.NONE else description[0].max()
    new = penalty.at(feature).prox(old - model.slope(progress.moves, feature, description) / curvature, 1 / curvature)
    # Everything that needs the old weight comes before its write, or XLA would copy all the weights.
    new, change = lax.optimization_barrier(jnp.stack([new, new - old]))
    return progress._replace(
        weights=write(progress.weights, feature, new),
        moves=model.moved(progress.moves, feature, description, change),
        gain=progress.gain + jnp.sum(curvature * change * change),
    )


def _update_group(
    model: Quadratic, penalty: Any, descriptions: jax.Array, leader: jax.Array, progress: _Progress
) -> _Progress:
    """One proximal gradient step. The sum of the members' curvatures bounds that of the group."""
    members, n_features = penalty.group_around()(leader), len(progress.weights)

    def gather(place: jax.Array, feature: jax.Array, block: jax.Array) -> jax.Array:
        description = read(descriptions, feature)
        slope = model.slope(progress.moves, feature, description)
        return write(block, place, jnp.stack([read(progress.weights, feature), slope, description[0]]))

    blank = jnp.zeros((len(members), 3, *progress.weights.shape[1:]), progress.weights.dtype)
    old, slopes, curvatures = jnp.unstack(_each_member(members, n_features, gather, blank), axis=1)
    curvature = curvatures.sum(axis=0).max()
    new = penalty.at(leader).prox(old - slopes / curvature, 1 / curvature)
    changes = new - old

    def scatter(place: jax.Array, feature: jax.Array, both: tuple[jax.Array, Any]) -> tuple[jax.Array, Any]:
        moves = model.moved(both[1], feature, read(descriptions, feature), read(changes, place))
        return write(both[0], feature, read(new, place)), moves

    weights, moves = _each_member(members, n_features, scatter, (progress.weights, progress.moves))
    return progress._replace(weights=weights, moves=moves, gain=progress.gain + curvature * jnp.sum(changes * changes))


def _each_member(
    members: jax.Array, n_features: int, visit: Callable[[jax.Array, jax.Array, Carry], Carry], carry: Carry
) -> Carry:
    count = jnp.sum(members < n_features, dtype=jnp.uint32)
    return count_up(count, lambda place, carry: visit(place, read(members, place), carry), carry)


def _with_random_next(progress: _Progress, place: jax.Array, count: jax.Array) -> _Progress:
    """One swap of a Fisher-Yates shuffle. A fixed order can be `d` times slower on correlated features."""
    dice = progress.dice * np.uint32(1664525) + np.uint32(1013904223)
    other = place + dice // 256 % (count - place)  # The low bits of such a generator repeat soonest.
    pair = lax.optimization_barrier(jnp.stack([read(progress.order, other), read(progress.order, place)]))
    return progress._replace(order=write(write(progress.order, place, pair[0]), other, pair[1]), dice=dice)
