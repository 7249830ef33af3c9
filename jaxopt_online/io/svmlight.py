"""Read a LIBSVM (SVMlight) file into memory, holding the arrays of its matrix only once."""

from collections.abc import Collection
from contextlib import closing
from typing import Literal, overload

import numpy as np
from numpy.typing import DTypeLike
from scipy.sparse import csr_array

from jaxopt_online.io import limits
from jaxopt_online.io.errors import check_has_data, unseen_notice, warn_of_data
from jaxopt_online.io.label_counts import LabelCounts
from jaxopt_online.io.labels import warn_of_ids
from jaxopt_online.io.layout import FileLayout, IndexBase, checked_columns, checked_dtype
from jaxopt_online.io.parsing import ParsedBlock, parse_block
from jaxopt_online.io.source import Source, TextBlock, read_file, source_name

_ENTRIES_AT_ONCE = 2**18


@overload
def load_svmlight(
    source: Source,
    *,
    n_features: int | None = ...,
    zero_based: IndexBase = ...,
    dtype: DTypeLike = ...,
    layout: FileLayout | None = ...,
    hash_bits: int | None = ...,
    return_layout: Literal[False] = ...,
) -> tuple[csr_array, np.ndarray]: ...


@overload
def load_svmlight(
    source: Source,
    *,
    n_features: int | None = ...,
    zero_based: IndexBase = ...,
    dtype: DTypeLike = ...,
    layout: FileLayout | None = ...,
    hash_bits: int | None = ...,
    return_layout: Literal[True],
) -> tuple[csr_array, np.ndarray, FileLayout]: ...


def load_svmlight(
    source: Source,
    *,
    n_features: int | None = None,
    zero_based: IndexBase = "auto",
    dtype: DTypeLike = np.float64,
    layout: FileLayout | None = None,
    hash_bits: int | None = None,
    return_layout: bool = False,
) -> tuple[csr_array, np.ndarray] | tuple[csr_array, np.ndarray, FileLayout]:
    r"""Reads rows of `label index:value ...`, plain or compressed with gzip, bzip2, xz or zstd.

    Args:
        source: A path, "-" for standard input, or an open binary or text file. It is read once.
        n_features: The number of columns; entries outside them are ignored, with a warning. By default,
            as many as the file needs.
        zero_based: Whether indices count from 0. With "auto", they do if index 0 occurs.
        dtype: The type of the values, float32 or float64.
        layout: The layout of the training file or of a model, which sets `n_features`, `zero_based` and `hash_bits`.
        hash_bits: Take whatever stands before each colon for a name, and hash it to one of `2**hash_bits` columns.
        return_layout: Whether to return the `FileLayout` of this file too.

    Returns:
        `(X, y)` or `(X, y, layout)`. `X` is a `csr_array` with sorted int32 indices and no stored zeros.
        `y` holds the file's labels: float64, or str if they are words.

    Raises:
        ValueError: The file is damaged, ambiguous or in another format. The message names the line, the
            token and the cause.

    >>> from io import StringIO
    >>> X, y = jo.load_svmlight(StringIO("1 1:2\n-1 3:0.5\n"))
    >>> print(X.toarray().tolist(), y)
    [[2.0, 0.0, 0.0], [0.0, 0.0, 0.5]] [ 1. -1.]
    """
    dtype = checked_dtype(dtype)
    n_features, zero_based, hash_bits = checked_columns(n_features, zero_based, hash_bits, layout)

    name = source_name(source)
    data = DatasetBuilder(name, dtype, hash_bits)
    with closing(read_file(source)) as texts:
        for text in texts:
            block = data.add(text, at_start=not data.n_rows)
            if block and data.has_index_zero and zero_based is False and n_features is None:
                start = block.entry_starts[block.indices == 0].min()
                raise block.error_at(start, "index 0 cannot occur with zero_based=False")

    check_has_data(name, data.n_rows, data.highest_index, None if hash_bits and not layout else n_features)
    y = data.finish_labels(known_classes=(layout and layout.labels) or ())

    first_index = int(not (data.has_index_zero if zero_based == "auto" else zero_based))
    if n_features is None:
        n_features = data.highest_index + 1 - first_index
    X, n_ignored = data.finish_matrix(first_index, n_features)
    if n_ignored:
        data.notices["unseen"] = unseen_notice(name, n_ignored, first_index, n_features, data.has_index_zero)
    if layout is None:
        warn_of_ids(name, len(data.labels.words), data.n_rows)
    for notice in data.notices.values():
        warn_of_data(notice)

    if not return_layout:
        return X, y
    columns = {"n_features": n_features, "n_ignored": n_ignored}
    return X, y, FileLayout(zero_based=not first_index, labels=data.labels.names, hash_bits=hash_bits, **columns)


class DatasetBuilder:
    """Joins blocks into one matrix and its labels. It keeps the file's own indices until the index base is known."""

    def __init__(self, name: str, dtype: np.dtype, hash_bits: int | None) -> None:
        self._dtype, self._hash_bits = dtype, hash_bits
        self._values = _GrowingArray(dtype)
        self._indices, self._indptr = _GrowingArray(np.int32), _GrowingArray(np.int32)
        self._indptr.extend(np.zeros(1, np.int32))
        self._y = _GrowingArray(np.float64)  # numbers, or the code of each word
        self._codes: dict[bytes, int] = {}
        self.labels = LabelCounts(name)
        self.notices: dict[str, str] = {}  # the first warning of each kind
        self.has_index_zero, self.highest_index = False, -1

    @property
    def n_rows(self) -> int:
        return self.labels.n_rows

    def add(self, text: TextBlock, *, at_start: bool) -> ParsedBlock | None:
        """Parses and appends the rows of `text`, if it has any."""
        if (block := parse_block(text, self._dtype, self._hash_bits, at_start=at_start)) is None:
            return None
        for kind, notice in block.notices.items():
            self.notices.setdefault(kind, notice)
        self.labels.add(block)
        codes = [self._codes.setdefault(word, len(self._codes)) for word in block.words]
        self._y.extend(np.array(codes) if codes else block.labels)

        indptr, indices, values, starts = block.indptr, block.indices, block.values, block.entry_starts
        # A stored zero is no entry, but it does tell the index base and the width.
        self.has_index_zero |= bool(indices.min(initial=1) == 0)
        self.highest_index = max(self.highest_index, int(indices.max(initial=-1)))
        if not (nonzero := values != 0).all():
            kept = np.flatnonzero(nonzero)
            indptr, indices, values, starts = kept.searchsorted(indptr), indices[kept], values[kept], starts[kept]
        if len(values) > (room := limits.MAX_ENTRIES - self._values.size):
            cause = "2^31 or more non-zeros do not fit one matrix; stream the file, with --stream or stream_svmlight"
            raise block.error_at(starts[room], cause)
        self._indptr.extend(indptr[1:] + self._values.size)
        self._indices.extend(indices)
        self._values.extend(values)
        return block

    def finish_labels(self, known_classes: Collection[str], *, rows_before: int = 0, rows_after: int = 0) -> np.ndarray:
        """The counts are of the file's rows that other processes read."""
        if not rows_before:
            self.labels.check_title(known_classes, rows_after)
        if not rows_after:
            self.labels.check_footer(known_classes)
        y = self._y.finish()
        return np.array([word.decode() for word in self._codes])[y.astype(np.intp)] if self._codes else y

    def finish_matrix(self, first_index: int, n_features: int) -> tuple[csr_array, int]:
        """The matrix, and how many entries were left out because they lay outside its columns."""
        values, indices, indptr = self._values.finish(), self._indices.finish(), self._indptr.finish()
        indices -= first_index
        n_ignored = 0
        if self.highest_index - first_index >= n_features or (self.has_index_zero and first_index):
            for first in range(0, len(indices), _ENTRIES_AT_ONCE):
                part = slice(first, first + _ENTRIES_AT_ONCE)
                outside = (indices[part] < 0) | (indices[part] >= n_features)
                n_ignored += int(np.count_nonzero(outside))
                values[part][outside] = indices[part][outside] = 0
        matrix = csr_array((values, indices, indptr), shape=(len(indptr) - 1, n_features))
        if n_ignored:
            matrix.eliminate_zeros()
        matrix.has_canonical_format = True
        return matrix, n_ignored


class _GrowingArray:
    """Grows by `realloc`, which moves large arrays by remapping their pages instead of copying them."""

    def __init__(self, dtype: DTypeLike) -> None:
        self._array = np.empty(0, dtype)
        self.size = 0

    def extend(self, values: np.ndarray) -> None:
        end = self.size + len(values)
        if end > len(self._array):
            self._array.resize(end + end // 16, refcheck=False)
        self._array[self.size : end] = values
        self.size = end

    def finish(self) -> np.ndarray:
        """Hands the array over and lets go of it: a later resize would leave its views dangling."""
        array = self._array
        del self._array
        array.resize(self.size, refcheck=False)
        return array
