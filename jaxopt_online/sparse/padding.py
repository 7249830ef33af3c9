"""Bring a matrix to one of few shapes with empty rows and columns, since each new shape takes seconds to compile."""

from typing import Any

import numpy as np

from jaxopt_online.core.checks import device_copy
from jaxopt_online.sparse.convert import padded_length
from jaxopt_online.sparse.interface import CSR
from jaxopt_online.sparse.rows import SparseRows


def power_of_two(size: int) -> int:
    return 1 << max(size - 1, 0).bit_length()


def rounded(size: int, least: int, cheap: int) -> int:
    """Up to a power of two while that is `cheap`, and beyond by an eighth at most."""
    return max(power_of_two(size), least) if size <= cheap else padded_length(size)


def padded_vector(values: np.ndarray, length: int, mode: Any = "constant") -> np.ndarray:
    """With more zeros along its first axis; or, for `mode="edge"`, with its last entry repeated."""
    return np.pad(values, [(0, length - len(values))] + [(0, 0)] * (values.ndim - 1), mode)


def padded_rows(X: SparseRows, n_rows: int, n_features: int, length: int, dtype: Any) -> SparseRows:
    """With room for `length` entries. They are copied only if that or their type changes."""
    columns, values = X.csr.columns, X.values
    if values.size != length or values.dtype != dtype:
        columns, values = device_copy(np.asarray(columns), length), device_copy(np.asarray(values, dtype), length)
    starts = device_copy(padded_vector(np.asarray(X.csr.starts), n_rows + 1, "edge"))
    return SparseRows(CSR(starts, columns, values, n_features))
