"""Work that is skipped when it is not needed, even under `vmap`."""

from collections.abc import Callable

import jax
from jax import lax
from jax.custom_batching import custom_vmap

from jaxopt_online.core import trees
from jaxopt_online.core.trees import Tree


def only_if(condition: jax.Array, compute: Callable[[], Tree], otherwise: Tree) -> Tree:
    """`compute()` or `otherwise`, which is copied.

    Under `vmap`, `lax.cond` always computes. So does `loops.when`, if XLA can hoist the work out of its loop.
    """
    return lax.cond(in_any_lane(condition), lambda: trees.select(condition, compute(), otherwise), lambda: otherwise)


@custom_vmap
def in_any_lane(condition: jax.Array) -> jax.Array:
    """`condition`; but under `vmap`, one answer for the whole batch."""
    return condition


@in_any_lane.def_vmap
def _over_lanes(size: int, is_batched: list[bool], condition: jax.Array) -> tuple[jax.Array, bool]:
    return in_any_lane(condition.any()), False
