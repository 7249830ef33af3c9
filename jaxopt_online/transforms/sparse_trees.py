"""What optax does for trees of arrays, for trees in which some leaves are BCOO."""

import functools
import itertools
import math
from collections.abc import Callable
from typing import Any, TypeAlias

import jax
import jax.numpy as jnp
import optax
from jax import lax

from jaxopt_online.core import checks, trees
from jaxopt_online.core.meshes import varying_axes
from jaxopt_online.core.pytree import Number, Params
from jaxopt_online.penalties.base import as_mask, checked_flags
from jaxopt_online.sparse.bcoo import is_jax_sparse
from jaxopt_online.transforms import rows
from jaxopt_online.transforms.layouts import Layouts, axes_that_may_split, n_devices
from jaxopt_online.transforms.rows import TouchedRows

Tables: TypeAlias = str | Callable[[Params], Any] | Any
"""A mask, as `Penalty.on` takes: for instance a key on the path to each table, such as "embedding"."""


def apply_updates(params: Params, updates: Any) -> Params:
    """`optax.apply_updates`, but a BCOO leaf writes only its own rows: in place, if `jit` has the params donated.

    Args:
        params: A tree of arrays.
        updates: A tree like it, whose leaves are arrays or BCOO arrays.

    Returns:
        The new params.

    >>> _, update = jo.transforms.sparse_value_and_grad(lambda table: table[jnp.array([2])].sum(), True)(jnp.ones(3))
    >>> print(jo.transforms.apply_updates(jnp.ones(3), update))
    [1. 1. 2.]
    """

    def applied(weights: jax.Array, update: TouchedRows | jax.Array) -> jax.Array:
        if not isinstance(update, TouchedRows):
            return optax.apply_updates(weights, update)
        return update.added_to(jnp.asarray(weights))

    leaves, structure = jax.tree.flatten(params)
    return jax.tree.unflatten(structure, map(applied, leaves, rows.matched("updates", updates, params)))


def clip_by_global_norm(max_norm: Number) -> optax.GradientTransformation:
    """optax's clip of that name, with each BCOO leaf counted as the dense array that it stands for.

    Within `shard_map`, the norm is that of the whole gradient, if its `init` has seen the whole params outside it.

    Args:
        max_norm: A longer gradient is scaled to this length.

    Returns:
        A transformation, to put before an optimiser in `optax.chain`.

    >>> clip = jo.transforms.clip_by_global_norm(2.5)
    >>> print(clip.update(jnp.array([3.0, 4.0]), clip.init(jnp.zeros(2)))[0])
    [1.5 2. ]
    """
    max_norm = checks.magnitude("max_norm", max_norm, positive=True, scalar=True)
    layouts = Layouts()  # The state is stored as optax's empty one, which has no room for these shapes.

    def init(params: Params) -> optax.EmptyState:
        nonlocal layouts
        if (seen := Layouts.of(params)).leaves is not None:
            layouts = seen
        return optax.EmptyState()

    def update(updates: Any, state: optax.EmptyState, params: Params = None) -> tuple[Any, optax.EmptyState]:
        leaves, structure = rows.named_leaves("gradients", updates)
        parts = [rows.with_rows(name, leaf) for name, leaf in leaves.items()]
        values = [jnp.asarray(part.values if isinstance(part, TouchedRows) else part) for part in parts]
        splitting = varying_axes([part for part in parts if isinstance(part, TouchedRows)])
        squares = map(functools.partial(_squared_norm, layouts, splitting), itertools.count(), leaves.values(), values)
        factor = max_norm / jnp.maximum(jnp.sqrt(sum(squares)), max_norm)

        def clipped(leaf: Any, part: Any, value: jax.Array) -> Any:
            value = (value * factor).astype(value.dtype)
            return TouchedRows(part.ids, value).as_bcoo(leaf.shape[0]) if isinstance(part, TouchedRows) else value

        return structure.unflatten(map(clipped, leaves.values(), parts, values)), state

    return optax.GradientTransformation(init, update)


def _squared_norm(layouts: Layouts, splitting: tuple[str, ...], index: int, leaf: Any, values: jax.Array) -> jax.Array:
    """Of the whole leaf at this place, of which a device may have a block.

    If its whole shape is not known, it is taken to be split along the axes that are `splitting` the tables.
    """
    squares, shape = trees.squared_norm(values.astype(jnp.promote_types(values.dtype, jnp.float32))), jnp.shape(leaf)
    if (whole := layouts.whole_shape(index, shape)) is None:
        return lax.psum(squares, tuple(name for name in varying_axes(values) if name in splitting))  # type: ignore[no-any-return]
    if whole == shape:
        return squares
    names = axes_that_may_split(values)
    return lax.psum(squares, names) * (math.prod(whole) / math.prod(shape) / n_devices(names))  # type: ignore[no-any-return]


def partition(
    tables: Tables, sparse: optax.GradientTransformation, dense: optax.GradientTransformation
) -> optax.GradientTransformation:
    """`sparse` on the tables, and `dense`, which may be any optax optimiser, on the other leaves.

    It is `optax.multi_transform`, whose own label functions would take a BCOO leaf for a subtree.

    Args:
        tables: A key on the path to each table, such as "embedding" for Flax's. Or a tree of booleans, a prefix of
            one, or a function from the params' shapes to one.
        sparse: One of this module's transformations.
        dense: It is never shown a BCOO leaf.

    Returns:
        A whole optimiser.

    >>> params = {"embedding": jnp.ones(1), "kernel": jnp.ones(1)}
    >>> sparse = jo.transforms.fobos(0.5, jo.penalties.L1(1.0))
    >>> optimiser = jo.transforms.partition("embedding", sparse, optax.sgd(0.25))
    >>> updates, state = optimiser.update(params, optimiser.init(params), params)
    >>> print(updates["embedding"], updates["kernel"])
    [-1.] [-0.25]
    """

    def labels(tree: Any) -> Any:
        leaves, structure = rows.named_leaves("gradients", tree)
        chosen = table_flags(tables, tree)
        for (name, leaf), is_table in zip(leaves.items(), chosen, strict=True):
            if is_jax_sparse(leaf) and not is_table:
                raise ValueError(f"{name} is sparse but is not among the tables, and optax would corrupt its indices")
        return structure.unflatten("sparse" if is_table else "dense" for is_table in chosen)

    return optax.multi_transform({"sparse": sparse, "dense": dense}, labels)


def table_flags(tables: Tables, tree: Any) -> list[bool]:
    """For each leaf of the params or their gradients, whether it is a table."""

    def shape_of(leaf: Any) -> jax.ShapeDtypeStruct:
        array = leaf if is_jax_sparse(leaf) else jax.typeof(leaf)
        return jax.ShapeDtypeStruct(array.shape, array.dtype)

    shapes = jax.tree.map(shape_of, tree, is_leaf=is_jax_sparse)
    mask = checked_flags("tables", as_mask("tables", tables)(shapes))
    try:
        flags: list[bool] = jax.tree.leaves(jax.tree.broadcast(mask, shapes))
    except ValueError as error:
        raise ValueError(f"tables does not match the params: {error}") from None
    if not any(flags):
        names, _ = rows.named_leaves("params", shapes)
        raise ValueError(f"tables={tables!r} chooses no leaf; there are {', '.join(names)}")
    return flags
