"""Read passes over many sources as chunks of rows, shuffled if asked, with positions from which a later run resumes.

One thread reads the text, a pool parses it, and another thread gathers the rows into windows, so the caller's thread
is free to learn. Rows, warnings and errors are those that one thread would give.
"""

import os
from collections import deque
from collections.abc import Collection, Generator, Iterable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import closing
from functools import partial
from itertools import accumulate, groupby
from numbers import Integral
from typing import Any, NamedTuple

import numpy as np
from scipy.sparse import csr_array

from jaxopt_online.io.errors import warn_of_data
from jaxopt_online.io.label_counts import StreamLabels
from jaxopt_online.io.parsing import PARSER_THREADS, LazyCompiledScanner, ParsedBlock, parse_block
from jaxopt_online.io.source import (
    DataChangedError,
    IsCancelled,
    Source,
    TextBlock,
    TextPosition,
    checked_sources,
    is_regular_file,
    never,
    prefetch,
    read_stream,
    skip_to,
    source_name,
)

_PREFETCH = 3
_ENTRIES_AT_ONCE = 2**17
_PARALLEL_BYTES = range(2**16, 3 * 2**20)
"""A shorter block is not worth handing to the pool, and several longer ones at once would take too much memory."""

_PendingBlock = tuple[TextBlock, Future[ParsedBlock | None] | None]


class LabelledRows(NamedTuple):
    """Labels and CSR rows with the file's own indices. Stored zeros stay, to tell the index base and the width."""

    y: np.ndarray
    indptr: np.ndarray
    indices: np.ndarray
    values: np.ndarray
    weights: np.ndarray | None = None
    """Of the rows, like the next. Only a table has them."""
    offsets: np.ndarray | None = None

    @classmethod
    def concatenate(cls, parts: Sequence["LabelledRows"]) -> "LabelledRows":
        if len(parts) == 1:
            return parts[0]
        y, indptrs, indices, values, *by_row = zip(*parts, strict=True)
        offsets = accumulate(map(len, values), initial=np.int64(0))
        ends = [indptr[1:] + offset for indptr, offset in zip(indptrs, offsets, strict=False)]
        arrays = map(np.concatenate, (y, [[0], *ends], indices, values))
        return cls(*arrays, *(None if each[0] is None else np.concatenate(each) for each in by_row))  # type: ignore[arg-type]

    @property
    def n_rows(self) -> int:
        return len(self.y)

    def slice(self, start: int, stop: int | None = None) -> "LabelledRows":
        indptr = self.indptr[start : None if stop is None else stop + 1]
        entries = slice(indptr[0], indptr[-1])
        return self._on_rows(slice(start, stop), indptr - indptr[0], self.indices[entries], self.values[entries])

    def take(self, order: np.ndarray) -> "LabelledRows":
        starts = self.indptr[order]
        lengths = self.indptr[order + 1] - starts
        indptr = np.concatenate([[0], lengths.cumsum()])
        entries = np.repeat(starts - indptr[:-1], lengths)
        entries += np.arange(len(entries))
        return self._on_rows(order, indptr, self.indices.take(entries), self.values.take(entries))

    def _on_rows(self, rows: Any, *matrix: np.ndarray) -> "LabelledRows":
        by_row = (None if each is None else each[rows] for each in (self.weights, self.offsets))
        return LabelledRows(self.y[rows], *matrix, *by_row)  # type: ignore[arg-type]

    def select_columns(self, first: int, stop: int) -> tuple["LabelledRows", int]:
        """The non-zeros with `first ≤ index < stop`, and the count of the other non-zeros."""
        is_inside = self.indices.min(initial=first) >= first and self.indices.max(initial=-1) < stop
        if (n_nonzeros := np.count_nonzero(is_kept := self.values != 0)) == len(is_kept) and is_inside:
            return self, 0
        kept = np.flatnonzero(is_kept & (self.indices >= first) & (self.indices < stop))
        inside = self._on_rows(slice(None), kept.searchsorted(self.indptr), self.indices[kept], self.values[kept])
        return inside, int(n_nonzeros) - len(kept)

    def to_csr(self, first: int, n_features: int) -> csr_array:
        """The matrix of rows that hold only those columns, as after `select_columns`. It is a copy."""
        if len(self.values) >= 2**31:
            raise ValueError("2^31 or more non-zeros do not fit one matrix; make chunk_rows smaller")
        arrays = self.values.copy(), self.indices - np.int32(first), self.indptr.astype(np.int32)
        matrix = csr_array(arrays, shape=(self.n_rows, n_features))
        matrix.has_canonical_format = True
        return matrix


class Position(NamedTuple):
    """A point among the rows. Checkpoints store the fields in this order.

    A window is a run of rows that are shuffled together. It is not stored, but read and shuffled again.
    """

    pass_number: int = 0
    window: int = 0
    text_start: TextPosition = TextPosition()
    rows_skipped: int = 0  # those after `text_start` that belong to earlier windows
    text_end: TextPosition = TextPosition()  # how far the text had been read when the window was full
    window_rows: int = 0
    rows_done: int = 0  # of the window, in its shuffled order
    data_end: TextPosition | None = None  # once a pass has reached it

    @classmethod
    def from_json(cls, fields: list[Any]) -> "Position":
        return cls._make(TextPosition(*each) if isinstance(each, list) else each for each in fields)

    def after(self, n_rows: int) -> "Position":
        return self._replace(rows_done=self.rows_done + n_rows)


_START = Position()

Blocks = Generator[tuple[LabelledRows, TextPosition], None, None]


class Chunk(NamedTuple):
    """Rows, and the position before the first of them."""

    rows: LabelledRows
    position: Position


class Chunking(NamedTuple):
    """How rows are grouped and ordered. Every chunk but the last of a pass has a multiple of `batch_size` rows."""

    shuffle_buffer: int = 0
    seed: int = 0
    batch_size: int = 1

    def windows(self, blocks: Iterable[tuple[LabelledRows, TextPosition]], position: Position) -> Iterator[Chunk]:
        """The windows of one pass, from the one that `position` is in; each in the order of the file.

        Each of `blocks` comes with its end.
        """
        parts: list[LabelledRows] = []
        n_held, to_skip, end = 0, position.rows_skipped, position.text_start
        window_rows = position.window_rows or self._round_up(self.shuffle_buffer)

        def flush() -> Chunk:
            window = Chunk(LabelledRows.concatenate(parts), position._replace(text_end=end, window_rows=n_held))
            parts.clear()
            return window

        for rows, following in blocks:
            start, end = end, following
            at = min(to_skip, rows.n_rows)
            to_skip -= at
            while at < rows.n_rows:
                if not n_held:
                    position = position._replace(text_start=start, rows_skipped=at)
                # With no shuffling, a window is the whole batches that are at hand.
                goal = window_rows or max((n_held + rows.n_rows - at) // self.batch_size, 1) * self.batch_size
                parts.append(rows.slice(at, at + goal - n_held))
                n_held, at = n_held + parts[-1].n_rows, at + parts[-1].n_rows
                if n_held == goal:
                    yield flush()
                    position = position._replace(window=position.window + 1, rows_done=0)
                    n_held, window_rows = 0, self._round_up(self.shuffle_buffer)
        if n_held:
            yield flush()

    def chunks(self, window: Chunk) -> Iterator[Chunk]:
        """The rows of a window that are not yet done, in their shuffled order."""
        rows, position = window
        if not self.shuffle_buffer:
            if position.rows_done < rows.n_rows:
                yield Chunk(rows.slice(position.rows_done), position)
            return
        # NumPy may change its shuffles between releases, but not the raw words of a generator.
        order = np.random.PCG64([self.seed, position.pass_number, position.window]).random_raw(rows.n_rows).argsort()
        at_once = self._round_up(max(_ENTRIES_AT_ONCE * rows.n_rows // (len(rows.values) + rows.n_rows), 1))
        for done in range(position.rows_done, rows.n_rows, at_once):
            yield Chunk(rows.take(order[done : done + at_once]), position._replace(rows_done=done))

    def _round_up(self, n_rows: int) -> int:
        return -(-n_rows // self.batch_size) * self.batch_size


class ChunkReader:
    """`known_classes` are those of a model. A later run can resume from a position only if `is_resumable`."""

    def __init__(
        self,
        source: Source | Iterable[Source],
        dtype: np.dtype,
        hash_bits: int | None,
        *,
        passes: int = 1,
        chunking: Chunking = Chunking(),  # noqa: B008
        known_classes: Collection[str] = (),
        is_resumable: bool = False,
    ) -> None:
        self.sources = checked_sources(source)
        check_whole("passes", passes, 1)
        check_whole("shuffle_buffer", chunking.shuffle_buffer, 0)
        check_whole("seed", chunking.seed, 0)
        if passes > 1 and (once := [source_name(each) for each in self.sources if not is_regular_file(each)]):
            raise ValueError(f"{once[0]} can be read only once, so it cannot give {passes} passes; name a file")
        names = [source_name(each) for each in self.sources]
        self.name = names[0] if len(names) == 1 else f"{names[0]} and {len(names) - 1:,} more"
        self.labels = StreamLabels(known_classes)
        self.index_zero_error: ValueError | None = None
        """Where index 0 first occurs, as the error that it is for a caller who has counted from 1."""
        self.hash_bits, self._passes, self._chunking = hash_bits, passes, chunking
        self._read_text = partial(read_stream, self.sources, with_checksums=is_resumable or passes > 1)
        self._text_end = TextPosition()  # of the block that was read last
        self._notices: dict[str, str] = {}
        size = sum(os.path.getsize(each) for each in self.sources if is_regular_file(each))
        self._parse_block = partial(
            parse_block, dtype=dtype, hash_bits=hash_bits, fast=LazyCompiledScanner(hash_bits, size)
        )

    def chunks(self, position: Position = _START, is_cancelled: IsCancelled = never) -> Generator[Chunk, None, None]:
        """From `position` to the end of the last pass. It warns from the caller's thread."""
        n_warned, depth = 0, 1 if self._chunking.shuffle_buffer else _PREFETCH

        def warn() -> int:
            for notice in (notices := list(self._notices.values()))[n_warned:]:
                warn_of_data(notice)
            return len(notices)

        with closing(prefetch(partial(self.windows, position), depth, is_cancelled)) as windows:
            for window in windows:
                n_warned = warn()
                yield from self._chunking.chunks(window)
                del window
        warn()

    def windows(self, position: Position = _START, is_cancelled: IsCancelled = never) -> Generator[Chunk, None, None]:
        """The same rows, gathered in the caller's thread, not yet shuffled, and with no warnings."""
        if position.data_end is not None and self._data_end(is_cancelled) != position.data_end:
            raise DataChangedError(f"the text of {self.name} is not what was read before")
        for number in range(position.pass_number, self._passes):
            self._text_end = TextPosition()  # An empty pass must not inherit the end of the one before.
            with closing(self._rows(position, is_cancelled)) as blocks:
                yield from self._chunking.windows(blocks, position)
            if position.data_end not in (None, self._text_end):
                raise ValueError(f"{self.name} changed between two passes over it")
            position = Position(number + 1, data_end=self._text_end)

    def _data_end(self, is_cancelled: IsCancelled) -> TextPosition | None:
        last = deque(self._read_text(is_cancelled), maxlen=1)
        return last[0].end if last else None

    def _rows(self, position: Position, is_cancelled: IsCancelled) -> Blocks:
        """Of one pass, from the block that the position's window starts in."""
        with (
            ThreadPoolExecutor(PARSER_THREADS) as pool,
            closing(prefetch(partial(self._read, position, pool), _PREFETCH, is_cancelled)) as pending,
        ):
            for block in self._parse(pending, position.text_start):
                y = np.array([word.decode() for word in block.words]) if block.words else block.labels
                yield LabelledRows(y, block.indptr, block.indices, block.values), block.raw.end

    def _read(
        self, position: Position, pool: ThreadPoolExecutor, is_cancelled: IsCancelled
    ) -> Generator[_PendingBlock, None, None]:
        """The text of one pass. The pool starts on each block that suits it, as one that follows rows of its file."""
        with closing(self._read_text(is_cancelled)) as texts:
            for text in skip_to(texts, position.text_start, position.text_end) if position.window_rows else texts:
                self._text_end = text.end
                is_parallel = len(text.text) in _PARALLEL_BYTES and text.first_line > 1
                yield text, pool.submit(self._parse_block, text, at_start=False) if is_parallel else None

    def _parse(self, pending: Iterator[_PendingBlock], start: TextPosition) -> Iterator[ParsedBlock]:
        """The blocks of one pass that hold rows, in order, with their labels checked."""
        without_rows = set(range(start.source + bool(start.offset), len(self.sources)))
        for number, texts in groupby(pending, lambda each: each[0].end.source):
            self.labels.start_file(source_name(self.sources[number]), at_start=number in without_rows)
            for text, future in texts:
                at_start = number in without_rows
                block = self._parse_block(text, at_start=at_start) if at_start or future is None else future.result()
                if block is None:
                    continue
                without_rows.discard(number)
                for kind, notice in block.notices.items():
                    self._notices.setdefault(kind, notice)
                if self.index_zero_error is None and self.hash_bits is None and block.indices.min(initial=1) == 0:
                    cause = "index 0 first occurs here, and the rows are being counted from 1; pass zero_based=True"
                    self.index_zero_error = block.error_at(block.entry_starts[block.indices == 0].min(), cause)
                yield from self.labels.add(block)
            yield from self.labels.end_file()
        if without_rows and len(without_rows) < len(self.sources):
            more = f", nor do {len(without_rows) - 1:,} more files" if len(without_rows) > 1 else ""
            self._notices.setdefault("empty", f"{source_name(self.sources[min(without_rows)])} holds no rows{more}")


def check_whole(name: str, number: object, least: int) -> None:
    if isinstance(number, bool) or not isinstance(number, Integral) or int(number) < least:
        raise ValueError(f"{name} must be a whole number, {least} or more, not {number!r}")
