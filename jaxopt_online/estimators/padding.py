"""Bring data to one of few shapes, since each new shape takes seconds to compile.

The added rows have weight zero and the added columns are empty, so the optimum stays where it is.
"""

import math
from typing import Any

import jax
import numpy as np
from scipy.sparse import issparse

from jaxopt_online.sparse import SparseRows, as_rows
from jaxopt_online.sparse.convert import padded_length
from jaxopt_online.sparse.padding import padded_rows, power_of_two
from jaxopt_online.sparse.rows import DenseRows, Rows

_LEAST_ROWS, _LEAST_COLUMNS = 512, 32
_FEW_ENTRIES = 2**18
"""Up to here, a fit costs far less than its compiling, however much of the matrix is padding."""
_LEAST_SPARSE = (_LEAST_ROWS, _LEAST_COLUMNS, 2**14)
"""The rows, the columns and the non-zeros of a sparse matrix."""
_LEAST_CHUNK = (2**10, 2**16)
"""The rows and the non-zeros of a sparse chunk."""


def padded_for_fit(X: Any, center: np.ndarray | None) -> Rows:
    """`X` in float64, less `center` if it is dense."""
    if not issparse(X):
        return _dense(X, _dense_shape(*X.shape), np.float64, center)
    sizes = (*X.shape, X.nnz)
    is_small = max(X.shape[0], X.nnz) <= _FEW_ENTRIES
    n_rows, n_features, length = (
        coarse if is_small and size <= _FEW_ENTRIES else padded_length(size)
        for size, coarse in zip(sizes, _coarse(sizes, _LEAST_SPARSE), strict=True)
    )
    return _sparse(X, n_rows, n_features, length, np.float64)


def padded_chunk(X: Any, dtype: Any) -> Rows:
    """The width stays, as it does throughout a stream. A pass skips the padding, so there can be more of it."""
    if not issparse(X):
        n_rows = max(power_of_two(len(X)), min(_LEAST_ROWS, _FEW_ENTRIES // X.shape[1]))
        return _dense(X, (n_rows, X.shape[1]), dtype, None)
    n_rows, length = _coarse((X.shape[0], X.nnz), _LEAST_CHUNK)
    return _sparse(X, n_rows, X.shape[1], length, dtype)


def is_tiny(X: Any) -> bool:
    """Whether a sparse matrix had better share the code of the smallest dense ones."""
    return bool(X.shape[0] <= _LEAST_ROWS and X.shape[1] <= _LEAST_COLUMNS)


def _dense_shape(n_rows: int, n_features: int) -> tuple[int, ...]:
    coarse = (_coarse((n_rows, n_features), least) for least in ((_LEAST_ROWS, _LEAST_COLUMNS), (1, 1)))
    fine = padded_length(n_rows), padded_length(n_features)
    return next((shape for shape in coarse if math.prod(shape) <= _FEW_ENTRIES), fine)


def _coarse(sizes: tuple[int, ...], least: tuple[int, ...]) -> tuple[int, ...]:
    return tuple(max(power_of_two(size), floor) for size, floor in zip(sizes, least, strict=True))


def _dense(X: np.ndarray, shape: tuple[int, ...], dtype: Any, center: np.ndarray | None) -> Rows:
    matrix = np.zeros(shape, dtype)
    np.subtract(X, 0 if center is None else center, out=matrix[: len(X), : X.shape[1]])
    return DenseRows(jax.device_put(matrix))


def _sparse(X: Any, n_rows: int, n_features: int, length: int, dtype: Any) -> Rows:
    rows = as_rows(X)
    assert isinstance(rows, SparseRows)
    return padded_rows(rows, n_rows, n_features, length, dtype)
