"""A stream gives the rows of the whole file, however it is spelt, delivered and cut."""

import gzip
import io
import os
import subprocess
import sys
import threading
import warnings

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays
from scipy.sparse import vstack

from jaxopt_online.io import DataWarning, chunking, load_svmlight, source, stream_svmlight
from jaxopt_online.io.chunking import Chunking, ChunkReader
from tests.io.test_spellings import COMPRESSORS, SPELLINGS, assert_clean

pytestmark = pytest.mark.filterwarnings("error")
NUMBERED = "".join(f"{row} {row % 7 + 1}:{row + 1}\n" for row in range(100))


def stacked(chunks):
    matrices, labels = zip(*chunks, strict=True)
    for X in matrices:
        X.resize(X.shape[0], matrices[-1].shape[1])
    return vstack(matrices, "csr"), np.concatenate(labels)


def test_every_spelling_and_archive(write):
    archives = (compress(SPELLINGS["UTF-16"]) for compress in COMPRESSORS.values())
    for content in (*SPELLINGS.values(), *archives):
        assert_clean(*stacked(stream_svmlight(write(content), chunk_rows=7)))


@given(
    arrays(float, st.tuples(st.integers(1, 9), st.integers(1, 6)), elements=st.floats(-1e300, 1e300)),
    st.sampled_from([" ", "\t", "  "]),
    st.sampled_from(["\n", "\r\n", "\r", " # note\n", " \n\n"]),
    st.sampled_from(["{!r}", "{:+.17e}", "{:.25G}"]),
    st.sampled_from(["utf-8", "utf-8-sig", "utf-16"]),
    st.sampled_from([bytes, *COMPRESSORS.values()]),
    st.integers(0, 1),
    st.integers(1, 40),
    st.randoms(),
)
def test_any_matrix_reads_back(dense, space, line_end, number, encoding, compress, first_index, block, random):
    lines = []
    for label, row in enumerate(dense.tolist()):
        pairs = [f"{index}:{number.format(value)}" for index, value in enumerate(row, first_index)]
        lines.append(space.join([str(label), *random.sample(pairs, len(pairs))]) + line_end)
    cut = random.randrange(len(lines)) or len(lines)
    files = [io.BytesIO(compress("".join(part).encode(encoding))) for part in (lines[:cut], lines[cut:]) if part]
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(source, "BLOCK_BYTES", block)
        patch.setattr(source, "_READ_BYTES", block)
        X, y = stacked(stream_svmlight(files, chunk_rows=random.randint(1, 5)))
    np.testing.assert_array_equal(X.toarray(), dense)
    np.testing.assert_array_equal(y, np.arange(len(dense)))


@pytest.mark.usefixtures("any_block_size")
def test_the_width_grows_and_the_layout_is_that_of_the_whole_file(write):
    path = write("+1 1:1\n-1 2:1\n1.0 9:0\n-1 3:1\n1 4:1\n")
    stream = stream_svmlight(path, chunk_rows=2)
    assert [X.shape for X, _ in stream] == [(2, 2), (2, 9), (1, 9)]
    assert stream.layout == load_svmlight(path, return_layout=True)[2]


@pytest.mark.usefixtures("any_block_size")
@pytest.mark.parametrize("zero", ["0", "+0", "000"])
def test_a_late_index_zero_shifts_nothing(write, zero):
    path = write("1 10:1 100:2 # 0:1\n" * 200 + f"0\t{zero}:3\n")
    X, _ = stacked(stream_svmlight(path, chunk_rows=1))
    assert (X[0, 10], X[200, 0]) == (1, 3)


def test_a_late_index_zero_in_what_is_read_once_is_refused():
    with pytest.raises(ValueError, match=r"line 101: '0:3'.*zero_based=True"):
        list(stream_svmlight(io.StringIO(f"1 1:1 #{' ' * 100_000}\n" * 100 + "0 0:3\n"), chunk_rows=1))


def test_unseen_features_are_counted_once(write):
    with pytest.warns(DataWarning, match="ignored 2 entries"):
        chunks = list(stream_svmlight(write("1 1:1 3:1\n0 2:1 4:1\n"), n_features=2, passes=2))
    assert [X.toarray().tolist() for X, _ in chunks] == [[[1, 0], [0, 1]]] * 2


def test_shuffles_depend_on_the_seed_and_the_pass_alone(write, monkeypatch):
    def order(**options):
        X, y = stacked(stream_svmlight(write(NUMBERED), shuffle_buffer=30, passes=2, **options))
        np.testing.assert_array_equal(X.data, y + 1)
        return y.tolist()

    first = order(chunk_rows=1000)
    assert sorted(first[:30]) == sorted(first[100:130]) == list(range(30)) != first[:30] != first[100:130]
    assert sorted(first[:100]) == list(range(100))
    monkeypatch.setattr(source, "BLOCK_BYTES", 5)
    monkeypatch.setattr(source, "_READ_BYTES", 5)
    assert order(chunk_rows=7) == first != order(seed=1)


@pytest.mark.parametrize("settings", [Chunking(), Chunking(30), Chunking(0, 0, 8), Chunking(30, 1, 8)])
def test_a_position_finds_its_row_however_the_text_is_cut(write, monkeypatch, settings):
    paths = [write("100 7\n" + NUMBERED, "a"), write("# nothing\n", "b"), write(gzip.compress(NUMBERED.encode()), "c")]

    def chunks(block, *position):
        monkeypatch.setattr(source, "BLOCK_BYTES", block)
        monkeypatch.setattr(source, "_READ_BYTES", block)
        with warnings.catch_warnings(action="ignore"):
            return list(ChunkReader(paths, np.dtype(float), None, passes=2, chunking=settings).chunks(*position))

    whole = chunks(50)
    labels, done = np.concatenate([chunk.rows.y for chunk in whole]).tolist(), 0
    for rows, position in whole:
        for block, more in ((17, 0), (1000, rows.n_rows)):
            rest = [label for chunk in chunks(block, position.after(more)) for label in chunk.rows.y]
            assert rest == labels[done + more :]
        done += rows.n_rows
    assert done == 400


@pytest.mark.usefixtures("any_block_size")
@pytest.mark.parametrize(
    "text",
    [
        "",
        "1\n0\n",
        "1 1:1\n0 2:nan\n",
        "Results\n1 1:1\n",
        "Results\na 1:1\nb 1:1\n",
        "a 1:1\nb 1:1\nEnd\n",
        "3\n1 1:1\n0 1:1\n1 1:1\n",
        "1 1:1\nb 1:1\n",
        "1,2,3\n",
        "1 99999999999999999999:1\n",
        gzip.compress(b"1 1:1\n", mtime=0)[:-3],
    ],
)
def test_refusals_are_those_of_the_whole_file(write, text):
    with pytest.raises(ValueError, match=r"rows\.txt") as whole:
        load_svmlight(write(text))
    with pytest.raises(ValueError, match=r"rows\.txt") as streamed:
        list(stream_svmlight(write(text), chunk_rows=1))
    assert str(streamed.value) == str(whole.value)


def test_threads_change_no_row_no_warning_and_no_refusal(write, monkeypatch):
    for name, value in (("BLOCK_BYTES", 20), ("_READ_BYTES", 20), ("_SHORT_BYTES", 20)):
        monkeypatch.setattr(source, name, value)
    monkeypatch.setattr(chunking, "_PARALLEL_BYTES", range(1000))
    with pytest.warns(DataWarning, match="line 201: '1:1'.*summed"):
        _, y = stacked(stream_svmlight(write("# note\n" * 100 + NUMBERED + "7 1:1 1:1\n" * 100), zero_based=False))
    assert y.tolist() == [*range(100), *[7] * 100]
    with pytest.raises(ValueError, match="line 101: '1:x'"):
        list(stream_svmlight(write(NUMBERED + "1 1:x\n" * 100), zero_based=False))


def test_a_program_may_end_with_a_stream_unfinished(write):
    program = "import sys, jaxopt_online as jo; s = jo.stream_svmlight(sys.argv[1], zero_based=False); next(s)"
    done = subprocess.run([sys.executable, "-c", program, write(f"1 1:1 #{' ' * 4000}\n" * 8000)], capture_output=True)
    assert (done.returncode, done.stderr) == (0, b"")


def test_many_files(write):
    words, numbers, empty = write("a 1:1\n", "words"), write("1 1:1\n", "numbers"), write("", "empty")
    with pytest.raises(ValueError, match=r"numbers, line 1.*words are words"):
        list(stream_svmlight([words, numbers]))
    with pytest.warns(DataWarning, match="empty holds no rows"):
        assert next(stream_svmlight([words, empty, words]))[1].tolist() == ["a", "a"]
    with pytest.raises(FileNotFoundError):
        stream_svmlight([words, "missing"])
    with pytest.raises(ValueError, match="only once"):
        stream_svmlight([words, io.StringIO()], passes=2)


def test_a_file_that_changes_between_passes(write):
    text = f"1 1:1 #{' ' * 100_000}\n" * 200
    stream = stream_svmlight(path := write(text), passes=2, zero_based=False, chunk_rows=1)
    next(stream)
    with open(path, "r+b") as file:
        file.write(b"0")
    with pytest.raises(ValueError, match="changed between two passes"):
        list(stream)


@pytest.mark.skipif(os.name != "posix", reason="needs to poll a pipe")
def test_a_pipe_that_pauses_gives_what_has_arrived_and_can_be_left():
    reading, writing = os.pipe()
    threads = set(threading.enumerate())
    with open(reading, "rb") as pipe, open(writing, "wb", buffering=0) as feed:
        stream = stream_svmlight(pipe, chunk_rows=None)
        for label in range(3):
            feed.write(b"%d 1:1\n" % label)
            assert next(stream)[1].tolist() == [label]
        stream.close()
        assert set(threading.enumerate()) <= threads
