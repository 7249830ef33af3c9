"""The `init` and the `update` that all the transformations share."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
from jax.flatten_util import ravel_pytree

from jaxopt_online.core import trees
from jaxopt_online.core.pytree import Number, Params
from jaxopt_online.online.counting import ERA, Clock
from jaxopt_online.online.raveled import Raveled
from jaxopt_online.online.state import Moment
from jaxopt_online.penalties import Coupling, Penalty, Zero
from jaxopt_online.penalties.base import MaskedPenalty
from jaxopt_online.sparse.loops import when
from jaxopt_online.transforms import rows
from jaxopt_online.transforms.methods import METHODS, Method, Round, Slots
from jaxopt_online.transforms.rows import TouchedRows
from jaxopt_online.transforms.state import ProximalState, on_rows


@functools.partial(jax.jit, static_argnums=0)
def start(made_by: str, penalty: Penalty, rate: Number, damping: Number, params: Params) -> ProximalState:
    """The state before the first step, in at least float32."""
    method, (leaves, structure) = METHODS[made_by], jax.tree.flatten(params)
    dtype = functools.reduce(jnp.promote_types, map(jnp.result_type, leaves), jnp.dtype(jnp.float32))
    leaves, step, memory = _floats_as(dtype, leaves), jnp.asarray(rate, dtype), method.memory(dtype)
    inner, free_leaves = _unmasked(_floats_as(dtype, penalty), params)
    if inner.coupling is Coupling.ALL:
        vector, unravel = ravel_pytree(jax.tree.unflatten(structure, leaves))
        joined = method.slots(vector, Moment(Raveled(penalty, unravel), step, memory), damping)
        slots, kept = tuple(map(unravel, joined)), None
    else:
        kept, _ = method.weighed(inner, inner, step)
        moments = (Moment(Zero() if index in free_leaves else kept, step, memory) for index in range(len(leaves)))
        by_leaf = [method.slots(leaf, moment, damping) for leaf, moment in zip(leaves, moments, strict=True)]
        slots = _as_trees(method, structure, by_leaf)
    # Copies, because a buffer that is shared with the params or the penalty cannot be donated.
    return jax.tree.map(jnp.copy, ProximalState(slots, Clock.start(), memory, step, kept, free_leaves, made_by))


@jax.jit
def advance(
    state: ProximalState, penalty: Penalty, rate: Number, damping: Number, gradients: list[Any], params: Params
) -> tuple[Params, ProximalState]:
    """The updates and the next state. `gradients` has an array or `TouchedRows` for each leaf of the params."""
    method, dtype = state.method, state.step.dtype
    step, penalty = jnp.asarray(rate, dtype), _floats_as(dtype, penalty)
    weight, kept = jnp.ones_like(step), None
    if state.penalty is not None:
        kept, weight = method.weighed(_without_masks(penalty), state.penalty, step)
        penalty = kept
    memory = method.advanced(state.memory, penalty, step, weight)
    round_ = Round(Moment(penalty, state.step, state.memory), Moment(penalty, step, memory), weight, damping)
    state = state.replace(penalty=kept)
    updates, slots = (_all_together if kept is None else _leaf_by_leaf)(state, round_, gradients, params)
    clock = state.clock.ticked()
    is_new_era = clock.rounds >= ERA
    memory, slots = when(is_new_era, lambda carry: method.rebased(*carry), (memory, slots))
    clock = trees.select(is_new_era, clock.in_next_era(), clock)
    return updates, state.replace(slots=slots, clock=clock, memory=memory, step=step)


def _leaf_by_leaf(state: ProximalState, round_: Round, gradients: list[Any], params: Params) -> tuple[Params, Any]:
    leaves, structure = jax.tree.flatten(params)
    results = []
    for weights, gradient, (slots, penalty) in zip(leaves, gradients, state.by_leaf(len(leaves)), strict=True):
        if isinstance(gradient, TouchedRows) and state.takes_rows(penalty):
            results.append(_some_rows(state.method, round_.under(penalty), weights, slots, gradient))
        else:
            gradient, is_picky = _dense(gradient, weights), state.method.waits_for_a_gradient
            results.append(_revised(state.method, round_.under(penalty), weights, slots, gradient, is_picky))
    updates = jax.tree.unflatten(structure, [update for update, _ in results])
    return updates, _as_trees(state.method, structure, [slots for _, slots in results])


def _all_together(state: ProximalState, round_: Round, gradients: list[Any], params: Params) -> tuple[Params, Any]:
    leaves, structure = jax.tree.flatten(params)
    weights, unravel = ravel_pytree(_floats_as(state.step.dtype, params))
    gradients = list(map(_dense, gradients, leaves))
    gradient, *slots = (ravel_pytree(tree)[0] for tree in (gradients, *state.slots))
    round_ = round_.under(Raveled(round_.after.penalty, unravel))
    update, joined = _revised(state.method, round_, weights, tuple(slots), gradient, only_touched=False)
    parts = zip(jax.tree.leaves(unravel(update.astype(weights.dtype))), leaves, gradients, strict=True)
    updates = jax.tree.unflatten(structure, [part.astype(jnp.result_type(*sources)) for part, *sources in parts])
    return updates, tuple(map(unravel, joined))


def _some_rows(
    method: Method, round_: Round, table: jax.Array, slots: Slots, gradient: TouchedRows
) -> tuple[Any, Slots]:
    ids = gradient.ids
    weights, old = rows.read((table, slots), ids)
    round_ = round_.under(on_rows(round_.after.penalty, ids))
    update, new = _revised(method, round_, weights, old, gradient.values, only_touched=True)

    def written(slot: jax.Array, old: jax.Array, new: jax.Array) -> jax.Array:
        # A write that owes nothing to the gradient need not wait for the model's reads, and would cost a copy.
        return slot if new is old else slot.at[ids].set(new, mode="drop")

    return TouchedRows(ids, update).as_bcoo(len(table)), tuple(map(written, slots, old, new))


def _revised(
    method: Method, round_: Round, weights: jax.Array, slots: Slots, gradient: jax.Array, only_touched: bool
) -> tuple[jax.Array, Slots]:
    """The update is `new - old`. Where `new` is zero, that is `-old` in any type, and adding it leaves exactly zero."""
    dtype = jnp.result_type(weights, gradient)
    weights, gradient = _floats_as(round_.after.step.dtype, (weights, gradient))
    moved, new = method.revised(weights, slots, gradient, round_)
    if only_touched:
        touched = method.touched(gradient, round_.after.penalty)

        def where_touched(new: jax.Array, old: jax.Array) -> jax.Array:
            return old if new is old else jnp.where(touched[tuple(map(slice, old.shape))], new, old)

        moved, new = jax.tree.map(where_touched, (moved, new), (weights, slots))
    return (moved - weights).astype(dtype), new


def _dense(gradient: TouchedRows | jax.Array, weights: jax.Array) -> jax.Array:
    if not isinstance(gradient, TouchedRows):
        return gradient
    return jnp.zeros_like(weights, gradient.values.dtype).at[gradient.ids].set(gradient.values, mode="drop")


def _unmasked(penalty: Penalty, params: Params) -> tuple[Penalty, tuple[int, ...]]:
    """The penalty within its masks, and the places of the leaves that they leave out."""
    leaves, structure = jax.tree.flatten(params)
    chosen = jax.tree.unflatten(structure, range(len(leaves)))
    while isinstance(penalty, MaskedPenalty):
        mask, penalty = penalty.mask(params), penalty.inner
        params, chosen = (jax.tree.map(lambda on, part: part if on else None, mask, tree) for tree in (params, chosen))
    numbers = set(jax.tree.leaves(chosen))
    return penalty, tuple(number for number in range(len(leaves)) if number not in numbers)


def _without_masks(penalty: Penalty) -> Penalty:
    return _without_masks(penalty.inner) if isinstance(penalty, MaskedPenalty) else penalty


def _as_trees(method: Method, structure: Any, by_leaf: list[Slots]) -> tuple[Params, ...]:
    return tuple(jax.tree.unflatten(structure, [slots[index] for slots in by_leaf]) for index in range(method.n_slots))


def _floats_as(dtype: Any, tree: Any) -> Any:
    return jax.tree.map(lambda leaf: leaf.astype(dtype) if jnp.issubdtype(leaf.dtype, jnp.floating) else leaf, tree)
