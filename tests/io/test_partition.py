"""Reading with several processes, which threads stand in for."""

import codecs
import gzip
import threading
from concurrent.futures import ThreadPoolExecutor
from itertools import accumulate
from unittest import mock

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.sparse import vstack

import jaxopt_online as jo
from jaxopt_online.core import processes
from jaxopt_online.core.processes import SINGLE_PROCESS, ProcessGroup
from jaxopt_online.io import DataWarning, partition
from jaxopt_online.io.partition import load_partition

SPELLINGS = {
    "plain": str.encode,
    "crlf": lambda text: text.replace("\n", "\r\n").encode(),
    "cr": lambda text: text.replace("\n", "\r").encode(),
    "marked": lambda text: codecs.BOM_UTF8 + text.rstrip().encode(),
    "utf-16": lambda text: text.encode("utf-16"),
    "gzip": lambda text: gzip.compress(text.encode()),
    "commented": lambda text: text.replace("\n", " # a\n\n").encode(),
}


def read(*paths, n_features=None):
    """What each process gets: its partition, or its error."""
    size, own = len(paths), threading.local()
    barrier, slots = threading.Barrier(size, timeout=60), [b""] * size

    def exchange(text, width):
        slots[own.rank] = text.ljust(width)
        barrier.wait()
        found = list(slots)
        barrier.wait()
        return found

    def work(rank):
        own.rank = rank
        try:
            return load_partition(str(paths[rank]), ProcessGroup(rank, size), 1, np.float64, n_features)
        except ValueError as error:
            return error

    with mock.patch.object(processes, "_exchange", exchange), ThreadPoolExecutor(size) as pool:
        return list(pool.map(work, range(size)))


@pytest.fixture
def file(tmp_path):
    def write(text, name="rows"):
        (tmp_path / name).write_text(text)
        return tmp_path / name

    return write


@pytest.mark.parametrize("spelling", SPELLINGS)
@settings(max_examples=8)
@given(seed=st.integers(0, 2**16), size=st.integers(2, 4), labels=st.sampled_from([("+1", "-1"), ("a", "b", "c")]))
def test_the_partitions_make_up_the_file_and_are_those_of_as_many_devices(
    tmp_path_factory, spelling, seed, size, labels
):
    rng = np.random.default_rng(seed)
    rows = [np.sort(rng.choice(200, rng.integers(1, 5), replace=False)) for _ in range(40)]
    pairs = [" ".join(f"{index}:{rng.integers(1, 99)}" for index in row) for row in rows]
    text = "".join(f"{label} {row}\n" for label, row in zip(np.sort(rng.choice(labels, 40)), pairs, strict=True))
    path = tmp_path_factory.getbasetemp() / "shared"
    path.write_bytes(SPELLINGS[spelling](text))

    X, y, layout = jo.load_svmlight(path, return_layout=True)
    partitions, alone = read(*[path] * size), load_partition(str(path), SINGLE_PROCESS, size, np.float64)
    for parts in (partitions, [alone]):
        assert (vstack([part.X for part in parts]) != X).nnz == 0
        np.testing.assert_array_equal(np.concatenate([part.y for part in parts]), y)
        assert all(part.layout == layout for part in parts)
    assert alone.row_cuts == list(accumulate(len(part.y) for part in partitions[:-1]))


def test_a_process_reads_the_bytes_of_its_own_part(file, monkeypatch):
    def read_range(source, start, stop):
        ranges.add((start, stop))
        return original(source, start, stop)

    ranges, original = set(), partition._read_range
    monkeypatch.setattr(partition, "_read_range", read_range)
    assert [len(part.y) for part in read(*[file("1 1:1\n0 2:1\n" * 50)] * 2)] == [50, 50]
    assert ranges == {(0, 300), (300, 600)}


@pytest.mark.parametrize("spelling", SPELLINGS)
def test_all_hear_of_a_bad_token_with_its_line_in_the_whole_file(tmp_path, spelling):
    (path := tmp_path / "rows").write_bytes(SPELLINGS[spelling]("1 1:1\n0 2:1\n" * 20 + "1 1:nan\n"))
    with pytest.raises(ValueError, match="line") as expected:
        jo.load_svmlight(path)
    assert [str(error) for error in read(path, path)] == [f"process 1 failed: {expected.value}", str(expected.value)]


@pytest.mark.parametrize(
    ("first", "second", "cause"),
    [
        ("1 1:1 2:1\n", "0 1:1 3:1\n", "declare its width: --features 3"),
        ("1 0:1 2:1\n", "0 1:1 3:1\n", "disagree on the data's width"),
        ("1 1:1\n", "spam 1:1\n", "labels must be all numbers or all words"),
        ("1 1:1\n", "", "has no rows for process 1: it is empty"),
        ("1 1:1\n", "1 1:1\n", "too few, or too uneven"),
    ],
)
def test_all_refuse_files_that_do_not_belong_together(file, first, second, cause):
    for error in read(file(first, "first"), file(second, "second")):
        assert cause in str(error)


def test_files_of_their_own_share_a_declared_width_an_index_base_and_classes(file):
    with pytest.warns(DataWarning, match="index 0 does not occur in .*second"):
        first, second = read(file("+1 0:5\n", "first"), file("-1 2:7\n1.0 1:3\n", "second"), n_features=3)
    assert first.layout == second.layout
    assert (first.layout.zero_based, first.layout.labels) == (True, ("-1", "+1"))
    assert vstack([first.X, second.X]).toarray().tolist() == [[5, 0, 0], [0, 0, 7], [0, 3, 0]]


def test_only_the_ends_of_the_file_can_be_a_title_or_a_footer(file):
    rows = "a 1:1\nb 1:1\n" * 5
    assert read(*[file(f"{rows}title\nother\n{rows}")] * 2)[0].layout.labels == ("a", "b", "other", "title")
    for text in (f"title\n{rows}{rows}", f"{rows}{rows}title\n"):
        assert all("a title or a footer" in str(error) for error in read(*[file(text)] * 2))
