"""The `init` and the `update` that all the transformations share."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
from jax.flatten_util import ravel_pytree

from jaxopt_online.core import trees
from jaxopt_online.core.pytree import Number, Params
from jaxopt_online.online.machinery.access import RaveledPenalty
from jaxopt_online.online.machinery.solver import Round
from jaxopt_online.online.machinery.state import REBASE_PERIOD, CoordinateContext, RoundCounter
from jaxopt_online.penalties import Coupling, Penalty, Zero
from jaxopt_online.penalties.base import MaskedPenalty
from jaxopt_online.sparse.loops import when
from jaxopt_online.transforms import rows
from jaxopt_online.transforms.adapters import ADAPTERS, Adapter, Slots, Step
from jaxopt_online.transforms.rows import TouchedRows
from jaxopt_online.transforms.state import LeafState, ProximalState


@functools.partial(jax.jit, static_argnums=0)
def init_state(made_by: str, penalty: Penalty, rate: Number, damping: Number, params: Params) -> ProximalState:
    """In at least float32."""
    adapter, (leaves, structure) = ADAPTERS[made_by], jax.tree.flatten(params)
    dtype = functools.reduce(jnp.promote_types, map(jnp.result_type, leaves), jnp.dtype(jnp.float32))
    leaves, rate, shared = _floats_as(dtype, leaves), jnp.asarray(rate, dtype), adapter.solver.init_shared(None, dtype)
    inner, free_leaves = _unmasked(_floats_as(dtype, penalty), params)

    def slots_for(weights: jax.Array, penalty: Penalty) -> Slots:
        return adapter.init_slots(weights, CoordinateContext(penalty, rate, shared), damping)

    if inner.coupling is Coupling.ALL:
        vector, unravel = ravel_pytree(jax.tree.unflatten(structure, leaves))
        slots, kept = tuple(map(unravel, slots_for(vector, RaveledPenalty(penalty, unravel)))), None
    else:
        kept, _ = adapter.factored(inner, inner, rate)
        by_leaf = [slots_for(leaf, Zero() if index in free_leaves else kept) for index, leaf in enumerate(leaves)]
        slots = _as_trees(adapter, structure, by_leaf)
    # Copies, because a buffer that is shared with the params or the penalty cannot be donated.
    return jax.tree.map(jnp.copy, ProximalState(slots, RoundCounter.zero(), shared, rate, kept, free_leaves, made_by))


@jax.jit
def updates_and_state(
    state: ProximalState, penalty: Penalty, rate: Number, damping: Number, gradients: list[Any], params: Params
) -> tuple[Params, ProximalState]:
    """One step. `gradients` has an array or `TouchedRows` for each leaf of the params."""
    adapter, dtype = state.adapter, state.step.dtype
    rate, penalty = jnp.asarray(rate, dtype), _floats_as(dtype, penalty)
    weight = jnp.ones_like(rate)
    if state.penalty is not None:
        penalty, weight = adapter.factored(_without_masks(penalty), state.penalty, rate)
        state = state.replace(penalty=penalty)
    # The user has taken the gradient already, so the solver's round is run only for its update.
    round_ = Round(penalty, rate, weight, state.shared, update=lambda rule, shared: (rule, shared))
    update_rule, shared = adapter.solver.run_round(lambda weights: round_)
    before, after = CoordinateContext(penalty, state.step, state.shared), CoordinateContext(penalty, rate, shared)
    step = Step(update_rule, before, after, weight, damping)
    updates, slots = (_all_together if state.penalty is None else _leaf_by_leaf)(state, step, gradients, params)
    counter = state.counter.incremented()
    is_due = counter.rounds >= REBASE_PERIOD
    shared, slots = when(is_due, lambda carry: adapter.rebase(*carry), (shared, slots))
    counter = trees.select(is_due, counter.rebased(), counter)
    return updates, state.replace(slots=slots, counter=counter, shared=shared, step=rate)


def _leaf_by_leaf(state: ProximalState, step: Step, gradients: list[Any], params: Params) -> tuple[Params, Any]:
    adapter, (leaves, structure) = state.adapter, jax.tree.flatten(params)
    results = []
    for weights, gradient, leaf in zip(leaves, gradients, state.by_leaf(len(leaves)), strict=True):
        if isinstance(gradient, TouchedRows) and leaf.has_independent_rows:
            results.append(_some_rows(leaf, step, weights, gradient))
        else:
            gradient, only_touched = _dense(gradient, weights), adapter.solver.uses_stored_weights
            results.append(_update(adapter, step.under(leaf.penalty), weights, leaf.slots, gradient, only_touched))
    updates = jax.tree.unflatten(structure, [update for update, _ in results])
    return updates, _as_trees(adapter, structure, [slots for _, slots in results])


def _all_together(state: ProximalState, step: Step, gradients: list[Any], params: Params) -> tuple[Params, Any]:
    leaves, structure = jax.tree.flatten(params)
    weights, unravel = ravel_pytree(_floats_as(state.step.dtype, params))
    gradients = list(map(_dense, gradients, leaves))
    gradient, *slots = (ravel_pytree(tree)[0] for tree in (gradients, *state.slots))
    step = step.under(RaveledPenalty(step.after.penalty, unravel))
    update, joined = _update(state.adapter, step, weights, tuple(slots), gradient, only_touched=False)
    parts = zip(jax.tree.leaves(unravel(update.astype(weights.dtype))), leaves, gradients, strict=True)
    updates = jax.tree.unflatten(structure, [part.astype(jnp.result_type(*sources)) for part, *sources in parts])
    return updates, tuple(map(unravel, joined))


def _some_rows(leaf: LeafState, step: Step, table: jax.Array, gradient: TouchedRows) -> tuple[Any, Slots]:
    ids = gradient.ids
    weights, old = rows.read((table, leaf.slots), ids)
    step = step.under(leaf.penalty_on(ids))
    update, new = _update(leaf.state.adapter, step, weights, old, gradient.values, only_touched=True)

    def written(slot: jax.Array, old: jax.Array, new: jax.Array) -> jax.Array:
        # A write that does not depend on the gradient need not wait for the model's reads, and would cost a copy.
        return slot if new is old else slot.at[ids].set(new, mode="drop")

    return TouchedRows(ids, update).as_bcoo(len(table)), tuple(map(written, leaf.slots, old, new))


def _update(
    adapter: Adapter, step: Step, weights: jax.Array, slots: Slots, gradient: jax.Array, only_touched: bool
) -> tuple[jax.Array, Slots]:
    """The update is `new - old`. Where `new` is zero, that is `-old` in any type, and adding it leaves exactly zero."""
    dtype = jnp.result_type(weights, gradient)
    weights, gradient = _floats_as(step.after.step.dtype, (weights, gradient))
    moved, new = adapter.update(step, weights, slots, gradient)
    if only_touched:
        touched = adapter.touched(gradient, step.after.penalty)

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


def _as_trees(adapter: Adapter, structure: Any, by_leaf: list[Slots]) -> tuple[Params, ...]:
    return tuple(jax.tree.unflatten(structure, [slots[index] for slots in by_leaf]) for index in range(adapter.n_slots))


def _floats_as(dtype: Any, tree: Any) -> Any:
    return jax.tree.map(lambda leaf: leaf.astype(dtype) if jnp.issubdtype(leaf.dtype, jnp.floating) else leaf, tree)
