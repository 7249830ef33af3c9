"""Checksums of arrays, taken where the arrays are. Checkpoints and solvers' states store them, so they never change."""

import zlib
from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxopt_online import stored_names
from jaxopt_online.core.compilation import Compiled
from jaxopt_online.core.random import GOLDEN_PRIME, golden_mix, murmur_mix

_GOLDEN = 0x9E3779B9


def checksums(arrays: Mapping[str, Any]) -> dict[str, str]:
    """For each array, eight digits that depend neither on how it is split over devices nor on zeros at its end."""
    on_devices = {name: array for name, array in arrays.items() if is_split(array)}
    sums = jax.device_get(_on_devices(on_devices)) if on_devices else {}
    return {name: f"{int(sums[name]) if name in sums else _on_host(array):08x}" for name, array in arrays.items()}


def is_split(array: Any) -> bool:
    return isinstance(array, jax.Array) and not array.is_fully_replicated


def as_numbers(leaf: Any) -> Any:
    """A leaf as an array of numbers, which a random key is not."""
    if not isinstance(leaf, jax.Array):
        return np.asarray(leaf)
    return jax.random.key_data(leaf) if is_key(leaf) else leaf


def is_key(leaf: Any) -> bool:
    return isinstance(leaf, jax.Array) and jax.dtypes.issubdtype(leaf.dtype, jax.dtypes.prng_key)


def _terms(words: Any, places: Any) -> Any:
    """In 32 bits, with overflow. A change to one word always changes its term."""
    return murmur_mix(words) * (murmur_mix(places + np.uint32(_GOLDEN)) | np.uint32(1))


def _word_type(array: Any) -> np.dtype:
    return np.dtype(f"u{min(array.dtype.itemsize, 4)}")


def _on_host(array: Any, at_once: int = 2**15) -> int:
    """Needs no compiling."""
    words = np.ascontiguousarray(array).reshape(-1).view(_word_type(array))
    total = 0
    for first in range(0, len(words), at_once):
        part = words[first : first + at_once].astype(np.uint32, copy=False)
        places = np.arange(len(part), dtype=np.uint32) + np.uint32(first % 2**32)
        total += int(_terms(part, places).sum(dtype=np.uint32))
    return total % 2**32


def traced_checksum(array: jax.Array) -> jax.Array:
    words = array if array.dtype == bool else lax.bitcast_convert_type(array, _word_type(array))
    places = jnp.uint32(0)
    for axis, length in enumerate(words.shape):  # A reshape could gather the array.
        places = places * np.uint32(length % 2**32) + lax.broadcasted_iota(np.uint32, words.shape, axis)
    return _terms(words.astype(np.uint32), places).sum(dtype=np.uint32)


@Compiled
def _on_devices(arrays: dict[str, jax.Array]) -> dict[str, jax.Array]:
    return jax.tree.map(traced_checksum, arrays)


def tree_checksum(tree: Any) -> jax.Array:
    """Of the arrays, the classes and the settings, as a Frank-Wolfe state stores it. Never zero."""
    leaves, structure = jax.tree.flatten(tree)
    total = jnp.uint32(zlib.crc32(stored_names.in_text(str(structure)).encode()))
    for leaf in map(as_numbers, map(jnp.asarray, leaves)):
        words = lax.bitcast_convert_type(leaf if leaf.itemsize >= 4 else leaf.astype(jnp.float32), jnp.uint32).ravel()
        places = jnp.arange(words.size, dtype=jnp.uint32)
        total = golden_mix(total + golden_mix(words + GOLDEN_PRIME * places).sum(dtype=jnp.uint32))
    return jnp.maximum(total, 1)
