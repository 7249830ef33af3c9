"""Pieces of loops that never copy the arrays they carry."""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax

from jaxopt_online.sparse.interface import Carry, Event


def read(array: jax.Array, index: Any) -> jax.Array:
    return lax.dynamic_index_in_dim(array, index, keepdims=False, allow_negative_indices=False)


def read_run(array: jax.Array, start: Any, length: int) -> jax.Array:
    return lax.dynamic_slice_in_dim(array, start, length, allow_negative_indices=False)


def take(array: jax.Array, indices: jax.Array) -> jax.Array:
    """`array[indices]`, for a vector of indices that are in range."""
    return read_run(array, indices[0], 1) if indices.size == 1 else array.at[indices].get(mode="clip")


def write(array: jax.Array, index: Any, value: jax.Array) -> jax.Array:
    return lax.dynamic_update_index_in_dim(array, value, index, 0, allow_negative_indices=False)


def zeros_for(shapes: Any, *leading: int) -> Any:
    return jax.tree.map(lambda leaf: jnp.zeros((*leading, *leaf.shape), leaf.dtype), shapes)


def count_up(count: jax.Array | int, body: Callable[[jax.Array, Carry], Carry], carry: Carry) -> Carry:
    """`carry = body(i, carry)` for the unsigned `i = 0 … count - 1`."""
    return lax.fori_loop(jnp.uint32(0), jnp.asarray(count, jnp.uint32), body, carry)


def when(condition: jax.Array, change: Callable[[Carry], Carry], carry: Carry) -> Carry:
    """A loop of at most one trip, since `lax.cond` copies the arrays that a branch passes through."""
    return lax.fori_loop(0, condition.astype(jnp.int32), lambda _, carry: change(carry), carry)


def handle_due(events: Sequence[Event], carry: Carry) -> Carry:
    for event in events:
        carry = when(event.countdown(carry) <= 0, event.handle, carry)
    return carry
