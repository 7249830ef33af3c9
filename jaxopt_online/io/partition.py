"""Read a data set with several processes, each of which parses and keeps only its own rows."""

import os
from bisect import bisect_right
from collections.abc import Iterator
from contextlib import closing
from itertools import accumulate, pairwise
from typing import IO, NamedTuple

import numpy as np
from numpy.typing import DTypeLike
from scipy.sparse import csr_array

from jaxopt_online.core.processes import ProcessGroup
from jaxopt_online.io import limits
from jaxopt_online.io.errors import FileFormatError, check_has_data, unseen_notice, warn_of_data
from jaxopt_online.io.layout import FileLayout, checked_columns
from jaxopt_online.io.source import (
    TextBlock,
    decoded_size,
    file_digest,
    is_plain_text,
    read_file,
    source_name,
    split_blocks,
    with_line_feeds,
)
from jaxopt_online.io.svmlight import DatasetBuilder, load_svmlight

_READ_BYTES = 2**16


class Partition(NamedTuple):
    """One process's rows. All processes have the same layout."""

    X: csr_array
    y: np.ndarray
    layout: FileLayout
    row_cuts: list[int] | None
    """Where each device's rows end, as if it were a process. None for a pipe, or if a device would get no rows."""


class _Summary(NamedTuple):
    """What one process tells the others of its rows."""

    name: str
    n_rows: int
    highest_index: int
    has_index_zero: bool
    has_words: bool
    has_row_cuts: bool


def load_partition(
    path: str,
    group: ProcessGroup,
    devices: int,
    dtype: DTypeLike,
    n_features: int | None = None,
    hash_bits: int | None = None,
) -> Partition:
    """If all processes name the same content, each reads a part of it. Otherwise each reads the whole of its own."""
    if group.size == devices == 1:
        whole = load_svmlight(path, n_features=n_features, dtype=dtype, hash_bits=hash_bits, return_layout=True)
        return Partition(*whole, [])
    n_features, _, hash_bits = checked_columns(n_features, "auto", hash_bits, None)
    with group.failing_together():
        digest = file_digest(path)
    paths, digests = zip(*group.gather([path, digest]), strict=True)
    is_one_file = group.size == 1 or (digest is not None and len(set(digests)) == 1)
    name = source_name(path)
    data = DatasetBuilder(name, np.dtype(dtype), hash_bits)
    if not is_one_file and digest is not None and len(set(paths)) == 1:
        data.notices["own"] = f"{path} is not the same file for all processes, so each took the whole of its own"

    n_parts = 1 if digest is None else devices
    rank, n_readers = (group.rank, group.size) if is_one_file else (0, 1)  # among those that read this file
    with group.failing_together():
        parts = _FileParts(path, range(rank * n_parts, (rank + 1) * n_parts), n_readers * n_parts)
    lines_before = sum(group.gather(sum(parts.line_counts))[:rank])

    part_rows = [0] * n_parts
    with group.failing_together():
        for part, text in parts.read(lines_before):
            if block := data.add(text, at_start=rank == 0 and not data.n_rows):
                part_rows[part] += len(block.labels)
    has_index_zero, has_cuts = data.has_index_zero or hash_bits is not None, n_parts == devices and all(part_rows)
    own = _Summary(name, data.n_rows, data.highest_index, has_index_zero, data.labels.has_words, has_cuts)
    summaries = [_Summary(*each) for each in group.gather(own)]

    _check_rows(summaries, is_one_file, n_features)
    zero_based = any(each.has_index_zero for each in summaries)
    first_index = int(not zero_based)
    if zero_based and not is_one_file and (without := [each.name for each in summaries if not each.has_index_zero]):
        data.notices["base"] = (
            f"index 0 does not occur in {without[0]}, which is taken to count from 0 as the others do"
        )
    n_features = n_features or _common_width(summaries, first_index, is_one_file)
    rows = [each.n_rows for each in summaries] if is_one_file else [own.n_rows]
    with group.failing_together():
        y = data.finish_labels((), rows_before=sum(rows[:rank]), rows_after=sum(rows[rank + 1 :]))
        X, n_ignored = data.finish_matrix(first_index, n_features)

    all_names, all_notices, all_ignored = zip(*group.gather([data.labels.names, data.notices, n_ignored]), strict=True)
    notices = {kind: notice for each in reversed(all_notices) for kind, notice in each.items()}
    if n_ignored := sum(all_ignored):
        notices["unseen"] = unseen_notice(name if is_one_file else "the data", n_ignored, first_index, n_features)
    for notice in notices.values():
        warn_of_data(notice)
    names = _merge_class_names(all_names, own.has_words)
    layout = FileLayout(
        zero_based=zero_based, n_features=n_features, labels=names, n_ignored=n_ignored, hash_bits=hash_bits
    )
    row_cuts = list(accumulate(part_rows[:-1])) if all(each.has_row_cuts for each in summaries) else None
    return Partition(X, y, layout, row_cuts)


def _check_rows(summaries: list[_Summary], is_one_file: bool, n_features: int | None) -> None:
    first, highest_index = summaries[0], max(each.highest_index for each in summaries)
    rows = sum(each.n_rows for each in summaries)
    check_has_data(first.name, rows, highest_index, n_features)
    for rank, summary in enumerate(summaries):
        if not summary.n_rows:
            cause = "its rows are too few, or too uneven, to share out" if is_one_file else "it is empty"
            raise FileFormatError(f"{summary.name} has no rows for process {rank}: {cause}")
        if summary.has_words != first.has_words:
            kinds = ["words" if each.has_words else "numbers" for each in (first, summary)]
            raise FileFormatError(
                f"the labels of process 0 ({first.name}) are {kinds[0]}, but those of process {rank} ({summary.name}) "
                f"are {kinds[1]}; labels must be all numbers or all words"
            )


def _common_width(summaries: list[_Summary], first_index: int, is_one_file: bool) -> int:
    """A part of one file may lack the last feature. Files that end at different ones may not belong together."""
    widths = [each.highest_index + 1 - first_index for each in summaries]
    if not is_one_file and min(widths) < max(widths):
        narrow, wide = (
            f"{width:,} features in {summaries[widths.index(width)].name} (process {widths.index(width)})"
            for width in (min(widths), max(widths))
        )
        raise ValueError(
            f"the processes disagree on the data's width: {narrow}, but {wide}. "
            f"If these are parts of one data set, declare its width: --features {max(widths)}"
        )
    return max(widths)


def _merge_class_names(all_names: tuple[list[str] | None, ...], are_words: bool) -> tuple[str, ...] | None:
    """As if one process had read it all: in order, and each number as it is first spelt."""
    if None in all_names:
        return None
    spellings = {name if are_words else float(name): name for names in reversed(all_names) for name in names or ()}
    if not are_words and len(spellings) > limits.MAX_NUMBER_NAMES:
        return None
    return tuple(spellings[label] for label in sorted(spellings))


class _FileParts:
    """The `wanted` ones of `total` equal byte ranges of a file. A line goes to the part in which it starts.

    Attributes:
        line_counts: The lines of each wanted part. Empty if they are counted on the way, or need not be.
    """

    def __init__(self, path: str, wanted: range, total: int) -> None:
        self._path, self._total = path, total
        self._offsets: list[int] = []
        self.line_counts: list[int] = []
        if total == 1:
            return
        with open(path, "rb") as file:
            is_plain = is_plain_text(file.read(_READ_BYTES))
            size = os.fstat(file.fileno()).st_size if is_plain else decoded_size(path)
            self._offsets = [size * part // total for part in range(wanted.start, wanted.stop + 1)]
            if is_plain:
                self._offsets = [_next_line_start(file, offset) for offset in self._offsets]
                ranges = pairwise(self._offsets)
                self.line_counts = [sum(text.count(b"\n") for text in _read_range(file, *each)) for each in ranges]

    def read(self, lines_before: int) -> Iterator[tuple[int, TextBlock]]:
        """Blocks of text, each with the index of its part among the wanted ones."""
        if not self.line_counts:
            yield from self._read_from_the_start()
            return
        first_lines = accumulate(self.line_counts, initial=lines_before + 1)
        with open(self._path, "rb") as file:
            for part, (start, stop) in enumerate(pairwise(self._offsets)):
                blocks = split_blocks(self._path, _read_range(file, start, stop), next(first_lines))
                yield from ((part, block) for block in blocks)

    def _read_from_the_start(self) -> Iterator[tuple[int, TextBlock]]:
        """For a file in which there is no seeking. Other parts are not parsed or kept."""
        with closing(read_file(self._path)) as blocks:
            if self._total == 1:
                yield from ((0, block) for block in blocks)
                return
            offset = 0
            for block in blocks:
                text, start = block.text, 0
                while start < len(text):
                    part = bisect_right(self._offsets, offset + start) - 1
                    if part == len(self._offsets) - 1:
                        return
                    stop = text.find(b"\n", self._offsets[part + 1] - offset - 1) + 1 or len(text)
                    if part >= 0:
                        yield part, TextBlock(block.name, block.line_at(start), text[start:stop])
                    start = stop
                offset += len(text)


def _next_line_start(file: IO[bytes], offset: int) -> int:
    if offset == 0:
        return 0
    file.seek(offset - 1)
    while (text := file.readline(_READ_BYTES)) and not text.endswith(b"\n"):
        pass
    return file.tell()


def _read_range(file: IO[bytes], start: int, stop: int) -> Iterator[bytes]:
    file.seek(start)
    return with_line_feeds(file.read(min(_READ_BYTES, stop - at)) for at in range(start, stop, _READ_BYTES))
