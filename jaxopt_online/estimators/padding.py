"""Bring data to one of few shapes, since each new shape takes seconds to compile.

The added rows have weight zero and the added columns are empty, so the optimum stays where it is.
"""

from typing import Any

import jax
import numpy as np
from scipy.sparse import issparse

from jaxopt_online.core.checks import device_copy
from jaxopt_online.sparse import SparseRows, as_rows
from jaxopt_online.sparse.convert import padded_length
from jaxopt_online.sparse.interface import CSR
from jaxopt_online.sparse.rows import DenseRows, Rows

_LEAST_ROWS, _LEAST_COLUMNS = 512, 32
FEW_ENTRIES = 2**18
"""Up to here, a fit costs far less than its compiling, however much of the matrix is padding."""
_SHORT_SIDE = 2**13
"""The same for the rows or the columns of a sparse matrix."""
_LEAST_CHUNK = (2**10, 2**16)
"""The rows and the non-zeros of a sparse chunk."""


def padded_for_fit(X: Any, center: np.ndarray | None) -> Rows:
    """`X` in float64, less `center` if it is dense."""
    if not issparse(X):
        return _dense(X, _dense_shape(*X.shape), np.float64, center)
    n_rows, n_features = (_rounded(side, _SHORT_SIDE) for side in X.shape)
    return _sparse(X, n_rows, n_features, _rounded(X.nnz, FEW_ENTRIES), np.float64)


def padded_chunk(X: Any, dtype: Any) -> Rows:
    """The width stays, as it does throughout a stream. A pass skips the padding, so there can be more of it."""
    if not issparse(X):
        n_rows = max(_power_of_two(len(X)), min(_LEAST_ROWS, FEW_ENTRIES // X.shape[1]))
        return _dense(X, (n_rows, X.shape[1]), dtype, None)
    n_rows, length = map(max, map(_power_of_two, (X.shape[0], X.nnz)), _LEAST_CHUNK)
    return _sparse(X, n_rows, X.shape[1], length, dtype)


def padded_vector(values: np.ndarray, length: int, mode: Any = "constant") -> np.ndarray:
    """With more zeros along its first axis; or, for `mode="edge"`, with its last entry repeated."""
    return np.pad(values, [(0, length - len(values))] + [(0, 0)] * (values.ndim - 1), mode)


def is_tiny(X: Any) -> bool:
    """Whether a sparse matrix had better share the code of the smallest dense ones."""
    return bool(X.shape[0] <= _LEAST_ROWS and X.shape[1] <= _LEAST_COLUMNS)


def _dense_shape(n_rows: int, n_features: int) -> tuple[int, int]:
    rows, columns = _power_of_two(n_rows), _power_of_two(n_features)
    coarse = ((max(rows, _LEAST_ROWS), max(columns, _LEAST_COLUMNS)), (rows, columns))
    fine = padded_length(n_rows), padded_length(n_features)
    return next((shape for shape in coarse if shape[0] * shape[1] <= FEW_ENTRIES), fine)


def _rounded(size: int, cheap: int) -> int:
    """Up to a power of two while that is `cheap`, and beyond by an eighth at most."""
    return max(_power_of_two(size), cheap // 16) if size <= cheap else padded_length(size)


def _power_of_two(size: int) -> int:
    return 1 << max(size - 1, 0).bit_length()


def _dense(X: np.ndarray, shape: tuple[int, int], dtype: Any, center: np.ndarray | None) -> Rows:
    matrix = np.zeros(shape, dtype)
    np.subtract(X, 0 if center is None else center, out=matrix[: len(X), : X.shape[1]])
    return DenseRows(jax.device_put(matrix))


def _sparse(X: Any, n_rows: int, n_features: int, length: int, dtype: Any) -> Rows:
    rows = as_rows(X)
    assert isinstance(rows, SparseRows)
    columns, values = rows.csr.columns, rows.values
    if values.size != length or values.dtype != dtype:
        columns, values = device_copy(np.asarray(columns), length), device_copy(np.asarray(values, dtype), length)
    starts = device_copy(padded_vector(np.asarray(rows.csr.starts), n_rows + 1, "edge"))
    return SparseRows(CSR(starts, columns, values, n_features))
