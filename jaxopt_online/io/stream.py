"""Read LIBSVM files of any size, a chunk at a time."""

from collections.abc import Generator, Iterable, Iterator
from contextlib import closing

import numpy as np
from numpy.typing import DTypeLike
from scipy.sparse import csr_array

from jaxopt_online.io import limits
from jaxopt_online.io.chunking import Chunking, ChunkReader, LabelledRows, check_whole
from jaxopt_online.io.errors import check_has_data, unseen_notice, warn_of_data
from jaxopt_online.io.labels import warn_of_ids
from jaxopt_online.io.layout import FileLayout, IndexBase, checked_columns, checked_dtype
from jaxopt_online.io.parsing import parse_block
from jaxopt_online.io.source import Source, is_regular_file, read_stream


def stream_svmlight(
    source: Source | Iterable[Source],
    *,
    chunk_rows: int | None = 4096,
    n_features: int | None = None,
    zero_based: IndexBase = "auto",
    dtype: DTypeLike = np.float64,
    layout: FileLayout | None = None,
    hash_bits: int | None = None,
    shuffle_buffer: int = 0,
    seed: int = 0,
    passes: int = 1,
) -> "Stream":
    r"""An iterator over the rows of `load_svmlight`, as chunks `(X, y)`. The next are parsed while one is in use.

    Args:
        source: As for `load_svmlight`, or a list of such, which are read as one.
        chunk_rows: The rows of every chunk but the last of a pass. None for whatever is ready, with no waiting.
        n_features: The columns of every chunk. By default each has as many as all rows so far need.
        zero_based: Whether indices count from 0. With "auto", files are first searched for index 0. For what can be
            read only once the first chunk decides, and a later index 0 is refused.
        dtype: The type of the values, float32 or float64.
        layout: The layout of the training data or of a model, which sets `n_features`, `zero_based` and `hash_bits`.
        hash_bits: Hash the names or ids of features to `2**hash_bits` columns.
        shuffle_buffer: Shuffle each run of this many rows, anew in every pass.
        seed: Of the shuffles.
        passes: How often to read it all. More than one takes files.

    Returns:
        An iterator of `(X, y)`, each like the result of `load_svmlight`.

    >>> from io import StringIO
    >>> [X.shape for X, y in jo.stream_svmlight(StringIO("1 1:2\n0 2:1\n1 5:1\n"), chunk_rows=2)]
    [(2, 2), (1, 5)]
    """
    n_features, zero_based, hash_bits = checked_columns(n_features, zero_based, hash_bits, layout)
    if chunk_rows is not None:
        check_whole("chunk_rows", chunk_rows, 1)
    known, chunking = (layout and layout.labels) or (), Chunking(shuffle_buffer, seed)
    reader = ChunkReader(source, checked_dtype(dtype), hash_bits, passes=passes, chunking=chunking, known_classes=known)
    needs_pairs = layout is None and (n_features is None or hash_bits is not None)
    builder = _ChunkBuilder(reader, n_features, zero_based, is_test=layout is not None)
    return Stream(builder, builder.chunks(chunk_rows, needs_pairs))


class Stream(Iterator[tuple[csr_array, np.ndarray]]):
    """What `stream_svmlight` returns. To leave one unfinished, `close` it or drop it."""

    def __init__(self, builder: "_ChunkBuilder", chunks: Generator[tuple[csr_array, np.ndarray], None, None]) -> None:
        self._builder, self._chunks = builder, chunks  # Neither refers back to this, so dropping it ends the threads.

    def __next__(self) -> tuple[csr_array, np.ndarray]:
        return next(self._chunks)

    def close(self) -> None:
        self._chunks.close()

    @property
    def layout(self) -> FileLayout:
        """The layout of the chunks so far, to read a test file alike."""
        return self._builder.layout()


class _ChunkBuilder:
    """Makes matrices of the rows that were asked for, and finds the file's layout during the first pass."""

    def __init__(self, reader: ChunkReader, n_features: int | None, zero_based: IndexBase, *, is_test: bool) -> None:
        self._is_test = is_test
        self._reader, self._n_features, self._zero_based = reader, n_features, zero_based
        self._first_index, self._highest_index, self._has_index_zero = int(not zero_based), -1, False
        self._n_rows = self._n_ignored = 0
        self._labels: set[float | str] | None = set()

    @property
    def _width(self) -> int:
        return self._n_features or max(self._highest_index + 1 - self._first_index, 1)

    def layout(self) -> FileLayout:
        if not self._n_rows:
            raise ValueError("the layout is not known before the first chunk has been read")
        return FileLayout(
            zero_based=not self._first_index,
            n_features=self._width,
            labels=None if self._labels is None else tuple(map(self._reader.labels.name_of, sorted(self._labels))),
            n_ignored=self._n_ignored,
            hash_bits=self._reader.hash_bits,
        )

    def chunks(self, size: int | None, needs_pairs: bool) -> Generator[tuple[csr_array, np.ndarray], None, None]:
        parts: list[LabelledRows] = []
        n_held = pass_number = 0
        with closing(self._reader.chunks()) as chunks:
            for rows, position in chunks:
                if n_held and position.pass_number != pass_number:
                    yield self._build(parts, pass_number)
                    parts, n_held = [], 0
                pass_number, at = position.pass_number, 0
                while at < rows.n_rows:
                    parts.append(rows if size is None else rows.slice(at, at + size - n_held))
                    n_held, at = n_held + parts[-1].n_rows, at + parts[-1].n_rows
                    if size in (None, n_held):
                        yield self._build(parts, pass_number)
                        parts, n_held = [], 0
        if n_held:
            yield self._build(parts, pass_number)
        name = self._reader.name
        check_has_data(name, self._n_rows, self._highest_index, None if needs_pairs else self._width)
        if self._n_ignored:
            notice = unseen_notice(name, self._n_ignored, self._first_index, self._width, self._has_index_zero)
            warn_of_data(notice)

    def _build(self, parts: list[LabelledRows], pass_number: int) -> tuple[csr_array, np.ndarray]:
        rows, reader = LabelledRows.concatenate(parts), self._reader
        if not self._n_rows and self._zero_based == "auto":
            self._first_index = int(reader.index_zero_error is None and not _has_index_zero(reader.sources))
        if not (self._n_rows or self._is_test) and rows.y.dtype.kind == "U":
            warn_of_ids(reader.name, len(np.unique(rows.y)), rows.n_rows)
        if not rows.indices.all():
            self._has_index_zero = True
            if self._first_index and (self._zero_based == "auto" or self._n_features is None):
                raise reader.index_zero_error or AssertionError
        self._highest_index = max(self._highest_index, int(rows.indices.max(initial=-1)))
        rows, n_ignored = rows.select_columns(self._first_index, self._first_index + self._width)
        if pass_number == 0:
            self._n_rows, self._n_ignored = self._n_rows + rows.n_rows, self._n_ignored + n_ignored
            if self._labels is not None:
                self._labels.update(np.unique(rows.y).tolist())
                self._labels = self._labels if len(self._labels) <= limits.MAX_NUMBER_NAMES else None
        return rows.to_csr(self._first_index, self._width), rows.y.copy()


def _has_index_zero(sources: list[Source]) -> bool:
    """Searches those sources that can be read twice. Only a block that may hold index 0 is parsed."""
    with closing(read_stream(list(filter(is_regular_file, sources)))) as texts:
        for text in texts:
            if _may_hold_index_zero(text.text):
                block = parse_block(text, np.dtype(np.float64), None, at_start=text.end.offset == len(text.text))
                if block is not None and not block.indices.all():
                    return True
    return False


def _may_hold_index_zero(text: bytes) -> bool:
    codes = np.frombuffer(text, np.uint8)
    zeros = np.flatnonzero((codes[1:] == ord(":")) & (codes[:-1] == ord("0")))
    for _ in range(10):  # Zeros beyond the digits of the largest index are left to the parser.
        before = codes[zeros - 1] - ord("0")
        if (before > 9).any():
            return True
        zeros = zeros[before == 0] - 1
    return bool(zeros.size)
