"""Split LIBSVM text into tokens and read their numbers, to the very bits that `float` gives.

NumPy's own parsers take several times as long, and loading Arrow's takes more memory than a
mid-sized data set does. So each step of a scanner runs here on all tokens together, eight digits at a
time, and the rare number that this cannot round for certain goes to `float`.
"""

import re
from fractions import Fraction
from functools import cache
from typing import NamedTuple

import numpy as np

from jaxopt_online.io import limits
from jaxopt_online.io.hashing import murmurhash3, starts_a_word

NUMBER = re.compile(rb"[+-]?(?:[0-9]++\.?[0-9]*+|\.[0-9]++)(?:[eE][+-]?[0-9]++)?")

_TOKEN = re.compile(rb"[^ \n]*")
_TOKENS_AT_ONCE = 2**14  # so that the temporaries stay in the cache
_EACH_BYTE = 0x0101010101010101
_TOO_LONG = np.uint64(10**19)  # stands for any run of digits that is this large or larger
_INTEGER_POWERS = 10 ** np.arange(20, dtype=np.uint64)
_EXACT_POWERS = np.array([float(10**exponent) for exponent in range(23)])
MAX_EXPONENT = 270  # keeps every partial product clear of overflow and underflow
_MAX_WORDS = 5
_TOP_26_BITS = np.uint64(2**64 - 2**27)


class Tokens(NamedTuple):
    """Where the labels and the pairs of a text start, and the pairs as rows in CSR form."""

    label_starts: np.ndarray
    indptr: np.ndarray
    entry_starts: np.ndarray
    indices: np.ndarray
    values: np.ndarray


class Scanner:
    """Reads numbers from a text whose tokens are set apart by spaces and line feeds, and which ends in a line feed."""

    def __init__(self, text: bytes) -> None:
        self._text = text + b" " * 8
        self.bytes = np.frombuffer(self._text, np.uint8)
        # The eight bytes, and the four, that start at each offset, as one integer.
        self._words64 = np.ndarray((len(text) + 1,), "<u8", self._text, strides=(1,))
        self.words32 = np.ndarray((len(text) + 1,), "<u4", self._text, strides=(1,))

    def token(self, start: int) -> bytes:
        match = _TOKEN.match(self._text, start)
        return match[0] if match else b""

    def integers(self, starts: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The run of digits at each offset (0 if there is none, at most 10^19), and where it ends."""
        first = self.bytes.take(starts) - ord("0")
        if first.max(initial=0) <= 9 and (self.bytes[1:].take(starts) - ord("0")).min(initial=10) > 9:
            return first.astype(np.uint64), starts + 1
        return self._append_digits(None, starts, _MAX_WORDS)

    def floats(self, starts: np.ndarray) -> np.ndarray:
        """The rest of the token at each offset as a float64; NaN where it is not a decimal number."""
        negative, digits_start = self._signs(starts)
        mantissa, ends = self.integers(digits_start)
        n_digits = ends - digits_start
        following = self.bytes.take(ends)
        exponent = np.zeros(len(starts), np.int64)

        if (has_point := following == ord(".")).any():
            fraction_start = ends + has_point
            mantissa, ends = self._append_digits(mantissa, fraction_start, _MAX_WORDS)
            exponent = fraction_start - ends
            n_digits -= exponent
            following = self.bytes.take(ends)

        if (marked := np.flatnonzero(following | 0x20 == ord("e"))).size:
            downward, power_start = self._signs(ends[marked] + 1)
            power, power_end = self.integers(power_start)
            power = np.minimum(power, 10**6).astype(np.int64)
            exponent[marked] += np.where(downward, -power, power)
            following[marked] = np.where(power_end > power_start, self.bytes.take(power_end), ord("e"))

        values, is_exact = _scale(mantissa, exponent)
        if negative.any():
            values.view(np.uint64)[:] |= negative.astype(np.uint64) << 63
        is_exact &= (following <= ord(" ")) & (n_digits > 0)
        if not is_exact.all():
            tokens = map(self.token, starts[~is_exact].tolist())
            values[~is_exact] = [float(token) if NUMBER.fullmatch(token) else np.nan for token in tokens]
        return values

    def _signs(self, starts: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        first = self.bytes.take(starts)
        negative = first == ord("-")
        signed = negative | (first == ord("+"))
        return negative, starts + signed if signed.any() else starts

    def _append_digits(
        self, prefix: np.ndarray | None, starts: np.ndarray, max_words: int
    ) -> tuple[np.ndarray, np.ndarray]:
        value, count = _leading_digits(self._words64[starts])
        ends = starts + count
        if prefix is not None:
            value += prefix * _INTEGER_POWERS.take(count)
            if prefix.max() >= 10**11:
                value[prefix >= _INTEGER_POWERS.take(19 - count)] = _TOO_LONG
        unfinished = count == 8
        if n_unfinished := np.count_nonzero(unfinished):
            if max_words == 1:
                value[unfinished] = _TOO_LONG
            elif 2 * n_unfinished > len(starts):  # a finished run gains no digits, so all can go on
                return self._append_digits(value, ends, max_words - 1)
            else:
                rest = np.flatnonzero(unfinished)
                value[rest], ends[rest] = self._append_digits(value[rest], ends[rest], max_words - 1)
        return value, ends


def tokenise(scanner: Scanner, hash_bits: int | None, faults: list[int]) -> Tokens:
    """Adds to `faults` the offsets of the first control character and of the first bad pair."""
    blank = scanner.bytes <= ord(" ")
    is_start = ~blank
    is_start[1:] &= blank[:-1]
    starts = np.flatnonzero(is_start)

    line_ends = np.flatnonzero(scanner.bytes < ord(" "))
    faults += line_ends[scanner.bytes.take(line_ends) != ord("\n")][:1].tolist()
    if faults:
        return Tokens(*(starts[:0] for _ in Tokens._fields))

    is_label = np.zeros(len(starts) + 1, bool)
    is_label[0] = is_label[-1] = True
    is_label[starts.searchsorted(line_ends)] = True
    row_bounds = np.flatnonzero(is_label)
    label_starts, entry_starts = starts[row_bounds[:-1]], starts[~is_label[:-1]]
    del blank, is_start, starts

    indices, values = np.empty(len(entry_starts), np.int32), np.empty(len(entry_starts))
    for first in range(0, len(entry_starts), _TOKENS_AT_ONCE):
        starts = entry_starts[part := slice(first, first + _TOKENS_AT_ONCE)]
        pairs = _pairs(scanner, starts) if hash_bits is None else _hashed_pairs(scanner, starts, hash_bits)
        indices[part], values[part], valid = pairs
        if not valid.all():
            faults.append(int(starts[valid.argmin()]))
            break
    return Tokens(label_starts, row_bounds - np.arange(len(row_bounds)), entry_starts, indices, values)


def _pairs(scanner: Scanner, starts: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The index and the value of each token, and whether it is a valid pair."""
    indices, ends = scanner.integers(starts)
    if not (has_digits := ends > starts).all():
        starts = starts + (scanner.bytes.take(starts) == ord("+"))
        indices, ends = scanner.integers(starts)
        has_digits = ends > starts
    has_colon = scanner.bytes.take(ends) == ord(":")
    values = scanner.floats(ends + 1)
    return indices, values, has_digits & has_colon & (indices <= limits.MAX_INDEX) & np.isfinite(values)


def _hashed_pairs(scanner: Scanner, starts: np.ndarray, bits: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    span = scanner.bytes[starts[0] : starts[-1] + limits.MAX_NAME_BYTES + 1]
    stops = starts[0] + np.append(np.flatnonzero((span <= ord(" ")) | (span == ord(":"))), len(span) - 1)
    ends = stops[stops.searchsorted(starts)]
    lengths = ends - starts
    following = scanner.bytes.take(ends)
    has_colon, is_bare = following == ord(":"), (following <= ord(" ")) & starts_a_word(scanner.bytes.take(starts))
    is_name = (has_colon | is_bare) & (lengths > 0) & (lengths <= limits.MAX_NAME_BYTES)
    columns = murmurhash3(scanner.words32, starts, lengths * is_name) & (2**bits - 1)
    values = np.ones(len(starts))
    values[has_colon] = scanner.floats(ends[has_colon] + 1)
    return columns, values, is_name & np.isfinite(values)


def _leading_digits(words: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The value and the count of the digits that each eight-byte word starts with. Overwrites `words`."""
    words ^= ord("0") * _EACH_BYTE
    # Mark the bytes above 9. A carry can only spoil bytes after the first such byte.
    marks = words + 0x76 * _EACH_BYTE
    marks |= words
    marks &= 0x80 * _EACH_BYTE
    below_first_mark = ~marks
    marks -= 1
    below_first_mark &= marks
    bits = np.bitwise_count(below_first_mark) & 0x78
    words <<= 64 - bits
    # Join neighbours: digits into pairs, pairs into fours, fours into the whole.
    words *= 10 << 8 | 1
    words >>= 8
    words &= 0x00FF00FF00FF00FF
    words *= 100 << 16 | 1
    words >>= 16
    words &= 0x0000FFFF0000FFFF
    words *= 10_000 << 32 | 1
    words >>= 32
    return words, (bits >> 3).astype(np.intp)


def _scale(mantissa: np.ndarray, exponent: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """`mantissa * 10**exponent`, and where that is known to be correctly rounded."""
    rounded = mantissa.astype(np.float64)
    lowest = exponent.min(initial=0)
    if mantissa.max(initial=0) <= 2**53 and lowest >= -22 and exponent.max(initial=0) == 0:
        # Both operands are exact, so the division is the only rounding.
        return rounded / _EXACT_POWERS.take(-exponent) if lowest else rounded, np.ones(len(rounded), bool)

    # Split each factor into 26 leading bits and a rest. The product of the leading parts is exact, and
    # the other terms are 2^-24 of it at most, so together they are off by less than 2^-74 of it.
    row = exponent + MAX_EXPONENT
    power_head, power_rest = (part.take(row, mode="clip") for part in split_powers())
    head = (rounded.view(np.uint64) & _TOP_26_BITS).view(np.float64)
    rest = (mantissa - head.astype(np.uint64)).view(np.int64).astype(np.float64)
    product = head * power_head
    correction = head * power_rest + rest * (power_head + power_rest)
    margin = product * 2.0**-72
    values = product + (correction - margin)
    is_exact = values == product + (correction + margin)
    return values, is_exact & (mantissa < _TOO_LONG) & (row.view(np.uint64) <= 2 * MAX_EXPONENT)


@cache
def split_powers() -> tuple[np.ndarray, np.ndarray]:
    """The powers of ten, each as its 26 leading bits and the rest."""
    powers = [Fraction(10) ** exponent for exponent in range(-MAX_EXPONENT, MAX_EXPONENT + 1)]
    heads = (np.array([float(power) for power in powers]).view(np.uint64) & _TOP_26_BITS).view(np.float64)
    rests = [float(power - Fraction(head)) for power, head in zip(powers, heads.tolist(), strict=True)]
    return heads, np.array(rests)
