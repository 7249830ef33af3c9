"""A fixed number of planes that lie below a convex function, and the minimum of the highest plus `(λ/2)·‖w‖²`."""

from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
from jax import lax

from jaxopt_online.core.numerics import matmul, ratio
from jaxopt_online.core.pytree import stored

_MOVES_PER_PLANE = 50


@stored
class Bundle(NamedTuple):
    """Plane `k` is `⟨gradients[:, k], w⟩ + offsets[k]`. Any mixture of them lies below the function too."""

    gradients: jax.Array
    offsets: jax.Array
    gram: jax.Array
    mixture: jax.Array
    """The dual variables, which sum to one."""
    idle: jax.Array
    """The steps since each plane was last in the mixture."""

    @classmethod
    def of(cls, gradient: jax.Array, offset: jax.Array, size: int) -> Self:
        """One plane, many times over."""
        gram, mixture = jnp.full((size, size), jnp.sum(jnp.square(gradient))), jnp.eye(1, size, dtype=offset.dtype)[0]
        gradients = jnp.broadcast_to(gradient[:, None], (len(gradient), size))
        return cls(gradients, jnp.full(size, offset), gram, mixture, jnp.ones_like(mixture))

    def mixed(self) -> tuple[jax.Array, jax.Array]:
        return matmul(self.gradients, self.mixture), matmul(self.offsets, self.mixture)

    def solved(self, strength: jax.Array, tol: jax.Array) -> Self:
        """With the mixture that maximises the dual to within `tol`, by trades between two planes."""
        curvatures = self.gram / strength
        diagonal = jnp.diagonal(curvatures)

        def shortfall(mixture: jax.Array, heights: jax.Array) -> jax.Array:
            return jnp.sum(mixture * (heights.max() - heights))

        def move(progress: tuple[jax.Array, jax.Array, jax.Array]) -> tuple[jax.Array, jax.Array, jax.Array]:
            mixture, heights, left = progress
            up = heights.argmax()
            rises, bends = heights[up] - heights, jnp.maximum(diagonal[up] + diagonal - 2 * curvatures[up], 0)
            amounts = jnp.where(rises < bends * mixture, ratio(rises, bends), mixture)
            down = (amounts * (rises - bends * amounts / 2)).argmax()
            planes = jnp.arange(len(mixture))
            mixture += amounts[down] * ((planes == up).astype(mixture.dtype) - (planes == down).astype(mixture.dtype))
            return mixture, heights - amounts[down] * (curvatures[up] - curvatures[down]), left - 1

        heights = self.offsets - matmul(curvatures, self.mixture)
        start = (self.mixture, heights, jnp.asarray(_MOVES_PER_PLANE * len(diagonal)))
        mixture = lax.while_loop(lambda at: (at[2] > 0) & (shortfall(*at[:2]) > tol), move, start)[0]
        return self._replace(mixture=mixture / mixture.sum(), idle=jnp.where(mixture > 0, 0, self.idle + 1))

    def with_plane(self, gradient: jax.Array, offset: jax.Array) -> "Bundle":
        """In place of the one that was idle longest. If none is, the two lightest merge, which keeps the mixture."""
        old = jnp.where(self.mixture > 0, self.mixture, -self.idle).argmin()
        heir = self.mixture.at[old].set(jnp.inf).argmin()
        part = ratio(self.mixture[old], self.mixture[old] + self.mixture[heir])

        def merged(array: jax.Array) -> jax.Array:
            return array.at[..., heir].add(part * (array[..., old] - array[..., heir]))

        gradients = merged(self.gradients).at[:, old].set(gradient)
        products = matmul(gradient, gradients)
        gram = merged(merged(self.gram).T).at[old].set(products).at[:, old].set(products)
        mixture = self.mixture.at[heir].add(self.mixture[old]).at[old].set(0)
        return Bundle(gradients, merged(self.offsets).at[old].set(offset), gram, mixture, self.idle.at[old].set(0))
