"""What is not LIBSVM data is refused with the place and the cause, never misread."""

import bz2
import contextlib
import gzip
import io
import lzma
import pickle
import random
import re
import zipfile

import numpy as np
import pytest
import zstandard

from jaxopt_online.io import Model, limits, load_svmlight, save_model
from jaxopt_online.io.errors import FileFormatError

GOOD = "1 1:1 2:0.5\n-1 2:3\n"
COMPRESSORS = [
    gzip.compress,
    bz2.compress,
    lzma.compress,
    zstandard.ZstdCompressor(write_checksum=True).compress,
]


@pytest.mark.usefixtures("any_block_size")
@pytest.mark.parametrize(
    ("line", "token", "cause"),
    [
        ("1 1:1 2:nan", "2:nan", "not a finite number"),
        ("1 2:-Infinity", "2:-Infinity", "not a finite number"),
        ("nan 1:1", "nan", "not a finite number"),
        ("1e999 1:1", "1e999", "not a finite number"),
        ("1 2:1e999", "2:1e999", "overflows"),
        ("1 2:0,5", "2:0,5", "decimal comma"),
        ("0,5 2:1", "0,5", "decimal comma"),
        ("1 -2:1", "-2:1", "negative"),
        ("1 2.5:1", "2.5:1", "fractional"),
        ("1 :1", ":1", "index is missing"),
        ("1 word:1", "word:1", "not a number"),
        ("1 2:1_0", "2:1_0", "not a number"),
        ("1 1:1 2:", "2:", "cut short"),
        ("1 1:1 2", "2", "cut short"),
        ("1 1:1 2:1e-", "2:1e-", "cut short"),
        ("1 2 : 1 3:1", "2", "space around the colon"),
        ("1 1:1\xa02:1", "1:1\xa02:1", "invisible character"),
        ("1 1:1\x1b[2J", "1:1\x1b[2J", "control character"),
        ("1 268435457:1", "268435457:1", r"2\^28; hash"),
        ("1 18446744073709551617:1", "18446744073709551617:1", r"2\^28; hash"),
        ("3:1 4:1", "3:1", r"no label.*start every row with '\?'"),
        ("spam 1:1", "spam", "all numbers or all words"),
    ],
)
def test_a_bad_token_is_named_with_its_line(write, line, token, cause):
    path = write("# a comment\r\n\r\n" + GOOD * 30 + line + "\n" + GOOD + "1 later:fault\n" * (token != "spam"))
    with pytest.raises(ValueError, match=re.escape(f"{path}, line 63: {token!r}: ") + f".*{cause}"):
        load_svmlight(path)


def zipped(text):
    with zipfile.ZipFile(buffer := io.BytesIO(), "w") as archive:
        archive.writestr("rows", text)
    return buffer.getvalue()


OTHER_FILES = {
    "CSV": ("1,0.5,2\n0,1.5,3\n", "CSV"),
    "CSV with a header": ("label,age\n1,30\n", "CSV"),
    "CSV with semicolons": ("1;0,5;2\n", "CSV"),
    "a table": ("1\t0.5\t2\n0\t1.5\t3\n", "table of plain numbers"),
    "a table of integers": ("1 5 2\n0 1 3\n", "table of plain numbers"),
    "libffm": ("1 0:3:1 1:7:0.5\n", "libffm"),
    "several labels": ("1 1:1\n2,5 1:1\n", "several labels"),
    "no labels": ("1:1 2:1\n", "no label"),
    "only labels": ("1\n-1\n1\n", "list of labels"),
    "an id first": ("17 -1 1:1\n18 1 2:1\n", "id before the label"),
    "a LIBLINEAR model": ("solver_type L2R_LR\nnr_class 2\n", "model file"),
    "Vowpal Wabbit": ("1 |f 1:1 2:1\n", "Vowpal Wabbit"),
    "a web page": ("<!DOCTYPE html>\n<html>\n", "HTML"),
    "empty": ("", "empty"),
    "only comments": ("# nothing\n\n", "empty"),
    "an empty archive": (gzip.compress(b""), "empty"),
    "a zip archive": (zipped(GOOD), "zip archive"),
    "a pickle": (pickle.dumps([1, 2]), "pickle"),
    "a title": ("Census income data\n" + GOOD, "line 1.*title"),
    "a title of one word": ("Census\n" + GOOD, "line 1.*title"),
    "a title above word labels": ("Mail\nspam 1:1\nham 2:1\n", "line 1.*title"),
    "a count of rows": ("4\n" + GOOD * 2, "line 1.*count"),
}


@pytest.mark.usefixtures("any_block_size")
@pytest.mark.parametrize("kind", OTHER_FILES)
def test_another_kind_of_file_is_told_apart(write, kind):
    content, likeness = OTHER_FILES[kind]
    with pytest.raises(ValueError, match=rf"rows\.txt.*{likeness}"):
        load_svmlight(write(content))


def test_our_own_model_is_not_data(tmp_path):
    save_model(tmp_path / "rows", Model(np.ones(2), 0.0))
    with pytest.raises(ValueError, match="jaxopt-online model file"):
        load_svmlight(tmp_path / "rows")


@pytest.mark.parametrize(
    ("name", "likeness"),
    [
        ("colons_stripped_a9a", "lost their colons"),
        ("id_then_label", "id before the label"),
        ("libsvm_model_not_data", "model file"),
        ("multilabel_yeast", "several labels"),
    ],
)
def test_published_files(real_data, name, likeness):
    with pytest.raises(ValueError, match=rf"{name}\.txt, line 1: .*{likeness}"):
        load_svmlight(real_data / "wild" / f"{name}.txt")


@pytest.mark.parametrize("compress", COMPRESSORS)
def test_a_truncated_or_damaged_archive(write, compress):
    archive = compress(GOOD.encode() * 50)
    for size in range(10, len(archive)):
        with pytest.raises(ValueError, match=r"rows\.txt, line \d+: .*truncated"):
            load_svmlight(write(archive[:size]))
    with pytest.raises(ValueError, match="truncated"):
        load_svmlight(write(archive + archive[:-3]))
    with pytest.raises(ValueError, match="damaged"):
        load_svmlight(write(archive[:-3] + bytes([archive[-3] ^ 1]) + archive[-2:]))


def test_a_value_too_large_for_float32(write):
    with pytest.raises(ValueError, match=r"line 1: '2:1e39'.*overflows float32"):
        load_svmlight(write("1 2:1e39\n"), dtype=np.float32)


def test_index_zero_in_a_file_said_to_count_from_one(write):
    with pytest.raises(ValueError, match="line 3: '0:1'"):
        load_svmlight(write(GOOD + "1 0:1\n"), zero_based=False)


def test_the_largest_index_is_taken(write):
    assert load_svmlight(write(f"1 {2**28}:1\n"))[0].shape == (1, 2**28)


def test_an_endless_line_is_refused_at_the_limit():
    class Endless:
        served = 0

        def read(self, size):
            self.served += size
            return b"1:1 " * (size // 4)

    with pytest.raises(ValueError, match=r"line 1: .*64 MiB"):
        load_svmlight(file := Endless())
    assert file.served < 65 * 2**20


def test_too_many_non_zeros(write, monkeypatch):
    monkeypatch.setattr(limits, "MAX_ENTRIES", 5)
    with pytest.raises(ValueError, match=r"line 4: .*2\^31 or more non-zeros"):
        load_svmlight(write(GOOD * 3))


@pytest.mark.filterwarnings("ignore::jaxopt_online.io.DataWarning")
def test_a_mangled_file_gives_a_valid_matrix_or_our_own_error():
    rng, n_read = random.Random(0), 0
    for _ in range(1500):
        text = bytearray(b"1 qid:2 1:1 20:-0.5e3 # c\n-1 2:3\n")
        for _ in range(rng.randint(1, 4)):
            at = rng.randrange(len(text))
            text[at : at + rng.randint(0, 3)] = rng.choices(b"019:.e-+ \n\r#,q\0\xff", k=rng.randint(0, 2))
        with contextlib.suppress(FileFormatError):
            X, y = load_svmlight(io.BytesIO(text))
            X.check_format(full_check=True)
            assert np.isfinite(X.data).all()
            assert len(y) == X.shape[0]
            n_read += 1
    assert n_read > 100
