"""For sets whose params are one matrix, bare or as the only leaf of a pytree."""

import functools
from typing import Any

import jax
import jax.numpy as jnp

from jaxopt_online.core.pytree import Params
from jaxopt_online.penalties.lifting import Method


def check_matrix(set_: Any, params: Params, *, square: bool = False) -> tuple[int, ...]:
    """Its shape."""
    shapes = [jnp.shape(leaf) for leaf in jax.tree.leaves(params)]
    if len(shapes) != 1 or len(shapes[0]) != 2 or (square and shapes[0][0] != shapes[0][1]):
        raise ValueError(
            f"{type(set_).__name__} holds one {'square ' * square}matrix, but the params have shapes {shapes}"
        )
    return shapes[0]


def on_matrix(method: Method) -> Method:
    """Apply `method(self, matrix)` to the one leaf, once the set has checked its shape."""

    @functools.wraps(method)
    def lifted(self: Any, params: Params) -> Params:
        self.check(params)
        return jax.tree.map(lambda leaf: method(self, jnp.asarray(leaf)), params)

    return lifted
