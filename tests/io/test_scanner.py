"""The scanner against Python's `float`, bit for bit."""

from decimal import Context, Decimal
from itertools import product

import numpy as np
import pytest

from jaxopt_online.io.scanner import Scanner


def scan(tokens):
    starts = np.cumsum([0] + [len(token) + 1 for token in tokens[:-1]])
    return Scanner(" ".join(tokens).encode() + b"\n").floats(starts)


def assert_same_bits(tokens):
    expected = np.array([float(token) for token in tokens])
    np.testing.assert_array_equal(scan(tokens).view(np.uint64), expected.view(np.uint64))


@pytest.mark.parametrize("form", ["{!r}", "{:.0f}", "{:.3f}", "{:.6g}", "{:.16g}", "{:.18e}", "{:+.30f}"])
@pytest.mark.parametrize("decades", [0, 8, 305])
def test_random_numbers(form, decades):
    rng = np.random.default_rng(decades)
    numbers = rng.normal(size=3000) * 10 ** rng.uniform(-decades, decades, 3000)
    assert_same_bits([form.format(number) for number in numbers.tolist()])


@pytest.mark.parametrize("digits", [17, 19, 40])
def test_numbers_next_to_halfway_between_two_floats(digits):
    lows = 10 ** np.random.default_rng(0).uniform(-30, 30, 5000)
    sums = (Context(200).add(Decimal(low), Decimal(np.nextafter(low, np.inf))) for low in lows)
    assert_same_bits([str(Context(digits).divide(total, 2)) for total in sums])


EDGES = [
    *["0", "-0", "-0.0", "0e999", "5e-324", "2e-324", "2.2250738585072011e-308", "1.7976931348623157e308"],
    *["1e309", "1e23", "9007199254740993", "9007199254740995", "9999999999999999999", "18446744073709551617"],
    *["0" * 60 + "1", "0." + "0" * 60 + "1", "1" + "0" * 60, "1e" + "0" * 60 + "2", "1e-" + "9" * 30],
]


def test_edges_alone_and_together():
    assert_same_bits(EDGES)
    for token in EDGES:
        assert_same_bits([token])


def test_every_short_token_is_a_number_exactly_when_float_takes_it():
    def expected(token):
        try:
            return float(token)
        except ValueError:
            return np.nan

    tokens = ["".join(letters) for size in range(1, 6) for letters in product("07.e+-:x", repeat=size)]
    np.testing.assert_array_equal(scan(tokens), [expected(token) for token in tokens])
