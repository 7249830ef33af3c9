"""Read the numbers at many places of a text at once, to the very bits that `float` gives.

NumPy's own parsers take several times as long, and loading Arrow's takes more memory than a
mid-sized data set does. So each step of a scanner runs here on all places together, eight digits at a
time, and the rare number that this cannot settle goes to `float`.
"""

import re
from fractions import Fraction
from functools import cache
from typing import NamedTuple

import numpy as np

NUMBER = re.compile(rb"[+-]?(?:[0-9]++\.?[0-9]*+|\.[0-9]++)(?:[eE][+-]?[0-9]++)?")

_TOKEN = re.compile(rb"[^ \n]*")
_EACH_BYTE = 0x0101010101010101
_TOO_LONG = np.uint64(10**19)  # stands for any run of digits that is this large or larger
_INTEGER_POWERS = 10 ** np.arange(20, dtype=np.uint64)
_EXACT_POWERS = np.array([float(10**exponent) for exponent in range(23)])
MAX_EXPONENT = 270  # keeps every partial product clear of overflow and underflow
_MAX_WORDS = 5
_TOP_26_BITS = np.uint64(2**64 - 2**27)


class Tokens(NamedTuple):
    """Where the labels and the pairs of a text start, and what the pairs say."""

    label_starts: np.ndarray
    indptr: np.ndarray
    entry_starts: np.ndarray
    indices: np.ndarray
    values: np.ndarray


class Scanner:
    """A text whose tokens are set apart by spaces and line feeds, and which ends in a line feed."""

    def __init__(self, text: bytes) -> None:
        self._text = text + b" " * 8
        self.bytes = np.frombuffer(self._text, np.uint8)
        # The eight bytes that start at each place, as one integer.
        self._words = np.ndarray((len(text) + 1,), "<u8", self._text, strides=(1,))

    @property
    def quads(self) -> np.ndarray:
        """The four bytes that start at each place, as one integer."""
        return np.ndarray(self._words.shape, "<u4", self._text, strides=(1,))

    def token(self, start: int) -> bytes:
        match = _TOKEN.match(self._text, start)
        return match[0] if match else b""

    def integers(self, starts: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The run of digits at each place (0 if there is none, at most 10^19), and where it ends."""
        first = self.bytes.take(starts) - ord("0")
        if first.max(initial=0) <= 9 and (self.bytes[1:].take(starts) - ord("0")).min(initial=10) > 9:
            return first.astype(np.uint64), starts + 1
        return self._append_digits(None, starts, _MAX_WORDS)

    def floats(self, starts: np.ndarray) -> np.ndarray:
        """The rest of the token at each place as a float64; NaN where it is not a decimal number."""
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

        values, settled = _scale(mantissa, exponent)
        if negative.any():
            values.view(np.uint64)[:] |= negative.astype(np.uint64) << 63
        settled &= (following <= ord(" ")) & (n_digits > 0)
        if not settled.all():
            tokens = map(self.token, starts[~settled].tolist())
            values[~settled] = [float(token) if NUMBER.fullmatch(token) else np.nan for token in tokens]
        return values

    def _signs(self, starts: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        first = self.bytes.take(starts)
        negative = first == ord("-")
        signed = negative | (first == ord("+"))
        return negative, starts + signed if signed.any() else starts

    def _append_digits(
        self, prefix: np.ndarray | None, starts: np.ndarray, max_words: int
    ) -> tuple[np.ndarray, np.ndarray]:
        value, count = _leading_digits(self._words[starts])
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
    settled = values == product + (correction + margin)
    return values, settled & (mantissa < _TOO_LONG) & (row.view(np.uint64) <= 2 * MAX_EXPONENT)


@cache
def split_powers() -> tuple[np.ndarray, np.ndarray]:
    powers = [Fraction(10) ** exponent for exponent in range(-MAX_EXPONENT, MAX_EXPONENT + 1)]
    heads = (np.array([float(power) for power in powers]).view(np.uint64) & _TOP_26_BITS).view(np.float64)
    rests = [float(power - Fraction(head)) for power, head in zip(powers, heads.tolist(), strict=True)]
    return heads, np.array(rests)
