"""The scale of a matrix: rows of length 1, and features that dwarf the others."""

import warnings
from collections.abc import Iterator

import numpy as np
from scipy.sparse import csr_array

from jaxopt_online.io.errors import DataWarning

_ENTRIES_AT_ONCE = 2**16
_LOPSIDED = 1000
"""A feature this many times the typical one sets the step size alone, and the others hardly learn."""


def row_ranges(indptr: np.ndarray) -> Iterator[tuple[int, int]]:
    """Consecutive ranges of rows, each of one row or of few enough entries to copy cheaply."""
    start = 0
    while start < len(indptr) - 1:
        # A key of another type would make NumPy convert all of `indptr`.
        last_entry = indptr.dtype.type(min(int(indptr[start]) + _ENTRIES_AT_ONCE, int(indptr[-1])))
        stop = max(start + 1, int(indptr.searchsorted(last_entry, side="right")) - 1)
        yield start, stop
        start = stop


def scale_rows_to_unit_length(X: csr_array) -> None:
    """Divides each row of a floating-point CSR matrix by its L2 norm, in place. Rows of zeros stay."""
    X.sum_duplicates()
    for start, stop in row_ranges(X.indptr):
        bounds = np.unique(X.indptr[start : stop + 1])  # without the empty rows
        entries = X.data[bounds[0] : bounds[-1]]
        starts, lengths = bounds[:-1] - bounds[0], np.diff(bounds)
        # Dividing by the largest entry first keeps the squares from overflowing or all vanishing.
        peaks = np.maximum.reduceat(np.abs(entries), starts).astype(np.float64)
        with np.errstate(under="ignore"):
            scaled = entries / np.repeat(np.where(peaks > 0, peaks, 1.0), lengths)
            norms = np.sqrt(np.add.reduceat(scaled * scaled, starts))
            entries[:] = scaled / np.repeat(np.maximum(norms, 1.0), lengths)


def warn_of_uneven_features(X: csr_array, first_index: int) -> None:
    if notice := notice_of_uneven_features(X, first_index):
        warnings.warn(notice, DataWarning, stacklevel=1)


def notice_of_uneven_features(X: csr_array, first_index: int = 0) -> str | None:
    peaks = np.zeros(X.shape[1], X.dtype)
    for start, stop in row_ranges(X.indptr):
        entries = slice(X.indptr[start], X.indptr[stop])
        np.maximum.at(peaks, X.indices[entries], np.abs(X.data[entries]))
    if not peaks.any():
        return None
    largest, typical = peaks.argmax(), np.quantile(peaks[peaks > 0], 0.5, method="lower")
    if peaks[largest] / _LOPSIDED <= typical:
        return None
    return (
        f"feature {largest + first_index} reaches {peaks[largest]:.3g}, and a typical one only "
        f"{typical:.3g}; scale the features to one size, or the small ones may hardly be learnt"
    )
