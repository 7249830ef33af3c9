"""Read LIBSVM files of any size, a chunk at a time."""

import warnings
from collections.abc import Collection, Generator, Iterable, Iterator
from contextlib import closing
from itertools import chain

import numpy as np
from numpy.typing import DTypeLike
from scipy.sparse import csr_array

from jaxopt_online.io import limits
from jaxopt_online.io.blocks import parse_blocks
from jaxopt_online.io.errors import DataWarning
from jaxopt_online.io.layout import FileLayout
from jaxopt_online.io.row_stream import RowStream, check_whole
from jaxopt_online.io.rows import LabelledRows
from jaxopt_online.io.source import Source
from jaxopt_online.io.svmlight import IndexBase, check_has_data, checked_columns, checked_dtype, unseen_notice
from jaxopt_online.io.texts import is_regular, read_texts
from jaxopt_online.io.waiting import never
from jaxopt_online.io.windows import Cutting

Chunk = tuple[csr_array, np.ndarray]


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
    """An iterator over the rows of `load_svmlight`, as chunks `(X, y)`. The next are parsed while one is in use.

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

    >>> from io import StringIO
    >>> [X.shape for X, y in stream_svmlight(StringIO("1 1:2\\n0 2:1\\n1 5:1\\n"), chunk_rows=2)]
    [(2, 2), (1, 5)]
    """
    n_features, zero_based, hash_bits = checked_columns(n_features, zero_based, hash_bits, layout)
    if chunk_rows is not None:
        check_whole("chunk_rows", chunk_rows, 1)
    known: Collection[str] = (layout and layout.labels) or ()
    cutting = Cutting(shuffle_buffer, seed)
    rows = RowStream(source, checked_dtype(dtype), hash_bits, passes=passes, cutting=cutting, known=known)
    return Stream(
        rows,
        chunk_rows,
        n_features,
        zero_based,
        hash_bits,
        needs_pairs=layout is None and (n_features is None or hash_bits is not None),
    )


class Stream(Iterator[Chunk]):
    """What `stream_svmlight` returns. To leave one unfinished, `close` it or drop it."""

    def __init__(
        self,
        rows: RowStream,
        chunk_rows: int | None,
        n_features: int | None,
        zero_based: IndexBase,
        hash_bits: int | None,
        *,
        needs_pairs: bool,
    ) -> None:
        self._rows, self._hash_bits = rows, hash_bits
        self._columns = _Columns(rows, n_features, zero_based)
        self._chunks = _chunks(rows, self._columns, chunk_rows, needs_pairs)

    def __next__(self) -> Chunk:
        return next(self._chunks)

    def close(self) -> None:
        self._chunks.close()

    @property
    def layout(self) -> FileLayout:
        """Of the chunks so far, to read a test file alike."""
        columns = self._columns
        if not columns.n_rows:
            raise ValueError("the layout is not known before the first chunk has been read")
        labels = None if columns.labels is None else tuple(map(self._rows.labels.name_of, sorted(columns.labels)))
        return FileLayout(
            zero_based=not columns.first,
            n_features=columns.width,
            labels=labels,
            n_ignored=columns.n_ignored,
            hash_bits=self._hash_bits,
        )


class _Columns:
    """Gives rows their columns, and keeps count of the first pass."""

    def __init__(self, rows: RowStream, n_features: int | None, zero_based: IndexBase) -> None:
        self._stream, self._n_features, self._zero_based = rows, n_features, zero_based
        self.first = int(not zero_based)
        self.highest, self.has_index_zero = -1, False
        self.n_rows = self.n_ignored = 0
        self.labels: set[float | str] | None = set()

    @property
    def width(self) -> int:
        return self._n_features or max(self.highest + 1 - self.first, 1)

    def chunk(self, rows: LabelledRows, *, is_new: bool) -> Chunk:
        if not self.n_rows and self._zero_based == "auto":
            self.first = int(self._stream.first_zero is None and not _has_index_zero(self._stream))
        if not rows.indices.all():
            self.has_index_zero = True
            if self.first and (self._zero_based == "auto" or self._n_features is None):
                raise self._stream.first_zero or AssertionError
        self.highest = max(self.highest, int(rows.indices.max(initial=-1)))
        rows, n_ignored = rows.within(self.first, self.first + self.width)
        if is_new:
            self.n_rows, self.n_ignored = self.n_rows + rows.size, self.n_ignored + n_ignored
            if self.labels is not None:
                self.labels.update(np.unique(rows.y).tolist())
                self.labels = self.labels if len(self.labels) <= limits.MAX_NUMBER_NAMES else None
        return rows.matrix(self.first, self.width), rows.y.copy()


def _chunks(stream: RowStream, columns: _Columns, size: int | None, needs_pairs: bool) -> Generator[Chunk, None, None]:
    parts: list[LabelledRows] = []
    held = pass_number = 0
    with closing(stream.pieces()) as pieces:
        for piece in chain(pieces, [None]):
            if held and (piece is None or piece.bookmark.pass_number != pass_number):
                yield columns.chunk(LabelledRows.joined(parts), is_new=not pass_number)
                parts, held = [], 0
            if piece is None:
                break
            rows, pass_number, at = piece.rows, piece.bookmark.pass_number, 0
            while at < rows.size:
                parts.append(rows if size is None else rows.part(at, at + size - held))
                held, at = held + parts[-1].size, at + parts[-1].size
                if size in (None, held):
                    yield columns.chunk(LabelledRows.joined(parts), is_new=not pass_number)
                    parts, held = [], 0
    check_has_data(stream.name, columns.n_rows, columns.highest, None if needs_pairs else columns.width)
    if columns.n_ignored:
        notice = unseen_notice(stream.name, columns.n_ignored, columns.first, columns.width, columns.has_index_zero)
        warnings.warn(notice, DataWarning, stacklevel=3)


def _has_index_zero(stream: RowStream) -> bool:
    """In those sources that can be read twice. Only a block that may hold it is parsed."""
    with closing(read_texts(list(filter(is_regular, stream.sources)), never, is_summed=False)) as texts:
        for lines, end in texts:
            if _may_hold_index_zero(lines.text):
                blocks = parse_blocks([lines], np.dtype(np.float64), {}, at_start=end.offset == len(lines.text))
                if any(not block.indices.all() for block in blocks):
                    return True
    return False


def _may_hold_index_zero(text: bytes) -> bool:
    codes = np.frombuffer(text, np.uint8)
    places = np.flatnonzero((codes[1:] == ord(":")) & (codes[:-1] == ord("0")))
    for _ in range(10):  # Zeros beyond the digits of the largest index are left to the parser.
        before = codes[places - 1] - ord("0")
        if (before > 9).any():
            return True
        places = places[before == 0] - 1
    return bool(places.size)
