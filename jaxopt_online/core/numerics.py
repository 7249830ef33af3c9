"""Small numerical routines that several families share."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax


def matmul(left: Any, right: Any) -> jax.Array:
    """In full precision, which a certificate needs and accelerators give only when asked."""
    return jnp.matmul(left, right, precision=lax.Precision.HIGHEST)


def bisect(
    is_short: Callable[[jax.Array], jax.Array], near: jax.Array, far: jax.Array, spare_bits: int = 0
) -> tuple[jax.Array, jax.Array]:
    """The two ends, closed in on the point where `is_short` turns false on the way from `near` to `far`.

    There is one halving for each bit of their type, and `spare_bits` more for a point that is much smaller than they.
    """

    def halve(_: int, ends: tuple[jax.Array, jax.Array]) -> tuple[jax.Array, jax.Array]:
        middle = (ends[0] + ends[1]) / 2
        goes_on = is_short(middle)
        return jnp.where(goes_on, middle, ends[0]), jnp.where(goes_on, ends[1], middle)

    return lax.fori_loop(0, jnp.finfo(far.dtype).nmant + spare_bits, halve, (near, far))  # type: ignore[no-any-return]
