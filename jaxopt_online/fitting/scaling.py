"""The sizes of the features: their means, and those that dwarf the others. It needs no JAX."""

from typing import Any

import numpy as np
from scipy.sparse import csr_array, issparse

from jaxopt_online.fitting import advice
from jaxopt_online.io.model import row_ranges

_UNEVEN = 1000
"""A feature this many times the typical one sets the step size alone, and the others hardly learn."""


def column_means(X: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """The intercept takes them over, since first-order methods crawl where they are far from zero."""
    relative = weights / weights.max()
    mean = (relative / relative.sum()).astype(X.dtype) @ X
    return np.clip(mean, X.min(axis=0), X.max(axis=0)).astype(np.float64)  # So a constant column is exactly empty.


def largest_over_typical(X: Any) -> float:
    """Of the features, each measured by the mean size of its non-zeros."""
    if issparse(X):
        sums, counts = (np.bincount(X.indices, each, X.shape[1]) for each in (abs(X.data), X.data != 0))
    else:
        sums, counts = abs(X).sum(axis=0, dtype=np.float64), np.count_nonzero(X, axis=0)
    sizes = sums / np.maximum(counts, 1)
    return float(sizes.max() / _typical(sizes)) if sizes.any() else 0.0


def notice_of_uneven_features(X: csr_array, first_index: int = 0) -> str | None:
    peaks = np.zeros(X.shape[1], X.dtype)
    for start, stop in row_ranges(X.indptr):
        entries = slice(X.indptr[start], X.indptr[stop])
        np.maximum.at(peaks, X.indices[entries], np.abs(X.data[entries]))
    if not peaks.any() or peaks.max() / _UNEVEN <= (typical := _typical(peaks)):
        return None
    return advice.uneven_features(int(peaks.argmax()) + first_index, peaks.max(), typical)


def _typical(sizes: np.ndarray) -> float:
    return float(np.quantile(sizes[sizes > 0], 0.5, method="lower"))
