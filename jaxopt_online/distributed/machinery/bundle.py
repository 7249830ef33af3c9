"""BMRM's cutting planes, and its quadratic programme: to minimise the highest of them plus `(λ/2)·‖w‖²`."""

from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
from jax import lax

from jaxopt_online.core.numerics import matmul, ratio
from jaxopt_online.core.pytree import stored

_ITERATIONS_PER_PLANE = 50


@stored
class Bundle(NamedTuple):
    """Plane `k` is `⟨gradients[:, k], w⟩ + offsets[k]`. Each lies below the data term, as do convex combinations."""

    gradients: jax.Array
    offsets: jax.Array
    gram: jax.Array
    multipliers: jax.Array
    """The dual variables of the quadratic programme, which sum to one."""
    inactive_steps: jax.Array
    """Since each plane last had a positive multiplier."""

    @classmethod
    def of(cls, gradient: jax.Array, offset: jax.Array, size: int) -> Self:
        """One plane, many times over."""
        gram, first = jnp.full((size, size), jnp.sum(jnp.square(gradient))), jnp.eye(1, size, dtype=offset.dtype)[0]
        gradients = jnp.broadcast_to(gradient[:, None], (len(gradient), size))
        return cls(gradients, jnp.full(size, offset), gram, first, jnp.ones_like(first))

    def aggregate(self) -> tuple[jax.Array, jax.Array]:
        """The gradient and the offset of the planes' combination by the multipliers."""
        return matmul(self.gradients, self.multipliers), matmul(self.offsets, self.multipliers)

    def solved(self, strength: jax.Array, tol: jax.Array) -> Self:
        """With multipliers `α` that maximise the dual to within `tol`, by sequential minimal optimisation (SMO)."""
        hessian = self.gram / strength
        diagonal = jnp.diagonal(hessian)

        def is_unfinished(carry: tuple[jax.Array, jax.Array, jax.Array]) -> jax.Array:
            alpha, gradient, iterations_left = carry
            return (iterations_left > 0) & (jnp.sum(alpha * (gradient.max() - gradient)) > tol)

        def update_pair(carry: tuple[jax.Array, jax.Array, jax.Array]) -> tuple[jax.Array, jax.Array, jax.Array]:
            alpha, gradient, iterations_left = carry
            up = gradient.argmax()
            slopes, curvatures = gradient[up] - gradient, jnp.maximum(diagonal[up] + diagonal - 2 * hessian[up], 0)
            steps = jnp.where(slopes < curvatures * alpha, ratio(slopes, curvatures), alpha)
            down = (steps * (slopes - curvatures * steps / 2)).argmax()
            planes = jnp.arange(len(alpha))
            alpha += steps[down] * ((planes == up).astype(alpha.dtype) - (planes == down).astype(alpha.dtype))
            return alpha, gradient - steps[down] * (hessian[up] - hessian[down]), iterations_left - 1

        gradient = self.offsets - matmul(hessian, self.multipliers)
        start = (self.multipliers, gradient, jnp.asarray(_ITERATIONS_PER_PLANE * len(diagonal)))
        alpha = lax.while_loop(is_unfinished, update_pair, start)[0]
        return type(self)(*self[:3], alpha / alpha.sum(), jnp.where(alpha > 0, 0, self.inactive_steps + 1))

    def with_plane(self, gradient: jax.Array, offset: jax.Array) -> "Bundle":
        """In place of the one inactive longest. If none is, the two lightest merge, which keeps the aggregate."""
        alpha, inactive_steps = self.multipliers, self.inactive_steps
        old = jnp.where(alpha > 0, alpha, -inactive_steps).argmin()
        kept = alpha.at[old].set(jnp.inf).argmin()
        fraction = ratio(alpha[old], alpha[old] + alpha[kept])

        def merged(array: jax.Array) -> jax.Array:
            return array.at[..., kept].add(fraction * (array[..., old] - array[..., kept]))

        gradients = merged(self.gradients).at[:, old].set(gradient)
        products = matmul(gradient, gradients)
        gram = merged(merged(self.gram).T).at[old].set(products).at[:, old].set(products)
        alpha = alpha.at[kept].add(alpha[old]).at[old].set(0)
        return Bundle(gradients, merged(self.offsets).at[old].set(offset), gram, alpha, inactive_steps.at[old].set(0))
