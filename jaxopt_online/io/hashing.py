"""From the name of a feature to its column: the low bits of MurmurHash3 (x86, 32 bits, seed 0) of its UTF-8 bytes.

Saved models rest on it, so it must not change. Its steps take the unsigned 32-bit arrays of NumPy or of JAX.
"""

from collections.abc import Sequence
from numbers import Integral
from typing import Any

import numpy as np

from jaxopt_online.io import limits

_KEEP_BYTES = np.array([0, 0xFF, 0xFFFF, 0xFFFFFF], np.uint32)


def checked_hash_bits(hash_bits: Any) -> int | None:
    if hash_bits is None:
        return None
    if isinstance(hash_bits, bool) or not (
        isinstance(hash_bits, Integral) and 1 <= int(hash_bits) <= limits.MAX_HASH_BITS
    ):
        raise ValueError(f"hash_bits must be a whole number from 1 to {limits.MAX_HASH_BITS}, not {hash_bits!r}")
    return int(hash_bits)


def starts_a_word(byte: Any) -> Any:
    """Whether a name with this first byte may go without a value. A bare number is more often damage than a name."""
    is_like_number = ((byte >= ord("0")) & (byte <= ord("9"))) | (byte == ord("+")) | (byte == ord("-"))
    return ~(is_like_number | (byte == ord(".")) | (byte == ord("|")))


def murmurhash3(words: np.ndarray, starts: np.ndarray, lengths: np.ndarray) -> np.ndarray:
    """The hashes of many names in one text, where `words[i]` holds the four bytes from `i` on."""
    state, places = np.zeros(len(starts), np.uint32), starts.copy()
    tails = starts + (lengths & ~3)
    active = np.flatnonzero(places < tails)
    while active.size:
        state[active] = mix_in(state[active], words[places[active]])
        places[active] += 4
        active = active[places[active] < tails[active]]
    return finalise(state, words[tails] & _KEEP_BYTES.take(lengths & 3), lengths.astype(np.uint32))


def hashed_names(names: Sequence[str], hash_bits: int) -> np.ndarray:
    """The column of each."""
    encoded = [name.encode(errors="surrogatepass") for name in names]
    lengths, text = np.fromiter(map(len, encoded), np.int64, len(encoded)), b"".join([*encoded, bytes(4)])
    words = np.ndarray(len(text) - 3, "<u4", text, strides=1)
    return (murmurhash3(words, lengths.cumsum() - lengths, lengths) % 2**hash_bits).astype(np.int32)


def mix_in(state: Any, word: Any) -> Any:
    """The state after four more bytes."""
    return _rotate_left(state ^ _scramble(word), 13) * np.uint32(5) + np.uint32(0xE6546B64)


def finalise(state: Any, tail: Any, length: Any) -> Any:
    """The hash, given the zero to three bytes that were left over."""
    state = state ^ _scramble(tail) ^ length
    state = (state ^ _shift_right(state, 16)) * np.uint32(0x85EBCA6B)
    state = (state ^ _shift_right(state, 13)) * np.uint32(0xC2B2AE35)
    return state ^ _shift_right(state, 16)


def _scramble(word: Any) -> Any:
    return _rotate_left(word * np.uint32(0xCC9E2D51), 15) * np.uint32(0x1B873593)


def _rotate_left(word: Any, bits: int) -> Any:
    return word * np.uint32(2**bits) | _shift_right(word, 32 - bits)


def _shift_right(word: Any, bits: int) -> Any:
    return word // np.uint32(2**bits)  # A native loop admits a division, and compiles it as the shift.
