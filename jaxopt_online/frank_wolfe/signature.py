"""A checksum of arrays, by which a state knows whether what it keeps belongs to the problem at hand.

Its values are stored in checkpoints, so they must never change.
"""

import zlib
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

_GOLDEN, _MIXER = np.uint32(0x9E3779B1), np.uint32(0x85EBCA6B)


def signature(tree: Any) -> jax.Array:
    """Never zero."""
    leaves, structure = jax.tree.flatten(tree)
    total = jnp.uint32(zlib.crc32(str(structure).encode()))
    for leaf in map(jnp.asarray, leaves):
        if jax.dtypes.issubdtype(leaf.dtype, jax.dtypes.prng_key):
            leaf = jax.random.key_data(leaf)
        words = lax.bitcast_convert_type(leaf if leaf.itemsize >= 4 else leaf.astype(jnp.float32), jnp.uint32).ravel()
        places = jnp.arange(words.size, dtype=jnp.uint32)
        total = mixed(total + mixed(words + _GOLDEN * places).sum(dtype=jnp.uint32))
    return jnp.maximum(total, 1)


def mixed(words: jax.Array) -> jax.Array:
    """Each bit of a word moves many bits of its result."""
    words = (words ^ (words >> 16)) * _MIXER
    return (words ^ (words >> 13)) * _GOLDEN
