"""The state of a transformation, and the weights that follow from it."""

import sys
from collections.abc import Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from jaxopt_online.core.pytree import Params, Pytree, static
from jaxopt_online.online.machinery.state import CoordinateContext, RoundCounter
from jaxopt_online.penalties import Penalty, Zero
from jaxopt_online.penalties.norms import group_around
from jaxopt_online.transforms import rows
from jaxopt_online.transforms.adapters import ADAPTERS, Adapter, Slots


class ProximalState(Pytree):
    """With the params, it is all that `caught_up` needs."""

    slots: tuple[Params, ...]
    """Each has the structure of the params."""
    counter: RoundCounter
    shared: Any
    """What the method keeps for all weights together."""
    step: jax.Array
    """The latest learning rate."""
    penalty: Any
    """The latest penalty, without its mask. None if it ties all weights together, for then none is left behind."""
    free_leaves: tuple[int, ...] = static()
    """The places, among the leaves of the params, of those that the mask leaves out."""
    made_by: str = static()

    @property
    def adapter(self) -> Adapter:
        return ADAPTERS[self.made_by]

    @property
    def is_lazy(self) -> bool:
        """Whether weights with no gradient can be left alone, and brought up to date later."""
        return self.penalty is not None and self.adapter.solver.lazy_penalty(self.penalty) is not None

    def by_leaf(self, n_leaves: int) -> Iterator["LeafState"]:
        slots = [jax.tree.leaves(slot) for slot in self.slots]
        for index in range(n_leaves):
            penalty = Zero() if index in self.free_leaves else self.penalty
            yield LeafState(self, tuple(slot[index] for slot in slots), penalty)


class LeafState(NamedTuple):
    """What a state knows of one leaf of the params."""

    state: ProximalState
    slots: Slots
    penalty: Penalty

    @property
    def has_independent_rows(self) -> bool:
        """Whether some rows can be updated without the others."""
        return self.state.is_lazy and group_around(self.penalty) is None

    def penalty_on(self, ids: jax.Array) -> Penalty:
        """On those rows alone."""
        return jax.tree.map(lambda leaf: leaf.at[ids].get(mode="clip") if jnp.ndim(leaf) else leaf, self.penalty)

    def current_rows(self, table: jax.Array, ids: jax.Array) -> jax.Array:
        """Those rows, at the weights where the method wants its gradient."""
        state, adapter = self.state, self.state.adapter
        if adapter.solver.uses_stored_weights or not self.has_independent_rows:
            return rows.read(table, ids)
        weights, slots = rows.read((table, self.slots), ids)
        context = CoordinateContext(self.penalty_on(ids), state.step, state.shared)
        entry, context = adapter.entry(weights.astype(state.step.dtype), slots, context)
        return adapter.solver.current_weights(entry, context).astype(table.dtype)

    @jax.jit
    def caught_up(self, weights: jax.Array) -> jax.Array:
        context = CoordinateContext(self.penalty, self.state.step, self.state.shared)
        wide = weights.astype(context.step.dtype)
        return self.state.adapter.caught_up(wide, self.slots, context).astype(weights.dtype)


def leaf_states(params: Params, state: Any) -> dict[str, LeafState]:
    """For the leaves that may be behind, by name. `state` is that of the whole optimiser, however it is nested."""
    nodes = jax.tree.leaves(state, is_leaf=lambda node: isinstance(node, ProximalState))
    if not (found := [node for node in nodes if isinstance(node, ProximalState)]):
        raise ValueError(f"state holds no state of lazy_prox, fobos, rda or ftrl; it is a {type(state).__name__}")
    leaves, _ = rows.named_leaves("params", params)
    by_name = {}
    for part in (part for part in found if part.is_lazy):
        names, _ = rows.named_leaves("params", part.slots[0])
        for name, leaf in zip(names, part.by_leaf(len(names)), strict=True):
            if name not in leaves or jnp.shape(leaves[name])[:1] != leaf.slots[0].shape[:1]:
                raise ValueError(f"the state is for other params: {name} is missing here, or has another length")
            if name in by_name:
                raise ValueError(f"{name} is under two lazy transformations; give it one, with one penalty")
            by_name[name] = leaf
    return by_name


def caught_up(params: Params, state: Any) -> Params:
    """A copy of the params with every postponed prox step applied, to evaluate or to export.

    `state` is that of the whole optimiser. Go on training with `params` and not with the copy, since the state still
    counts those steps as postponed. It costs one pass over the weights.
    """
    leaves, structure = rows.named_leaves("params", params)
    for name, leaf in leaf_states(params, state).items():
        leaves[name] = leaf.caught_up(leaves[name])
    return structure.unflatten(leaves.values())


def register_with_flax() -> None:
    """`flax.serialization` knows only the containers that it is told of."""
    if (serialization := sys.modules.get("flax.serialization")) is None:
        return

    def as_dict(state: ProximalState) -> Any:
        return serialization.to_state_dict(jax.tree.leaves(state))

    def restored(state: ProximalState, saved: Any) -> ProximalState:
        leaves, structure = jax.tree.flatten(state)
        return jax.tree.unflatten(structure, serialization.from_state_dict(leaves, saved))

    serialization.register_serialization_state(ProximalState, as_dict, restored, override=True)
