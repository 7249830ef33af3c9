"""An estimate of how sharply a user's function curves."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import lax
from jax.flatten_util import ravel_pytree

from jaxopt_online.core.pytree import Params
from jaxopt_online.penalties.operators import ratio

_POWER_STEPS = 4
_REACH = 1e-2
"""Of the probe, relative to the params. Far enough that float32 can tell the two gradients apart."""


def curvature_near(gradient: Callable[[Params], Params], params: Params) -> jax.Array:
    """The Hessian's largest eigenvalue, by the power method on differences of gradients.

    Differences need no forward-mode rule, which a `custom_vjp` lacks.
    """
    point, unravel = ravel_pytree(params)
    reach = _REACH * jnp.maximum(jnp.linalg.norm(point), 1)

    def gradient_at(point: jax.Array) -> jax.Array:
        return ravel_pytree(gradient(unravel(point)))[0]

    def probe(_: int, direction: jax.Array) -> jax.Array:
        return (gradient_at(point + reach * ratio(direction, jnp.linalg.norm(direction))) - here) / reach

    here = gradient_at(point)
    # The gradient is the very eigenvector for a linear model, but may be zero.
    arbitrary = jnp.sin(jnp.arange(1, point.size + 1, dtype=point.dtype))
    return jnp.linalg.norm(lax.fori_loop(0, _POWER_STEPS, probe, jnp.where(here.any(), -here, arbitrary)))
