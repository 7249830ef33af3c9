"""The border between a caller whose mesh has explicit axes, and a sharded problem, whose axis is automatic.

JAX refuses to mix the two in one operation. For a problem on one device, nothing happens here.
"""

from collections.abc import Iterator
from contextlib import contextmanager, nullcontext
from typing import Any

import jax
from jax.sharding import PartitionSpec, get_abstract_mesh, reshard, use_abstract_mesh

from jaxopt_online.core.trees import Tree


@contextmanager
def on_problem_mesh(problem: Any, arguments: Tree) -> Iterator[Tree]:
    """The `arguments`, fit for work on the problem's mesh within this block."""
    if (mesh := getattr(problem, "mesh", None)) is None:
        yield arguments
        return
    with use_abstract_mesh(mesh.abstract_mesh):
        arguments = jax.tree.map(lambda leaf: _whole(leaf) if _is_explicit(leaf) else leaf, arguments)
    with use_abstract_mesh(mesh.abstract_mesh) if get_abstract_mesh().explicit_axes else nullcontext():
        yield arguments


def for_caller_mesh(problem: Any, results: Tree) -> Tree:
    """The `results`, fit for the mesh that the caller has set. Not for states, since it gathers what is split."""
    if getattr(problem, "mesh", None) is None or not get_abstract_mesh().explicit_axes:
        return results
    return jax.tree.map(lambda leaf: _whole(leaf) if isinstance(leaf, jax.Array) else leaf, results)


def _is_explicit(leaf: Any) -> bool:
    return isinstance(leaf, jax.Array) and bool(jax.typeof(leaf).sharding.mesh.explicit_axes)


def _whole(array: jax.Array) -> jax.Array:
    return reshard(array, PartitionSpec())
