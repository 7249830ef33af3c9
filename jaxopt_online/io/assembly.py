"""Join parsed blocks into one CSR matrix, holding its arrays only once."""

import numpy as np
from scipy.sparse import csr_array

from jaxopt_online.io import limits
from jaxopt_online.io.blocks import Block
from jaxopt_online.io.growing import GrowingArray

_ENTRIES_AT_ONCE = 2**18


class MatrixBuilder:
    """Keeps the file's own indices until the end, when it is known whether index 0 occurs."""

    def __init__(self, dtype: np.dtype) -> None:
        self._values = GrowingArray(dtype)
        self._indices = GrowingArray(np.int32)
        self._indptr = GrowingArray(np.int32)
        self._indptr.extend(np.zeros(1, np.int32))
        self.has_index_zero = False
        self.highest_index = -1

    @property
    def n_rows(self) -> int:
        return self._indptr.size - 1

    def extend(self, block: Block) -> None:
        indptr, indices, values, starts = block.indptr, block.indices, block.values, block.entry_starts
        # A stored zero is no entry, but it does tell the index base and the width.
        self.has_index_zero |= bool(indices.min(initial=1) == 0)
        self.highest_index = max(self.highest_index, int(indices.max(initial=-1)))
        if not (nonzero := values != 0).all():
            kept = np.flatnonzero(nonzero)
            indptr, indices, values, starts = (
                kept.searchsorted(indptr),
                indices[kept],
                values[kept],
                starts[kept],
            )
        if len(values) > (room := limits.MAX_ENTRIES - self._values.size):
            cause = "2^31 or more non-zeros do not fit one matrix; stream the file, with --stream or stream_svmlight"
            raise block.refuse(starts[room], cause)
        self._indptr.extend(indptr[1:] + self._values.size)
        self._indices.extend(indices)
        self._values.extend(values)

    def finish(self, first_index: int, n_features: int) -> tuple[csr_array, int]:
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
