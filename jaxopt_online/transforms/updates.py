"""The `init` and the `update` that all the transformations share."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jax.sharding import PartitionSpec

from jaxopt_online.core import trees
from jaxopt_online.core.meshes import as_varying, spec_of, with_automatic_axes
from jaxopt_online.core.pytree import Number, Params
from jaxopt_online.online.machinery.access import any_in_row
from jaxopt_online.online.machinery.state import REBASE_PERIOD, CoordinateContext, RoundCounter
from jaxopt_online.penalties import Penalty, Zero
from jaxopt_online.penalties.base import MaskedPenalty, ties_leaves
from jaxopt_online.sparse.loops import when
from jaxopt_online.transforms import rows
from jaxopt_online.transforms.adapters import Slots, Step
from jaxopt_online.transforms.layouts import ColumnSplit, Layouts
from jaxopt_online.transforms.rows import TouchedRows
from jaxopt_online.transforms.state import ADAPTERS, LeafState, ProximalState


def init_state(made_by: str, penalty: Penalty, rate: Number, settings: Any, params: Params) -> ProximalState:
    """In at least float32, and split over devices as the params are."""
    return _placed_init(made_by, penalty, rate, settings, params).replace(layouts=Layouts.of(params))


def updates_and_state(
    state: ProximalState, penalty: Penalty, rate: Number, settings: Any, gradients: list[Any], params: Params
) -> tuple[Params, ProximalState]:
    """One step. `gradients` has an array or `TouchedRows` for each leaf of the params."""
    latest = state if state.penalty is None else state.replace(penalty=_without_masks(penalty))
    leaves = zip(rows.named_leaves("params", params)[0].items(), gradients, strict=True)
    splits = tuple(latest.column_split(index, *named, gradient) for index, (named, gradient) in enumerate(leaves))
    updates, new = _placed_step(splits, state, penalty, rate, settings, gradients, params)
    return updates, new.replace(layouts=state.layouts)  # A cached trace may hold others.


@functools.partial(jax.jit, static_argnums=0)
def _placed_init(made_by: str, *arguments: Any) -> ProximalState:
    init, params = functools.partial(_init, made_by), arguments[-1]

    def slot_spec(slot: Any, weights: jax.Array) -> PartitionSpec:
        return spec_of(weights) if slot.shape == weights.shape else PartitionSpec(spec_of(weights)[0])

    def specs() -> ProximalState:
        shapes = jax.eval_shape(
            init, *jax.tree.map(lambda leaf: jax.ShapeDtypeStruct(leaf.shape, leaf.dtype), arguments)
        )
        slots = tuple(jax.tree.map(slot_spec, slot, params) for slot in shapes.slots)
        return jax.tree.map(lambda _: PartitionSpec(), shapes).replace(slots=slots)  # type: ignore[no-any-return]

    return with_automatic_axes(init, arguments, specs)


@functools.partial(jax.jit, static_argnums=0)
def _placed_step(splits: tuple[ColumnSplit, ...], *arguments: Any) -> tuple[Params, ProximalState]:
    state, *_, gradients, params = arguments

    def specs() -> Any:
        leaves, structure = jax.tree.flatten(params)
        of_updates = [
            PartitionSpec() if _stays_sparse(state.leaf(index, split), weights, gradient) else spec_of(weights)
            for index, (split, weights, gradient) in enumerate(zip(splits, leaves, gradients, strict=True))
        ]
        return jax.tree.unflatten(structure, of_updates), jax.tree.map(spec_of, state)

    return with_automatic_axes(functools.partial(_step, splits), arguments, specs)


def _init(made_by: str, penalty: Penalty, rate: Number, settings: Any, params: Params) -> ProximalState:
    adapter = ADAPTERS[made_by]
    dtype = functools.reduce(jnp.promote_types, map(jnp.result_type, jax.tree.leaves(params)), jnp.dtype(jnp.float32))
    (params, penalty, settings), rate = trees.floats_as((params, penalty, settings), dtype), jnp.asarray(rate, dtype)
    (inner, free_leaves), shared = _unmasked(penalty, params), adapter.init_shared(dtype, settings)
    if ties_leaves(inner):
        slots, kept = adapter.init_together(params, CoordinateContext(penalty, rate, shared), settings), None
    else:
        kept, _ = adapter.factored(inner, inner, rate)
        leaves, structure = jax.tree.flatten(params)
        by_leaf = [
            adapter.init_slots(
                leaf, CoordinateContext(Zero() if index in free_leaves else kept, rate, shared), settings
            )
            for index, leaf in enumerate(leaves)
        ]
        slots = _as_trees(len(adapter.slots_by_row(kept, 1)), structure, by_leaf)
    slots = tuple(jax.tree.map(_placed_as, slot, params) for slot in slots)
    # Copies, because a buffer that is shared with the params or the penalty cannot be donated.
    return jax.tree.map(jnp.copy, ProximalState(slots, RoundCounter.zero(), shared, rate, kept, free_leaves, made_by))


def _placed_as(slot: jax.Array, weights: jax.Array) -> jax.Array:
    """A constant would be whole on every device. What depends on the weights is split as they are."""
    if jax.typeof(weights).sharding.mesh.empty:
        return slot
    is_nan = jnp.isnan(weights)
    return jnp.where(is_nan if slot.shape == weights.shape else any_in_row(is_nan), jnp.nan, slot)


def _step(
    splits: tuple[ColumnSplit, ...],
    state: ProximalState,
    penalty: Penalty,
    rate: Number,
    settings: Any,
    gradients: list[Any],
    params: Params,
) -> tuple[Params, ProximalState]:
    adapter, dtype = state.adapter, state.step.dtype
    rate, (penalty, settings) = jnp.asarray(rate, dtype), trees.floats_as((penalty, settings), dtype)
    weight = jnp.ones_like(rate)
    if state.penalty is not None:
        penalty, weight = adapter.factored(_without_masks(penalty), state.penalty, rate)
        state = state.replace(penalty=penalty)
    update_rule, shared = adapter.begin_step(CoordinateContext(penalty, rate, state.shared), weight, settings)
    before, after = CoordinateContext(penalty, state.step, state.shared), CoordinateContext(penalty, rate, shared)
    step = Step(update_rule, before, after, weight, settings)
    if state.penalty is None:
        updates, slots = _all_together(state, step, gradients, params)
    else:
        leaves, structure = jax.tree.flatten(params)
        states = [state.leaf(index, split) for index, split in enumerate(splits)]
        results = [_one_leaf(step, *each) for each in zip(states, leaves, gradients, strict=True)]
        updates = jax.tree.unflatten(structure, [update for update, _ in results])
        slots = _as_trees(len(state.slots), structure, [slots for _, slots in results])
    counter = state.counter.incremented()
    is_due = counter.rounds >= REBASE_PERIOD
    shared, slots = when(is_due, lambda carry: adapter.rebase(*carry), (shared, slots))
    counter = trees.select(is_due, counter.rebased(), counter)
    return updates, state.replace(slots=slots, counter=counter, shared=shared, step=rate)


def _all_together(state: ProximalState, step: Step, gradients: list[Any], params: Params) -> tuple[Params, Slots]:
    leaves, structure = jax.tree.flatten(params)
    dense = jax.tree.unflatten(structure, map(_dense, gradients, leaves))
    wide, wide_gradients = trees.floats_as((params, dense), state.step.dtype)
    changes, slots = state.adapter.update_together(step, wide, state.slots, wide_gradients)
    return jax.tree.map(
        lambda change, *sources: change.astype(jnp.result_type(*sources)), changes, params, dense
    ), slots


def _stays_sparse(leaf: LeafState, weights: jax.Array, gradient: Any) -> bool:
    return isinstance(gradient, TouchedRows) and leaf.has_independent_rows(weights.ndim)


def _one_leaf(step: Step, leaf: LeafState, table: jax.Array, gradient: Any) -> tuple[Any, Slots]:
    if not _stays_sparse(leaf, table, gradient):
        return _update(step, leaf, table, _dense(gradient, table), only_touched=leaf.state.adapter.skips_zeros)
    ids, values = gradient
    if names := leaf.split.names:  # These devices share each row, so they must have looked up the same ones.
        ids = lax.pmax(as_varying(ids, names), names)
        values = jnp.where((ids == gradient.ids).all(), values, jnp.nan)
    weights, touched = leaf.on_rows(table, ids)
    update, new = _update(step, touched, weights, values, only_touched=True)

    def written(slot: jax.Array, old: jax.Array, new: jax.Array) -> jax.Array:
        # A write that does not depend on the gradient need not wait for the model's reads, and would cost a copy.
        return slot if new is old else slot.at[ids].set(new, mode="drop")

    return TouchedRows(ids, update).as_bcoo(len(table)), tuple(map(written, leaf.slots, touched.slots, new))


def _update(
    step: Step, leaf: LeafState, weights: jax.Array, gradient: jax.Array, *, only_touched: bool
) -> tuple[jax.Array, Slots]:
    adapter, step = leaf.state.adapter, step.under(leaf.penalty)

    def of_whole_rows(weights: jax.Array, *others: jax.Array) -> list[jax.Array]:
        slots, gradient = others[:-1], others[-1]
        change, new = adapter.update(step, weights, slots, gradient)
        if not only_touched:
            return [change, *new]
        touched = adapter.touched(gradient, leaf.penalty)

        def where_touched(new: jax.Array, old: jax.Array) -> jax.Array:
            return old if new is old else jnp.where(touched[tuple(map(slice, old.shape))], new, old)

        return [jnp.where(touched, change, 0), *map(where_touched, new, slots)]

    change, *slots = leaf.on_whole_rows(of_whole_rows, *trees.floats_as((weights, gradient), step.after.step.dtype))
    return change.astype(jnp.result_type(weights, gradient)), tuple(slots)


def _dense(gradient: TouchedRows | jax.Array, weights: jax.Array) -> jax.Array:
    if not isinstance(gradient, TouchedRows):
        return gradient
    return jnp.zeros_like(weights, gradient.values.dtype).at[gradient.ids].set(gradient.values, mode="drop")


def _unmasked(penalty: Penalty, params: Params) -> tuple[Penalty, tuple[int, ...]]:
    """The penalty within its masks, and the places of the leaves that they leave out."""
    leaves, structure = jax.tree.flatten(params)
    chosen = jax.tree.unflatten(structure, range(len(leaves)))
    while isinstance(penalty, MaskedPenalty):
        params, chosen, penalty = penalty.chosen(params, params), penalty.chosen(params, chosen), penalty.inner
    numbers = set(jax.tree.leaves(chosen))
    return penalty, tuple(number for number in range(len(leaves)) if number not in numbers)


def _without_masks(penalty: Penalty) -> Penalty:
    return _without_masks(penalty.inner) if isinstance(penalty, MaskedPenalty) else penalty


def _as_trees(n_slots: int, structure: Any, by_leaf: list[Slots]) -> tuple[Params, ...]:
    return tuple(jax.tree.unflatten(structure, [slots[index] for slots in by_leaf]) for index in range(n_slots))
