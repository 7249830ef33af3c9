"""What several penalties and sets share: operations on one array, and decorators that lift them to any pytree."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax.flatten_util import ravel_pytree

from jaxopt_online.core.numerics import ratio
from jaxopt_online.core.pytree import Number, Params
from jaxopt_online.core.trees import have_same_structure, per_row
from jaxopt_online.penalties.base import ScaledConjugate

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


def soft_threshold(weights: jax.Array, threshold: jax.Array) -> jax.Array:
    # Selects compile to bare min and max instructions; `clip` adds a NaN test that the subtraction makes needless.
    capped = jnp.where(weights < threshold, weights, threshold)
    return weights - jnp.where(capped > -threshold, capped, -threshold)


def soft_threshold_after(weights: jax.Array, move: jax.Array, threshold: jax.Array) -> jax.Array:
    """`soft_threshold(weights - move, threshold)`. A threshold below the weights' last digit still counts."""
    low, high = weights - (move + threshold), weights - (move - threshold)
    capped = jnp.where(high > 0, 0, high)
    return jnp.where(low > capped, low, capped)


def root(squares: jax.Array) -> jax.Array:
    """A square root whose gradient at zero is zero, so that a norm has a subgradient there."""
    return jnp.where(squares == 0, 0, jnp.sqrt(jnp.where(squares == 0, 1, squares)))


def shrink_norm(weights: jax.Array, norm: jax.Array, threshold: Any) -> jax.Array:
    """`weights`, whose norm is `norm`, made shorter by `threshold`."""
    return weights * ratio(jnp.maximum(norm - threshold, 0), norm)


def simplex_level(vector: jax.Array, total: Number) -> jax.Array:
    """The `t` at which `max(vector - t, 0)` sums to `total` (Held, Wolfe and Crowder 1974)."""
    sums = jnp.cumsum(jnp.sort(vector, descending=True))
    return jnp.max((sums - per_row(total, sums)) / jnp.arange(1, vector.size + 1, dtype=vector.dtype))


def norm_dual(dual_norms: jax.Array, strength: Number) -> ScaledConjugate:
    """The conjugate of a weighted sum of norms is zero wherever each dual norm is within its strength."""
    strength = per_row(strength, dual_norms)
    scale = jnp.min(jnp.where(dual_norms > strength, ratio(strength, dual_norms), 1))
    return ScaledConjugate(scale, jnp.zeros_like(scale), jnp.all(strength > 0))


def check_per_feature(name: str, values: Number, params: Params) -> None:
    """Refuse an array that does not follow the leading axes of every leaf."""
    shape = jnp.shape(values)
    for leaf in jax.tree.leaves(params):
        if shape != jnp.shape(leaf)[: len(shape)]:
            raise ValueError(
                f"{name} must be one number or one for each feature, "
                f"but has shape {shape} where the weights have {jnp.shape(leaf)}"
            )
