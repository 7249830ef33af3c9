"""Decorators that lift a method on one array to any pytree."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax.flatten_util import ravel_pytree

from jaxopt_online.core.pytree import Params
from jaxopt_online.core.trees import have_same_structure

Method = Callable[..., Any]


def on_each_leaf(method: Method) -> Method:
    """Apply `method(self, array, ...)` leaf by leaf. A further argument is shared, or is a matching tree."""

    @functools.wraps(method)
    def lifted(self: Any, params: Params, *args: Any, **named: Any) -> Params:
        leaves, structure = jax.tree.flatten(params)

        def part(argument: Any, index: int) -> Any:
            return jax.tree.leaves(argument)[index] if have_same_structure(argument, params) else argument

        results = [
            method(
                self,
                jnp.asarray(leaf),
                *(part(argument, index) for argument in args),
                **{name: part(argument, index) for name, argument in named.items()},
            )
            for index, leaf in enumerate(leaves)
        ]
        return jax.tree.unflatten(structure, results)

    return lifted


def summed_over_leaves(method: Method) -> Method:
    """Add up `method(self, array)` over the leaves."""

    @functools.wraps(method)
    def lifted(self: Any, params: Params) -> jax.Array:
        return functools.reduce(jnp.add, jax.tree.leaves(on_each_leaf(method)(self, params)))

    return lifted


def on_joined_leaves(method: Method) -> Method:
    """Apply `method(self, vector, ...)` to all the leaves as one vector, and split its result again."""

    @functools.wraps(method)
    def lifted(self: Any, params: Params, *args: Any, **named: Any) -> Params:
        vector, split = ravel_pytree(params)
        return split(method(self, vector, *args, **named))

    return lifted


def joined(params: Params) -> jax.Array:
    return ravel_pytree(params)[0]
