"""A matrix that is held as its factors."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from jaxopt_online.core.numerics import matmul

_ENTRIES_AT_ONCE = 4096
"""Bounds the memory that `at` takes."""


class LowRank(NamedTuple):
    """The matrix `left @ diag(scales) @ right.T`. A column whose scale is zero is unused."""

    left: jax.Array
    scales: jax.Array
    right: jax.Array

    def at(self, rows: Any, columns: Any) -> jax.Array:
        """The entries at these indices. One that is out of range gives NaN."""
        rows, columns = jnp.broadcast_arrays(jnp.asarray(rows), jnp.asarray(columns))
        left, right = jnp.asarray(self.left * self.scales[None]), jnp.asarray(self.right)

        def entry(place: tuple[jax.Array, jax.Array]) -> jax.Array:
            return jnp.sum(left.at[place[0]].get(mode="fill") * right.at[place[1]].get(mode="fill"))

        return lax.map(entry, (rows.ravel(), columns.ravel()), batch_size=_ENTRIES_AT_ONCE).reshape(rows.shape)

    def dense(self) -> jax.Array:
        return matmul(self.left * self.scales[None], self.right.T)

    def svd(self) -> "LowRank":
        """The same matrix, with orthonormal columns and falling scales. Only the factors are decomposed."""
        (left, of_left), (right, of_right) = jnp.linalg.qr(self.left), jnp.linalg.qr(self.right)
        core = LowRank(of_left, self.scales, of_right).dense()
        turn_left, scales, turn_right = jnp.linalg.svd(core, full_matrices=False)
        return LowRank(matmul(left, turn_left), scales, matmul(right, turn_right.T))


def widened(matrix: LowRank, width: int) -> LowRank:
    """With unused columns, up to `width`."""
    return jax.tree.map(
        lambda part: jnp.pad(part, [(0, 0)] * (part.ndim - 1) + [(0, width - part.shape[-1])]),
        matrix,
    )
