"""The state of a transformation, and the weights that follow from it."""

import sys
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from jaxopt_online.core.pytree import Params, Pytree, static
from jaxopt_online.online.counting import Clock
from jaxopt_online.online.state import Moment
from jaxopt_online.penalties import Penalty, Zero
from jaxopt_online.penalties.norms import group_around
from jaxopt_online.transforms import rows
from jaxopt_online.transforms.methods import METHODS, Method, Slots


class ProximalState(Pytree):
    """With the params, it is all that `caught_up` needs."""

    slots: tuple[Params, ...]
    """Each has the structure of the params."""
    clock: Clock
    memory: Any
    step: jax.Array
    """The latest learning rate."""
    penalty: Any
    """The latest penalty, without its mask. None if it ties all weights together, for then none is left behind."""
    free_leaves: tuple[int, ...] = static()
    """The places, among the leaves of the params, of those that the mask leaves out."""
    made_by: str = static()

    @property
    def method(self) -> Method:
        return METHODS[self.made_by]

    def by_leaf(self, n_leaves: int) -> Iterator[tuple[Slots, Penalty]]:
        slots = [jax.tree.leaves(slot) for slot in self.slots]
        for index in range(n_leaves):
            yield tuple(slot[index] for slot in slots), Zero() if index in self.free_leaves else self.penalty

    def takes_rows(self, penalty: Penalty) -> bool:
        """Whether some rows of a leaf under this penalty can be revised without the others."""
        return self.method.is_lazy and group_around(penalty) is None


def on_rows(penalty: Penalty, ids: jax.Array) -> Penalty:
    """The penalty on those rows of a table alone."""
    return jax.tree.map(lambda leaf: leaf.at[ids].get(mode="clip") if jnp.ndim(leaf) else leaf, penalty)


class Owner(NamedTuple):
    """What a state knows of one leaf."""

    state: ProximalState
    slots: Slots
    penalty: Penalty

    def played(self, weights: jax.Array, ids: jax.Array) -> jax.Array:
        """Those rows, at the weights where the method wants its gradient."""
        if self.state.method.waits_for_a_gradient or not self.state.takes_rows(self.penalty):
            return rows.read(weights, ids)
        weights, slots = rows.read((weights, self.slots), ids)
        return self._evaluate(self.state.method.played, weights, slots, on_rows(self.penalty, ids))

    @jax.jit
    def settled(self, weights: jax.Array) -> jax.Array:
        return self._evaluate(self.state.method.settled, weights, self.slots, self.penalty)

    def _evaluate(self, hook: Callable[..., jax.Array], weights: Any, slots: Slots, penalty: Penalty) -> jax.Array:
        now = Moment(penalty, self.state.step, self.state.memory)
        return hook(weights.astype(now.step.dtype), slots, now).astype(weights.dtype)


def owners(params: Params, state: Any) -> dict[str, Owner]:
    """For the leaves that may be behind, by name. `state` is that of the whole optimiser, however it is nested."""
    found = list(_states_in(state))
    if not found:
        raise ValueError(f"state holds no state of lazy_prox, fobos, rda or ftrl; it is a {type(state).__name__}")
    leaves, _ = rows.named_leaves("params", params)
    by_name = {}
    for part in found:
        if part.penalty is None or not part.method.is_lazy:
            continue
        names, _ = rows.named_leaves("params", part.slots[0])
        for name, (slots, penalty) in zip(names, part.by_leaf(len(names)), strict=True):
            if name not in leaves or jnp.shape(leaves[name])[:1] != slots[0].shape[:1]:
                raise ValueError(f"the state is for other params: {name} is missing here, or has another length")
            if name in by_name:
                raise ValueError(f"{name} is under two lazy transformations; give it one, with one penalty")
            by_name[name] = Owner(part, slots, penalty)
    return by_name


def caught_up(params: Params, state: Any) -> Params:
    """A copy of the params with every postponed prox step applied, to evaluate or to export.

    `state` is that of the whole optimiser. Go on training with `params` and not with the copy, since the state still
    holds the debts. It costs one pass over the weights.
    """
    leaves, structure = rows.named_leaves("params", params)
    for name, owner in owners(params, state).items():
        leaves[name] = owner.settled(leaves[name])
    return structure.unflatten(leaves.values())


def introduce_to_flax() -> None:
    """`flax.serialization` knows only the containers that it is told of."""
    if (serialization := sys.modules.get("flax.serialization")) is None:
        return

    def as_dict(state: ProximalState) -> Any:
        return serialization.to_state_dict(jax.tree.leaves(state))

    def restored(state: ProximalState, saved: Any) -> ProximalState:
        leaves, structure = jax.tree.flatten(state)
        return jax.tree.unflatten(structure, serialization.from_state_dict(leaves, saved))

    serialization.register_serialization_state(ProximalState, as_dict, restored, override=True)


def _states_in(state: Any) -> Iterator[ProximalState]:
    def is_ours(node: Any) -> bool:
        return isinstance(node, ProximalState)

    return filter(is_ours, jax.tree.leaves(state, is_leaf=is_ours))
