"""Random orders of the rows and random draws, in linear time.

`jax.random.permutation` sorts, which takes longer than a pass over short rows; and each use of `jax.random` takes
longer to compile than a whole kernel.
"""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

_FEISTEL_ROUNDS = 6
GOLDEN_PRIME = np.uint32(0x9E3779B1)


def seed_from(key: jax.Array | None) -> jax.Array:
    """Two plain integers, which any checkpoint can hold: one from the key, and a count of shuffles."""
    mixed = zero = jnp.zeros((), jnp.uint32)
    for word in jax.random.key_data(jax.random.key(0) if key is None else key):
        mixed = murmur_mix(mixed + word + 1)
    return jnp.stack([mixed, zero])


def next_seed(seed: jax.Array) -> jax.Array:
    return seed + np.array([0, 1], np.uint32)


def random_words(seed: jax.Array, counters: jax.Array | int) -> jax.Array:
    """32 random bits for each counter."""
    salt = murmur_mix(seed[0] ^ murmur_mix(seed[1]))
    return murmur_mix(murmur_mix(jnp.asarray(counters, jnp.uint32) + salt) ^ salt)


def fold_in(seed: jax.Array, index: jax.Array | int) -> jax.Array:
    """A seed of its own for each index."""
    return random_words(seed, 2 * jnp.asarray(index, jnp.uint32) + np.arange(2, dtype=np.uint32))


def shuffled(seed: jax.Array, count: int) -> jax.Array:
    """A permutation of `0 … count - 1`.

    A Feistel network permutes a square that holds `count`, and is applied again to whatever lands beyond it
    (Black and Rogaway 2002).
    """
    side = max(math.isqrt(count - 1) + 1, 4)
    salt = murmur_mix(seed[0] ^ murmur_mix(seed[1]))

    def permute(carry: tuple[jax.Array, jax.Array]) -> tuple[jax.Array, jax.Array]:
        places, is_first = carry

        def mix(number: jax.Array, joined: jax.Array) -> jax.Array:
            left, right = joined >> 16, joined & 0xFFFF
            mixed = left + (((murmur_mix(salt ^ (number << 16 | right)) >> 16) * side) >> 16)
            return right << 16 | jnp.where(mixed < side, mixed, mixed - side)

        joined = lax.fori_loop(jnp.uint32(0), jnp.uint32(_FEISTEL_ROUNDS), mix, places // side << 16 | places % side)
        landed = (joined >> 16) * side + (joined & 0xFFFF)
        return jnp.where(is_first | (places >= count), landed, places), jnp.asarray(False)

    start = (jnp.arange(count, dtype=jnp.uint32), jnp.asarray(True))
    return lax.while_loop(lambda carry: carry[1] | (carry[0].max() >= count), permute, start)[0]


def murmur_mix(word: Any) -> Any:
    """MurmurHash3's finaliser: every bit of the result depends on every bit of `word`, and zero stays zero.

    The checksums of stored checkpoints rest on it, so it must not change.
    """
    word = (word ^ word >> 16) * np.uint32(0x85EBCA6B)
    word = (word ^ word >> 13) * np.uint32(0xC2B2AE35)
    return word ^ word >> 16


def golden_mix(word: jax.Array) -> jax.Array:
    """A weaker mix, on which the checksums in stored Frank-Wolfe states rest."""
    word = (word ^ word >> 16) * np.uint32(0x85EBCA6B)
    return (word ^ word >> 13) * GOLDEN_PRIME
