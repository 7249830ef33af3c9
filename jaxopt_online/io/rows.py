"""Labelled rows of a stream, with the file's own indices and no width yet."""

from collections.abc import Sequence
from itertools import accumulate
from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array


class LabelledRows(NamedTuple):
    """Stored zeros are still there, since they tell the index base and the width."""

    y: np.ndarray
    indptr: np.ndarray
    indices: np.ndarray
    values: np.ndarray

    @classmethod
    def joined(cls, parts: Sequence["LabelledRows"]) -> "LabelledRows":
        if len(parts) == 1:
            return parts[0]
        y, indptrs, indices, values = zip(*parts, strict=True)
        offsets = accumulate(map(len, values), initial=np.int64(0))
        ends = [indptr[1:] + offset for indptr, offset in zip(indptrs, offsets, strict=False)]
        return cls(np.concatenate(y), np.concatenate([[0], *ends]), np.concatenate(indices), np.concatenate(values))

    @property
    def size(self) -> int:
        return len(self.y)

    def part(self, start: int, stop: int | None = None) -> "LabelledRows":
        indptr = self.indptr[start : None if stop is None else stop + 1]
        entries = slice(indptr[0], indptr[-1])
        return LabelledRows(self.y[start:stop], indptr - indptr[0], self.indices[entries], self.values[entries])

    def taken(self, order: np.ndarray) -> "LabelledRows":
        starts = self.indptr[order]
        lengths = self.indptr[order + 1] - starts
        indptr = np.concatenate([[0], lengths.cumsum()])
        places = np.repeat(starts - indptr[:-1], lengths)
        places += np.arange(len(places))
        return LabelledRows(self.y[order], indptr, self.indices.take(places), self.values.take(places))

    def within(self, first: int, stop: int) -> tuple["LabelledRows", int]:
        """The non-zeros with `first ≤ index < stop`, and the count of the other non-zeros."""
        is_inside = self.indices.min(initial=first) >= first and self.indices.max(initial=-1) < stop
        if (n_nonzeros := np.count_nonzero(is_kept := self.values != 0)) == len(is_kept) and is_inside:
            return self, 0
        kept = np.flatnonzero(is_kept & (self.indices >= first) & (self.indices < stop))
        inside = LabelledRows(self.y, kept.searchsorted(self.indptr), self.indices[kept], self.values[kept])
        return inside, int(n_nonzeros) - len(kept)

    def matrix(self, first: int, n_features: int) -> csr_array:
        """Of rows that lie `within` those columns. It shares no memory with them."""
        if len(self.values) >= 2**31:
            raise ValueError("2^31 or more non-zeros do not fit one matrix; make chunk_rows smaller")
        arrays = self.values.copy(), self.indices - np.int32(first), self.indptr.astype(np.int32)
        matrix = csr_array(arrays, shape=(self.size, n_features))
        matrix.has_canonical_format = True
        return matrix
