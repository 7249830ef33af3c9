"""However a matrix is written down and delivered, it reads back the same."""

import bz2
import gzip
import io
import lzma
import os
import threading

import numpy as np
import pytest
import zstandard
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays
from scipy.sparse import csr_array

from jaxopt_online.io import load_svmlight

pytestmark = pytest.mark.filterwarnings("error")

# Longer than the bytes that are read in one piece to tell the format.
COPIES = 20
CLEAN = "1 1:2 3:0.001\n-1\n-1 2:-1.5 4:7\n" * COPIES
ROWS = [[2, 0, 0.001, 0], [0, 0, 0, 0], [0, -1.5, 0, 7]] * COPIES
LABELS = [1, -1, -1] * COPIES

SPELLINGS = {
    "clean": CLEAN,
    "CRLF": CLEAN.replace("\n", "\r\n"),
    "CR": CLEAN.replace("\n", "\r"),
    "byte-order mark": CLEAN.encode("utf-8-sig"),
    "joined files with marks": CLEAN.replace("1 1:2", "\ufeff1 1:2"),
    "UTF-16": CLEAN.replace("\n", "\r\n").encode("utf-16"),
    "UTF-16, big-endian": ("\ufeff" + CLEAN).encode("utf-16-be"),
    "UTF-16, no mark": CLEAN.encode("utf-16-le"),
    "UTF-32": CLEAN.encode("utf-32"),
    "tabs": CLEAN.replace(" ", "\t"),
    "runs of spaces": "  " + CLEAN.replace(" ", "   ").replace("\n", "  \n "),
    "blank lines": "\n \n" + CLEAN.replace("\n", "\n\n\t\n"),
    "no last newline": CLEAN.rstrip(),
    "comments": "# 5 1:1\n" + CLEAN.replace("\n", " # 9:9\n# naïve\n"),
    "comments without a space": CLEAN.replace("\n", "#9:9\n"),
    "comments in Latin-1": ("# café\n" + CLEAN.replace("\n", " # à\x85\xa0 1:1\n")).encode("latin-1"),
    "comments in Shift JIS": CLEAN.replace("\n", " # 表計算\n").encode("shift_jis"),
    "comments in UTF-16": CLEAN.replace("\n", " # \u0a0a\u0d0a 😀\n").encode("utf-16"),
    "qid": CLEAN.replace("1 1:", "1 qid:3 1:").replace("-1\n", f"-1 qid:{'9' * 50}\n"),
    "number forms": "+1 1:2. 3:1E-3\n-1.0\n-1e0 +2:-.15e+1 004:+7.000\n" * COPIES,
    "stored zeros": "1 1:2 2:0 3:0.001\n-1 4:-0.0\n-1 2:-1.5 3:0e5 4:7\n" * COPIES,
    "indices out of order": "1 3:0.001 1:2\n-1\n-1 4:7 2:-1.5\n" * COPIES,
}
COMPRESSORS = {"gzip": gzip.compress, "bzip2": bz2.compress, "xz": lzma.compress, "zstd": zstandard.compress}


def assert_clean(X, y):
    assert isinstance(X, csr_array)
    assert (X.dtype, X.indices.dtype, X.indptr.dtype, y.dtype) == (np.float64, np.int32, np.int32, np.float64)
    expected = csr_array(np.array(ROWS))
    assert X.shape == expected.shape
    for part in ("data", "indices", "indptr"):
        np.testing.assert_array_equal(getattr(X, part), getattr(expected, part))
    np.testing.assert_array_equal(y, LABELS)


@pytest.mark.usefixtures("any_block_size")
@pytest.mark.parametrize("spelling", SPELLINGS)
def test_spelling(write, spelling):
    assert_clean(*load_svmlight(write(SPELLINGS[spelling])))


@pytest.mark.usefixtures("any_block_size")
@pytest.mark.parametrize("codec", COMPRESSORS)
def test_compression_is_told_by_content(write, codec):
    compress, text = COMPRESSORS[codec], CLEAN.encode()
    assert_clean(*load_svmlight(write(compress(text), "misnamed.zip")))
    assert_clean(*load_svmlight(write(compress(text[:100]) + compress(text[100:]))))
    assert_clean(*load_svmlight(write(gzip.compress(compress(CLEAN.encode("utf-16"))))))


def test_plain_text_under_an_archive_name(write):
    assert_clean(*load_svmlight(str(write(CLEAN, "rows.gz"))))


@pytest.mark.parametrize("mode", ["rb", "r"])
def test_an_open_file_is_read_and_left_open(write, mode):
    with open(write(CLEAN), mode) as file:
        assert_clean(*load_svmlight(file))
        assert not file.closed


def test_standard_input(monkeypatch):
    monkeypatch.setattr("sys.stdin", io.TextIOWrapper(io.BytesIO(lzma.compress(CLEAN.encode()))))
    assert_clean(*load_svmlight("-"))


@pytest.mark.skipif(not hasattr(os, "mkfifo"), reason="needs named pipes")
def test_a_pipe_is_read_once(tmp_path):
    os.mkfifo(pipe := tmp_path / "pipe")
    writer = threading.Thread(target=pipe.write_bytes, args=[gzip.compress(CLEAN.encode())], daemon=True)
    writer.start()
    assert_clean(*load_svmlight(pipe))
    writer.join()


@given(
    arrays(float, st.tuples(st.integers(1, 6), st.integers(1, 6)), elements=st.floats(-1e300, 1e300)),
    st.sampled_from([" ", "\t", "  "]),
    st.sampled_from(["\n", "\r\n", "\r", " # note\n", " \n\n"]),
    st.sampled_from(["{!r}", "{:+.17e}", "{:.25G}"]),
    st.sampled_from(["utf-8", "utf-8-sig", "utf-16"]),
    st.integers(0, 1),
    st.randoms(),
)
def test_any_matrix_reads_back(dense, space, line_end, number, encoding, first_index, random):
    text = ""
    for label, row in enumerate(dense.tolist()):
        pairs = [f"{index}:{number.format(value)}" for index, value in enumerate(row, first_index)]
        random.shuffle(pairs)
        text += space.join([str(label), *pairs]) + line_end
    X, y = load_svmlight(io.BytesIO(text.encode(encoding)))
    np.testing.assert_array_equal(X.toarray(), dense)
    np.testing.assert_array_equal(y, np.arange(len(dense)))
