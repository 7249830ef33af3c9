"""Hashed names, and the compiled scanner, which must give the very blocks of NumPy's."""

import io
import os
import random
import threading
from contextlib import closing
from decimal import Decimal

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from sklearn.utils import murmurhash3_32

from jaxopt_online.io import Model, load_model, load_svmlight, save_model, stream_svmlight
from jaxopt_online.io.compiled_scanner import CAPACITY, CompiledScanner
from jaxopt_online.io.parsing import LazyCompiledScanner, parse_block
from jaxopt_online.io.source import TextBlock

pytestmark = pytest.mark.filterwarnings("error")
NAMES = st.text("ab0-.~é日😀", min_size=1, max_size=20)


@pytest.fixture(scope="module")
def scanners():
    return {bits: CompiledScanner(bits) for bits in (None, 20)}


def parsed(text, bits, fast):
    try:
        block = parse_block(TextBlock("rows", 1, text), np.dtype(float), bits, at_start=True, fast=fast)
    except ValueError as error:
        return str(error)
    return [part.tobytes() if part.dtype.kind == "f" else part.tolist() for part in block if hasattr(part, "dtype")]


@given(st.lists(NAMES, min_size=1, max_size=8))
def test_columns_are_those_of_murmurhash3(scanners, names):
    text = "".join(f"1 {name}:2\n" for name in names).encode()
    expected = [murmurhash3_32(name, positive=True) % 2**20 for name in names]
    assert load_svmlight(io.BytesIO(text), hash_bits=20)[0].indices.tolist() == expected
    assert scanners[20](text).indices.tolist() == expected


def test_a_bare_word_has_the_value_one(scanners):
    bare, full = "a cheap é cheap x:3 e\na lunch\n".encode(), "a cheap:2 é:1 x:3 e:1\na lunch:1\n".encode()
    X, expected = (load_svmlight(io.BytesIO(text), hash_bits=20)[0] for text in (bare, full))
    assert (X.nnz, (expected != X).nnz) == (5, 0)
    assert scanners[20](bare).values.tolist() == [1, 1, 1, 3, 1, 1]


@pytest.mark.usefixtures("any_block_size")
@pytest.mark.parametrize("text", ["My mail\n1 a:1\n0 b:1\n", "My mail\nx a:1\nx b:1\n", "x a:1\nx b:1\nThe end\n"])
def test_a_title_among_pairs_is_not_a_row_of_words(text):
    for read in (load_svmlight, lambda *source, **options: list(stream_svmlight(*source, **options))):
        with pytest.raises(ValueError, match="looks like a title"):
            read(io.StringIO(text), hash_bits=4)


def test_bare_words_leave_a_pipe_as_they_arrive():
    reading, writing = os.pipe()
    with open(reading, "rb") as pipe, open(writing, "wb", buffering=0) as feed:
        feed.write(b"spam cheap pills\n" * 40)
        (give_up := threading.Timer(10, feed.close)).start()
        with closing(stream_svmlight(pipe, hash_bits=20, chunk_rows=None)) as stream:
            assert (next(stream)[0].sum(), feed.closed) == (80, False)
        give_up.cancel()


def test_a_model_remembers_its_hashing(tmp_path):
    text = "a 18446744073709551615:1 hello:2 hello:3\nb é:1\n"
    X, _, layout = load_svmlight(io.StringIO(text), hash_bits=4, return_layout=True)
    assert (X.shape, X[0, 0x248BFA47 % 16]) == ((2, 16), 5)  # the published hash of "hello"
    save_model(tmp_path / "m", Model(np.ones(16), 0, labels=layout.labels, hash_bits=4))
    assert load_model(tmp_path / "m").layout == layout
    assert (next(stream_svmlight(io.StringIO(text), layout=layout))[0] != X).nnz == 0


@pytest.mark.parametrize(
    ("row", "cause"),
    [
        (b"1 a:1 cheap 77", "7:1"),
        (b"1 0.5 -2", "plain numbers"),
        (b"1 | cheap", "Vowpal Wabbit"),
        (b"1 cheap:", "cut short"),
        (b"1 " + b"a" * 1025, "1,024 bytes"),
        (b"1 :1", "name is missing"),
        (b"1 a:b:1", "libffm"),
        (b"1 a:nan", "not a finite"),
        (b"1 caf\xe9:1", "not UTF-8"),
        (b"1 " + b"a" * 1025 + b":1", "1,024 bytes"),
    ],
)
def test_bad_names_are_refused(scanners, row, cause):
    text = b"0 a:1\n" + row + b"\n"
    assert cause in parsed(text, 20, None) == parsed(text, 20, scanners[20])


@pytest.mark.parametrize("options", [{"hash_bits": 0}, {"hash_bits": 29}, {"hash_bits": 4, "n_features": 5}])
def test_bad_bits(options):
    with pytest.raises(ValueError, match="bits"):
        load_svmlight(io.StringIO("1 a:1\n"), **options)


@pytest.mark.optimised
def test_compiled_numbers_are_those_of_float():
    rng, numbers = random.Random(0), []
    for _ in range(5000):
        number = rng.gauss(0, 1) * 10.0 ** rng.randint(-40, 40)
        halfway = (Decimal(number) + Decimal(np.nextafter(number, 0))) / 2
        numbers += [repr(number), f"{number:.{rng.randint(1, 19)}g}", f"{halfway:.18e}", f"{rng.random() / 1e6:.22f}"]
    tokens = CompiledScanner(None)("".join(f"1 1:{number}\n" for number in numbers).encode())
    is_exact = ~np.isnan(tokens.values)
    assert is_exact.mean() > 0.9
    np.testing.assert_array_equal(tokens.values[is_exact], np.array([*map(float, numbers)])[is_exact])


@pytest.mark.parametrize("bits", [None, 20])
def test_the_compiled_scanner_changes_no_block_and_no_refusal(scanners, bits):
    values = "-0 +1 2. .5 1E-3 1e400 4.9e-324 1e 1e+ . nan 1,5 1e00001 9007199254740993 1:1".split()  # noqa: SIM905
    indices = ["0", "+3", "0" * 30, "268435456", "268435457", "18446744073709551617", "-1", "", "a"]
    pairs = [
        *(f"3:{value}" for value in [*values, "", "1" * 30]),
        *(f"{index}:1" for index in indices),
        "7",
        "\0",
        "e",
        "é",
        "a\1",
        "-a",
        "|",
    ]
    for pair in pairs:
        text = f"\n  ham 5:1  {pair} 2:1 \nspam\n".encode()
        assert parsed(text, bits, scanners[bits]) == parsed(text, bits, None)


def test_a_long_stream_comes_to_use_the_compiled_scanner():
    short, long = (LazyCompiledScanner(None, expected_bytes) for expected_bytes in (10**3, 10**9))
    assert short(b"1 7:2\n") is short._compiled is None
    long(b"\n")
    long._compiled.result()
    assert long(b"1 7:2\n").indices.tolist() == [7]


def test_the_compiled_scanner_has_room_for_the_densest_text(scanners):
    assert len(scanners[None](b"1\n" * (CAPACITY // 2)).label_starts) == CAPACITY // 2
    assert len(scanners[None](b"1" + b" 1:1" * (CAPACITY // 4 - 1) + b"\n").values) == CAPACITY // 4 - 1
    assert scanners[None](b"1\n" * (CAPACITY // 2 + 1)) is None
