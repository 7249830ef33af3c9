"""All use of `jax.experimental.sparse`, which is slow to import and no longer developed."""

import sys
from typing import Any

import jax
import jax.numpy as jnp


def is_jax_sparse(matrix: Any) -> bool:
    module = sys.modules.get("jax.experimental.sparse")
    return module is not None and isinstance(matrix, module.BCOO | module.BCSR)


def along_first_axis(data: jax.Array, indices: jax.Array, length: int) -> Any:
    """The BCOO array that holds `data[i]` at `indices[i]`. Indices out of range are padding."""
    from jax.experimental.sparse import BCOO

    return BCOO((data, indices[:, None]), shape=(length, *data.shape[1:]))


def coordinates(matrix: Any) -> tuple[jax.Array, jax.Array, jax.Array]:
    """The rows, columns and values of a BCOO or BCSR matrix, with its repeats and its padding."""
    from jax.experimental.sparse import BCSR

    if isinstance(matrix, BCSR):
        places = jnp.arange(matrix.data.size, dtype=matrix.indptr.dtype)
        return jnp.searchsorted(matrix.indptr[1:], places, side="right"), matrix.indices, matrix.data
    if matrix.n_batch or matrix.n_dense:
        matrix = matrix.update_layout(n_batch=0, n_dense=0)
    return matrix.indices[:, 0], matrix.indices[:, 1], matrix.data
