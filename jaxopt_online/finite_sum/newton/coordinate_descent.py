"""Block coordinate descent on a quadratic plus a penalty, over a working set, as one native loop.

Columns differ a thousandfold in what they cost and in what they gain. So each sweep over the whole set is followed by
sweeps over those features alone that gained more for their cost than the mean (after Glasmachers and Dogan 2013).
Weights that seem content at zero are left out until the others have settled.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxopt_online.core import trees
from jaxopt_online.core.pytree import Number
from jaxopt_online.finite_sum.newton.groups import move_to_minimum
from jaxopt_online.finite_sum.newton.model import QuadraticModel
from jaxopt_online.finite_sum.newton.working_set import WorkingSet
from jaxopt_online.penalties import Coupling, Penalty
from jaxopt_online.penalties.nonconvex import convex_at
from jaxopt_online.penalties.norms import at_feature, group_around
from jaxopt_online.sparse.interface import Carry
from jaxopt_online.sparse.loops import count_up, natively, read, when, write, zeros_for

_LOOSE_TOL = 0.01
"""Descent may stop once a whole sweep gains this fraction of what the first did…"""
_TIGHT_TOL = 1e-4
"""…but goes on to this fraction while it has cost less than the rest of a Newton step."""
_MAX_PASSES = 50
_PARTIAL_SWEEPS = 3
"""Together they cost at most this many times the whole sweep before them."""

_MOST_EPOCHS = 1000
_REACH = 1.1

# Costs are in non-zeros.
ENTRIES_A_NONZERO = 8
"""So many entries of a dense row in the cache take the time of one."""
_VISIT_COST = 16
_SKIP_COST = 1


class _Iterate(NamedTuple):
    weights: jax.Array
    residual: Any


class _Sweep(NamedTuple):
    point: _Iterate
    gain_rates: jax.Array
    """For each feature, its latest gain over its cost."""
    gain: jax.Array
    """`Σ curvature·change²`."""
    work: jax.Array


class _Run(NamedTuple):
    sweep: _Sweep
    order: jax.Array
    size: jax.Array
    """How many of them are swept."""
    rng: jax.Array
    first_gain: jax.Array
    work: jax.Array
    epochs: jax.Array
    is_done: jax.Array


def descend(
    model: QuadraticModel, penalty: Penalty, weights: jax.Array, active: WorkingSet, one_pass: Number, rng: jax.Array
) -> tuple[jax.Array, Any, jax.Array]:
    """Weights near the minimum, the model's residual there, and the passes taken. `one_pass` is in non-zeros."""
    table = _constants_table(model, penalty, weights, active)
    update = _update_feature if group_around(penalty) is None else _update_group
    zero: Any = np.zeros((), weights.dtype)
    # Weights that move by no more than their last digits would never settle.
    least_gain = jnp.finfo(weights.dtype).eps ** 2 * jnp.sum(table[:, 0] * weights * weights)

    def sweep_over(order: jax.Array, size: jax.Array, least_rate: jax.Array, sweep: _Sweep) -> _Sweep:
        def consider(place: jax.Array, sweep: _Sweep) -> _Sweep:
            feature = read(order, place)

            def visit(sweep: _Sweep) -> _Sweep:
                point, gain, cost = update(model, penalty, table, feature, sweep.point)
                cost = jnp.asarray(cost + _VISIT_COST, zero.dtype)
                work = sweep.work + jnp.where(gain > 0, cost, cost / 2)
                return _Sweep(point, write(sweep.gain_rates, feature, gain / cost), sweep.gain + gain, work)

            return when(read(sweep.gain_rates, feature) > least_rate, visit, sweep)

        fresh = sweep._replace(gain=zero, work=(1 + _SKIP_COST * size).astype(zero.dtype))
        return count_up(size, consider, fresh)

    def run_epoch(run: _Run) -> _Run:
        def sweep_again(epoch: tuple[Any, ...]) -> tuple[Any, ...]:
            sweep, (whole_gain, whole_work), work, _ = epoch
            is_whole = work == 0
            sweep = sweep_over(order, run.size, jnp.where(is_whole, -1, whole_gain / whole_work), sweep)
            whole_gain, whole_work = trees.select(is_whole, (sweep.gain, sweep.work), (whole_gain, whole_work))
            is_worthwhile = is_whole | (sweep.gain * whole_work > whole_gain * sweep.work)
            goes_on = is_worthwhile & (work < _PARTIAL_SWEEPS * whole_work) & ~is_done(whole_gain, whole_work)
            return sweep, (whole_gain, whole_work), work + sweep.work, goes_on

        def is_done(gain: jax.Array, work: jax.Array) -> jax.Array:
            passes = (run.work + work) / one_pass
            enough = jnp.maximum(jnp.where(passes < 1, _TIGHT_TOL, _LOOSE_TOL) * run.first_gain, least_gain)
            return ~(gain > enough) | (passes > _MAX_PASSES) | (run.epochs >= _MOST_EPOCHS)

        order, rng = _shuffled(run.order, run.size, run.rng)
        epoch = (run.sweep, (zero, zero), zero, jnp.asarray(True))
        sweep, whole, work, _ = lax.while_loop(lambda epoch: epoch[-1], sweep_again, epoch)
        first_gain = jnp.where(run.work == 0, whole[0], run.first_gain)
        size, is_over = jnp.where(is_done(*whole), active.size, run.size), is_done(*whole) & (run.size == active.size)
        return _Run(sweep, order, size, rng, first_gain, run.work + work, run.epochs + 1, is_over)

    def run_all(point: _Iterate, gain_rates: jax.Array, order: jax.Array, rng: jax.Array) -> _Run:
        zero = jnp.zeros((), weights.dtype)
        likely = _likely_first(penalty, table, point.weights, active._replace(features=order))
        run = _Run(_Sweep(point, gain_rates, zero, zero), *likely, rng, zero, zero, zero, jnp.asarray(False))
        return lax.while_loop(lambda run: ~run.is_done, run_epoch, run)

    start = _Iterate(weights, model.initial_residual())
    run = natively(run_all, start, jnp.zeros(len(weights), zero.dtype), active.features, rng)
    return *run.sweep.point, run.work / one_pass


def may_move(penalty: Penalty, weights: jax.Array, gradient: jax.Array) -> jax.Array:
    """Whether each weight is in use, or a slightly larger gradient would move it."""
    return (weights != 0) | (convex_at(penalty, weights).prox(-_REACH * gradient, 1.0) != 0)


def _likely_first(penalty: Penalty, table: jax.Array, weights: jax.Array, active: WorkingSet) -> WorkingSet:
    """All of `active`, with those in front that `may_move`; and their number."""

    def consider(place: jax.Array, found: WorkingSet) -> WorkingSet:
        feature = read(found.features, place)
        is_likely = may_move(at_feature(penalty, feature), read(weights, feature), read(table, feature)[1]).any()
        features = _swapped(found.features, place, jnp.where(is_likely, found.size, place))
        return WorkingSet(features, found.size + is_likely.astype(found.size.dtype))

    if group_around(penalty) is not None:
        return active
    return count_up(active.size, consider, active._replace(size=jnp.zeros_like(active.size)))


def _constants_table(model: QuadraticModel, penalty: Penalty, weights: jax.Array, active: WorkingSet) -> jax.Array:
    around = group_around(penalty)

    def write_feature(_: jax.Array, feature: jax.Array, table: jax.Array) -> jax.Array:
        return write(table, feature, model.constants(feature))

    def write_block(place: jax.Array, table: jax.Array) -> jax.Array:
        leader = read(active.features, place)
        if around is None:
            return write_feature(place, leader, table)
        return _each_member(around(leader), len(weights), write_feature, table)

    blank = zeros_for(jax.eval_shape(model.constants, active.size), len(weights))
    return natively(lambda blank: count_up(active.size, write_block, blank), blank)


def _update_feature(
    model: QuadraticModel, penalty: Penalty, table: jax.Array, feature: jax.Array, point: _Iterate
) -> tuple[_Iterate, jax.Array, jax.Array | int]:
    """The new point, the gain and the cost."""
    constants, old = read(table, feature), read(point.weights, feature)
    curvature = constants[0] if penalty.coupling is Coupling.NONE else constants[0].max()
    own_penalty = convex_at(at_feature(penalty, feature), old)
    new = own_penalty.prox(old - model.derivative(point.residual, feature, constants) / curvature, 1 / curvature)
    # All that needs the old weight comes before its write, or XLA would copy all the weights.
    new, change = lax.optimization_barrier(jnp.stack([new, new - old]))
    point = _Iterate(write(point.weights, feature, new), model.updated(point.residual, feature, constants, change))
    return point, jnp.sum(curvature * change * change), model.cost(feature)


def _update_group(
    model: QuadraticModel, penalty: Any, table: jax.Array, leader: jax.Array, point: _Iterate
) -> tuple[_Iterate, jax.Array, jax.Array | int]:
    """One proximal gradient step. Each member's own curvature, times their number, bounds that of the group."""
    members, n_features = penalty.groups.around(leader), len(point.weights)

    def gather(place: jax.Array, feature: jax.Array, found: tuple[jax.Array, jax.Array]) -> tuple[jax.Array, jax.Array]:
        constants = read(table, feature)
        entry = [read(point.weights, feature), model.derivative(point.residual, feature, constants), constants[0]]
        return write(found[0], place, jnp.stack(entry)), found[1] + model.cost(feature)

    blank = jnp.zeros((len(members), 3, *point.weights.shape[1:]), point.weights.dtype)
    block, cost = _each_member(members, n_features, gather, (blank, jnp.uint32(0)))
    old, slopes, curvatures = jnp.unstack(block, axis=1)
    count = jnp.sum(members < n_features, dtype=old.dtype)
    curvatures = count * jnp.where(curvatures > 0, curvatures, curvatures.max())  # Padding has none.
    changes, _ = move_to_minimum(curvatures, slopes, old, at_feature(penalty, leader).strength)
    new = old + changes

    def scatter(place: jax.Array, feature: jax.Array, point: _Iterate) -> _Iterate:
        residual = model.updated(point.residual, feature, read(table, feature), read(changes, place))
        return _Iterate(write(point.weights, feature, read(new, place)), residual)

    return _each_member(members, n_features, scatter, point), jnp.sum(curvatures * changes * changes), cost


def _each_member(
    members: jax.Array, n_features: int, visit: Callable[[jax.Array, jax.Array, Carry], Carry], carry: Carry
) -> Carry:
    count = jnp.sum(members < n_features, dtype=jnp.uint32)
    return count_up(count, lambda place, carry: visit(place, read(members, place), carry), carry)


def _shuffled(order: jax.Array, count: jax.Array, rng: jax.Array) -> tuple[jax.Array, jax.Array]:
    """A Fisher-Yates shuffle of the first `count`. A fixed order can be `d` times slower on correlated features."""

    def swap(place: jax.Array, both: tuple[jax.Array, jax.Array]) -> tuple[jax.Array, jax.Array]:
        order, rng = both[0], both[1] * np.uint32(1664525) + np.uint32(1013904223)
        other = place + rng // 256 % (count - place)  # A linear congruential generator's low bits repeat soonest.
        return _swapped(order, place, other), rng

    return count_up(count, swap, (order, rng))


def _swapped(order: jax.Array, place: jax.Array, other: jax.Array) -> jax.Array:
    pair = lax.optimization_barrier(jnp.stack([read(order, other), read(order, place)]))
    return write(write(order, place, pair[0]), other, pair[1])
