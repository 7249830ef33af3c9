"""Some entries of a matrix, whose other entries are unknown and not zero."""

from typing import Any

import jax
import numpy as np
import scipy.sparse

from jaxopt_online.core import checks
from jaxopt_online.core.pytree import Pytree, static
from jaxopt_online.sparse import bcoo
from jaxopt_online.sparse.convert import working_type
from jaxopt_online.sparse.interface import CSR
from jaxopt_online.sparse.rows import SparseRows


class ObservedEntries(Pytree):
    """In the order of the rows, and then of the columns."""

    starts: jax.Array
    rows: jax.Array
    columns: jax.Array
    values: jax.Array
    shape: tuple[int, int] = static()

    def with_values(self, values: jax.Array) -> SparseRows:
        """The matrix that has `values` at these positions, and zeros elsewhere."""
        return SparseRows(CSR(self.starts, self.columns, values, self.shape[1]))


def as_entries(name: str, matrix: Any) -> ObservedEntries:
    """A checked copy of what a sparse matrix stores, or of what is not NaN in a dense one."""
    if isinstance(matrix, ObservedEntries):
        return matrix
    if checks.is_traced(matrix):
        raise ValueError(f"{name} fixes shapes, so it cannot be traced: build the problem outside jit, and pass it in")
    if not scipy.sparse.issparse(matrix) and not bcoo.is_jax_sparse(matrix):
        matrix = checks.real_array(name, matrix)
    if len(matrix.shape) != 2 or max(matrix.shape) >= 2**31:
        raise ValueError(f"{name} must be a matrix of fewer than 2**31 rows and columns, not of shape {matrix.shape}")
    height, width = map(int, matrix.shape)
    rows, columns, values = _coordinates(matrix)
    if not len(values):
        raise ValueError(f"{name} must hold at least one entry")
    order = np.argsort(rows.astype(np.int64) * width + columns, kind="stable")
    rows, columns, values = rows[order], columns[order], checks.real_array(name, values)[order]
    with np.errstate(over="ignore"):
        values = values.astype(working_type(values.dtype))
    is_repeated = (np.diff(rows) == 0) & (np.diff(columns) == 0)
    for is_bad, fault in ((~np.isfinite(values), f"is not finite in {values.dtype}"), (is_repeated, "is stored twice")):
        if is_bad.any():
            raise ValueError(f"{name}[{rows[is_bad.argmax()]}, {columns[is_bad.argmax()]}] {fault}")
    indices = (rows.searchsorted(np.arange(height + 1)), rows, columns)
    starts, rows_, columns_ = (checks.device_copy(each.astype(np.uint32)) for each in indices)
    return ObservedEntries(starts, rows_, columns_, checks.device_copy(values), (height, width))


def _coordinates(matrix: Any) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    if isinstance(matrix, np.ndarray):
        rows, columns = np.nonzero(~np.isnan(matrix))
        return rows, columns, matrix[rows, columns]
    if scipy.sparse.issparse(matrix):
        stored = matrix.tocoo()
        return stored.row, stored.col, stored.data
    return bcoo.stored_entries(matrix)
