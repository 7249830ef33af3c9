"""The state of a transformation, and the weights that follow from it."""

import sys
import warnings
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax.sharding import get_abstract_mesh

from jaxopt_online.core.meshes import spec_of, tracks_variance, varying_axes, with_automatic_axes
from jaxopt_online.core.pytree import Params, Pytree, static
from jaxopt_online.online import FOBOS, FTRL, RDA, LazyProx
from jaxopt_online.online.machinery.state import CoordinateContext, RoundCounter
from jaxopt_online.penalties import Penalty, Zero
from jaxopt_online.transforms import rows
from jaxopt_online.transforms.adapters import Adapter, FTRLAdapter, LazyProxAdapter, RDAAdapter, Slots, SolverAdapter
from jaxopt_online.transforms.adaptive import AdaGradAdapter, AdamAdapter
from jaxopt_online.transforms.layouts import ColumnSplit, Layouts, axes_that_may_split
from jaxopt_online.transforms.rows import TouchedRows

ADAPTERS: dict[str, Adapter] = {
    "lazy_prox(catch_up='after')": LazyProxAdapter(LazyProx(catch_up="after")),
    "lazy_prox(catch_up='before')": LazyProxAdapter(LazyProx(catch_up="before")),
    "fobos": SolverAdapter(FOBOS()),
    "rda": RDAAdapter(RDA()),
    "ftrl": FTRLAdapter(FTRL()),
    **{f"adam({nesterov=})": AdamAdapter(nesterov=nesterov) for nesterov in (False, True)},
    **{f"adagrad({row_wise=})": AdaGradAdapter(row_wise=row_wise) for row_wise in (False, True)},
}
"""By the names that a state stores as `made_by`."""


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
    layouts: Layouts = static(default=Layouts())

    @property
    def adapter(self) -> Adapter:
        return ADAPTERS[self.made_by]

    @property
    def is_lazy(self) -> bool:
        """Whether weights with no gradient can be left alone, and brought up to date later."""
        return self.penalty is not None and self.adapter.is_lazy

    def penalty_of(self, index: int) -> Any:
        """On the leaf at this place."""
        return Zero() if index in self.free_leaves else self.penalty

    def leaf(self, index: int, split: ColumnSplit) -> "LeafState":
        slots = tuple(jax.tree.leaves(slot)[index] for slot in self.slots)
        return LeafState(self.replace(slots=()), slots, self.penalty_of(index), split)

    def column_split(self, index: int, name: str, block: jax.Array, gradient: Any = None) -> ColumnSplit:
        """What the leaf at this place needs within a `shard_map`. Refuses a step that its `block` would get wrong."""
        if not get_abstract_mesh().manual_axes:
            return ColumnSplit()
        adapter, penalty, shape = self.adapter, self.penalty_of(index), jnp.shape(block)
        tied = set(range(len(shape)) if penalty is None else penalty.coupled_axes(len(shape)))
        tied |= set(range(1, len(shape)) if adapter.is_row_wise else ())
        is_sparse = isinstance(gradient, TouchedRows)
        if (whole := self.layouts.whole_shape(index, shape)) is None:
            if tied - {0} and is_sparse:
                _check_rows_are_whole(self.made_by, name, block, gradient.ids)
            return ColumnSplit()
        split = [dimension for dimension, size in enumerate(shape) if size != whole[dimension]]
        if 0 in split and penalty is not None and any(map(jnp.ndim, jax.tree.leaves(penalty))):
            _check_fits_block(penalty, name, block)
        if split and (penalty is None or (0 in tied and 0 in split)):
            raise ValueError(
                f"the penalty ties together weights of {name} that this shard_map puts on different devices. "
                "Split it another way, or take this step outside shard_map, under jit"
            )
        columns = [dimension for dimension in split if dimension]
        is_needed = bool(tied & set(columns))
        if not columns or not (is_needed or (is_sparse and adapter.touches_whole_rows and 0 not in tied)):
            return ColumnSplit()
        names = self.layouts.column_axes(index, block, whole[columns[0]] // shape[columns[0]])
        if len(columns) > 1 or names is None:
            raise ValueError(
                f"{self.made_by} needs whole rows of {name}, and cannot tell which mesh axes split them. Split one "
                "dimension of a row at most, and call init outside jit, on params that are placed with that sharding"
            )
        return ColumnSplit(columns[0], names)


class LeafState(Pytree):
    """What a state knows of one leaf of the params."""

    state: ProximalState
    slots: Slots
    penalty: Penalty
    split: ColumnSplit = static()

    def has_independent_rows(self, ndim: int) -> bool:
        """Whether some rows can be updated without the others."""
        return self.state.is_lazy and 0 not in (self.penalty.coupled_axes(ndim) or ())

    def on_rows(self, table: jax.Array, ids: jax.Array) -> tuple[jax.Array, "LeafState"]:
        """Those rows alone, and their state."""
        weights, slots = rows.read((table, self.slots), ids)
        penalty = jax.tree.map(lambda leaf: leaf.at[ids].get(mode="clip") if jnp.ndim(leaf) else leaf, self.penalty)
        return weights, self.replace(slots=slots, penalty=penalty)

    def on_whole_rows(
        self, function: Callable[..., Sequence[jax.Array]], weights: jax.Array, *others: jax.Array
    ) -> Sequence[jax.Array]:
        """`function(weights, *slots, *others)`, whose results correspond to the weights and then the slots."""
        penalty = self.state.penalty if self.state.adapter.touches_whole_rows else self.penalty
        are_whole = [False, *self.state.adapter.slots_by_row(penalty, weights.ndim), *(False for _ in others)]
        return self.split.on_whole_rows(function, [weights, *self.slots, *others], are_whole)

    def caught_up_rows(self, table: jax.Array, ids: jax.Array) -> jax.Array:
        if not self.has_independent_rows(table.ndim):
            return rows.read(self.caught_up(table), ids)
        weights, leaf = self.on_rows(table, ids)
        return leaf.caught_up(weights)

    def current_rows(self, table: jax.Array, ids: jax.Array) -> jax.Array:
        """Those rows, at the weights where the method wants its gradient."""
        if self.state.adapter.uses_stored_weights or not self.has_independent_rows(table.ndim):
            return rows.read(table, ids)
        return self.caught_up_rows(table, ids)

    def caught_up(self, weights: jax.Array) -> jax.Array:
        context = CoordinateContext(self.penalty, self.state.step, self.state.shared)

        def of_whole_rows(weights: jax.Array, *slots: jax.Array) -> list[jax.Array]:
            wide = weights.astype(context.step.dtype)
            return [self.state.adapter.caught_up(wide, slots, context).astype(weights.dtype)]

        return self.on_whole_rows(of_whole_rows, weights)[0]


def _check_rows_are_whole(made_by: str, name: str, block: jax.Array, ids: jax.Array) -> None:
    """Devices that have different blocks and look up the same ids may well be sharing those rows."""
    if not set(axes_that_may_split(block)) - set(varying_axes(ids)):
        return
    message = (
        f"{made_by} needs whole rows of {name}, and cannot tell whether this shard_map splits its rows or its "
        "columns. Call init outside shard_map, on the whole params"
    )
    if tracks_variance():
        raise ValueError(message)
    warnings.warn(message, stacklevel=2)  # Without `check_vma` any layout looks so, and most are right.


def _check_fits_block(penalty: Penalty, name: str, block: jax.Array) -> None:
    try:
        penalty.check(block)
    except ValueError as error:
        raise ValueError(
            f"this shard_map splits the rows of {name}, but not the penalty's arrays: {error}. Pass them in, split "
            "as the rows are, and build the optimiser within it"
        ) from None


def leaf_states(params: Params, state: Any) -> dict[str, LeafState]:
    """For the leaves that may be behind, by name. `state` is that of the whole optimiser, however it is nested."""
    nodes = jax.tree.leaves(state, is_leaf=lambda node: isinstance(node, ProximalState))
    if not (found := [node for node in nodes if isinstance(node, ProximalState)]):
        raise ValueError(
            f"state holds no state of lazy_prox, fobos, rda, ftrl, adam or adagrad; it is a {type(state).__name__}"
        )
    leaves, _ = rows.named_leaves("params", params)
    by_name = {}
    for part in (part for part in found if part.is_lazy):
        for index, (name, slot) in enumerate(rows.named_leaves("params", part.slots[0])[0].items()):
            if name not in leaves or jnp.shape(leaves[name])[:1] != slot.shape[:1]:
                raise ValueError(f"the state is for other params: {name} is missing here, or has another length")
            if name in by_name:
                raise ValueError(f"{name} is under two lazy transformations; give it one, with one penalty")
            by_name[name] = part.leaf(index, part.column_split(index, name, leaves[name]))
    return by_name


@jax.jit
def caught_up_leaf(leaf: LeafState, weights: jax.Array) -> jax.Array:
    return with_automatic_axes(LeafState.caught_up, (leaf, weights), lambda: spec_of(weights))


def caught_up(params: Params, state: Any) -> Params:
    """A copy of the params with every postponed prox step applied, to evaluate or to export.

    Go on training with `params` and not with the copy, since the state still counts those steps as postponed. It costs
    one pass over the weights.

    Args:
        params: As the training loop holds them.
        state: That of the whole optimiser.

    Returns:
        A tree like `params`.

    >>> optimiser, params = jo.transforms.lazy_prox(1.0, jo.penalties.L1(0.25)), jnp.ones(2)
    >>> _, state = optimiser.update(jnp.zeros(2), optimiser.init(params), params)
    >>> print(jo.transforms.caught_up(params, state))
    [0.75 0.75]
    """
    leaves, structure = rows.named_leaves("params", params)
    for name, leaf in leaf_states(params, state).items():
        leaves[name] = caught_up_leaf(leaf, leaves[name])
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
