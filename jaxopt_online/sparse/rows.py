"""A data matrix, sparse or dense, behind one set of operations."""

import abc
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxopt_online.core.numerics import matmul, rounding_allowance, transposed_matmul
from jaxopt_online.core.platforms import is_on_accelerator
from jaxopt_online.core.pytree import Pytree
from jaxopt_online.core.trees import per_row
from jaxopt_online.sparse import array_form, rearranging
from jaxopt_online.sparse.forms import in_best_form
from jaxopt_online.sparse.interface import CSR, Form
from jaxopt_online.sparse.loops import RowBlocks, read, read_run, take, zeros_for


class Matrix(Pytree, abc.ABC):
    """Weights have shape `(d,)` or `(d, k)`, and coefficients `(rows,)` or `(rows, k)` to match."""

    @property
    @abc.abstractmethod
    def shape(self) -> tuple[int, int]: ...

    @property
    @abc.abstractmethod
    def values(self) -> jax.Array:
        """Every non-zero, perhaps among zeros."""

    @property
    def dtype(self) -> Any:
        return self.values.dtype

    @abc.abstractmethod
    def matvec(self, weights: jax.Array) -> jax.Array:
        """`X @ weights`."""

    @abc.abstractmethod
    def rmatvec(self, coefficients: jax.Array) -> jax.Array:
        """`X.T @ coefficients`."""

    def squared_norms(self) -> jax.Array:
        """Of every row."""
        return self.squared().matvec(jnp.ones(self.shape[1], self.dtype))

    @abc.abstractmethod
    def squared(self) -> "Matrix":
        """Entry by entry."""

    def column_squares(self, coefficients: jax.Array) -> jax.Array:
        """`rmatvec`, with every entry squared."""
        return self.squared().rmatvec(coefficients)

    def for_products(self, *, with_gram: bool) -> "Matrix":
        """The same matrix, in the layout that is best for many products and nothing else."""
        return self


class Rows(Matrix):
    """A matrix on one device, whose rows can be visited a few at a time."""

    @abc.abstractmethod
    def products(self, form: Form, batch: jax.Array, weights: jax.Array) -> tuple[jax.Array, jax.Array]:
        """`X[batch] @ weights`, and the squared norm of each of those rows."""

    @abc.abstractmethod
    def dots(self, form: Form, batch: jax.Array, weights: jax.Array) -> jax.Array:
        """`X[batch] @ weights`."""

    @abc.abstractmethod
    def added(self, form: Form, batch: jax.Array, coefficients: jax.Array, weights: jax.Array) -> jax.Array:
        """`weights + X[batch].T @ coefficients`. In a loop over sparse rows, it costs only their non-zeros."""

    @abc.abstractmethod
    def sum_along(self, form: Form, row: jax.Array, term: Callable[..., Any], *arrays: Any) -> Any:
        """`Σ_j term(X[row, j], *(array[j] for array in arrays))`, for a `term` that is zero where `X` is."""

    @abc.abstractmethod
    def length(self, row: jax.Array) -> jax.Array | int:
        """The number of entries that are stored for a row."""

    @abc.abstractmethod
    def squared(self) -> "Rows": ...

    @abc.abstractmethod
    def transposed(self) -> "Rows":
        """A copy whose rows are the columns."""

    @abc.abstractmethod
    def gram(self, coefficients: jax.Array, means: jax.Array | None = None) -> jax.Array:
        """`X.T @ diag(coefficients) @ X`; or that of the columns less their `means` under those coefficients."""

    def combination(self, form: Form, batch: jax.Array, coefficients: jax.Array) -> jax.Array:
        """`X[batch].T @ coefficients`."""
        return self.added(form, batch, coefficients, jnp.zeros((self.shape[1], *coefficients.shape[1:]), self.dtype))

    def __matmul__(self, weights: Any) -> jax.Array:
        if np.shape(weights)[:1] != self.shape[1:]:
            raise ValueError(f"a matrix of shape {self.shape} cannot multiply weights of shape {np.shape(weights)}")
        return self.matvec(jnp.asarray(weights, self.dtype))

    def take(self, form: Form, batch: jax.Array) -> jax.Array:
        """`X[batch]`, dense."""
        return self.combination(form, batch, jnp.eye(batch.size, dtype=self.dtype)).T


class SparseRows(Rows):
    csr: CSR

    def __repr__(self) -> str:
        return (
            f"SparseRows(shape={self.shape}, dtype={self.dtype})" if hasattr(self.values, "dtype") else "SparseRows()"
        )

    @property
    def shape(self) -> tuple[int, int]:
        return self.csr.shape

    @property
    def values(self) -> jax.Array:
        return self.csr.values

    def matvec(self, weights: jax.Array) -> jax.Array:
        return _matvec(self.csr, weights)

    def rmatvec(self, coefficients: jax.Array) -> jax.Array:
        return in_best_form(lambda form: form.rmatvec(self.csr, coefficients))

    def column_squares(self, coefficients: jax.Array) -> jax.Array:
        return in_best_form(lambda form: form.column_squares(self.csr, coefficients))

    def products(self, form: Form, batch: jax.Array, weights: jax.Array) -> tuple[jax.Array, jax.Array]:
        return form.row_sums(self.csr, batch, lambda column, value: (value * read(weights, column), value * value))

    def dots(self, form: Form, batch: jax.Array, weights: jax.Array) -> jax.Array:
        return form.row_sums(self.csr, batch, lambda column, value: value * read(weights, column))

    def added(self, form: Form, batch: jax.Array, coefficients: jax.Array, weights: jax.Array) -> jax.Array:
        return form.add_rows(self.csr, batch, coefficients, weights)

    def squared_norms(self) -> jax.Array:
        every_row = jnp.arange(self.shape[0], dtype=jnp.uint32)
        return in_best_form(lambda form: form.row_sums(self.csr, every_row, lambda _, value: value * value))

    def sum_along(self, form: Form, row: jax.Array, term: Callable[..., Any], *arrays: Any) -> Any:
        def at_column(column: jax.Array, value: jax.Array) -> Any:
            return term(value, *jax.tree.map(lambda array: read(array, column), arrays))

        return jax.tree.map(lambda total: total[0], form.row_sums(self.csr, row[None], at_column))

    def length(self, row: jax.Array) -> jax.Array:
        start, stop = read_run(self.csr.starts, row, 2)
        return stop - start

    def squared(self) -> Rows:
        return self.replace(csr=self.csr.replace(values=jnp.square(self.values)))

    def transposed(self) -> Rows:
        return SparseRows(rearranging.transposed(self.csr))

    def gram(self, coefficients: jax.Array, means: jax.Array | None = None) -> jax.Array:
        gram = rearranging.gram(self.csr, coefficients)
        if means is None:
            return gram
        return gram + jnp.diag(rounding_allowance(jnp.diag(gram))) - coefficients.sum() * jnp.outer(means, means)

    def for_products(self, *, with_gram: bool) -> Matrix:
        if not is_on_accelerator():
            return self
        csr = self.csr
        return DenseRows(array_form.dense(csr)) if with_gram else _Coordinates(csr, array_form.entry_rows(csr))


class _Coordinates(SparseRows):
    """With the row of each non-zero, which an accelerator would otherwise find anew for each product."""

    rows: jax.Array

    def matvec(self, weights: jax.Array) -> jax.Array:
        return array_form.matvec_of_entries(self.csr, self.rows, weights)

    def rmatvec(self, coefficients: jax.Array) -> jax.Array:
        return array_form.rmatvec_of_entries(self.csr, self.rows, coefficients)

    def column_squares(self, coefficients: jax.Array) -> jax.Array:
        return self.squared().rmatvec(coefficients)


@jax.custom_jvp
def _matvec(csr: CSR, weights: jax.Array) -> jax.Array:
    return in_best_form(lambda form: form.matvec(csr, weights))


@_matvec.defjvp
def _matvec_jvp(primals: tuple[CSR, jax.Array], tangents: tuple[CSR, jax.Array]) -> tuple[jax.Array, jax.Array]:
    # Reverse mode cannot go through loops of unknown length, and the array form has none.
    return jax.jvp(array_form.matvec, primals, tangents)


class DenseRows(Rows):
    matrix: jax.Array

    @property
    def shape(self) -> tuple[int, int]:
        return self.matrix.shape[-2], self.matrix.shape[-1]

    @property
    def values(self) -> jax.Array:
        return self.matrix

    def matvec(self, weights: jax.Array) -> jax.Array:
        if len(self.matrix) == 1:  # A matrix product would keep a round from being one native function.
            return jnp.sum(per_row(self.matrix[0], weights) * weights, axis=0, keepdims=True)
        return matmul(self.matrix, weights)

    def rmatvec(self, coefficients: jax.Array) -> jax.Array:
        if len(self.matrix) == 1:
            return jnp.expand_dims(self.matrix[0], range(1, coefficients.ndim)) * coefficients
        return transposed_matmul(self.matrix, coefficients)

    def products(self, form: Form, batch: jax.Array, weights: jax.Array) -> tuple[jax.Array, jax.Array]:
        taken = self.take(form, batch)
        return DenseRows(taken).matvec(weights), jnp.square(taken).sum(axis=1)

    def dots(self, form: Form, batch: jax.Array, weights: jax.Array) -> jax.Array:
        return DenseRows(self.take(form, batch)).matvec(weights)

    def added(self, form: Form, batch: jax.Array, coefficients: jax.Array, weights: jax.Array) -> jax.Array:
        return weights + DenseRows(self.take(form, batch)).rmatvec(coefficients)

    def squared_norms(self) -> jax.Array:
        return jnp.square(self.matrix).sum(axis=1)

    def sum_along(self, form: Form, row: jax.Array, term: Callable[..., Any], *arrays: Any) -> Any:
        return jax.tree.map(lambda terms: terms.sum(axis=0), jax.vmap(term)(read(self.matrix, row), *arrays))

    def length(self, row: jax.Array) -> int:
        return self.shape[1]

    def squared(self) -> Rows:
        return DenseRows(jnp.square(self.matrix))

    def column_squares(self, coefficients: jax.Array, centre: jax.Array | int = 0) -> jax.Array:
        """Of the rows less `centre`. It goes by blocks, since a second matrix takes ten passes just to allocate."""
        centre = jnp.atleast_2d(jnp.asarray(centre, self.dtype))
        return self._sum_over_blocks(lambda rows, own: transposed_matmul(jnp.square(rows - centre), own), coefficients)

    def transposed(self) -> Rows:
        return DenseRows(self.matrix.T)

    def gram(self, coefficients: jax.Array, means: jax.Array | None = None) -> jax.Array:
        if means is None:
            return self.rmatvec(coefficients[:, None] * self.matrix)

        def of_block(rows: jax.Array, own: jax.Array) -> jax.Array:
            return transposed_matmul(centred := rows - means[None], own[:, None] * centred)

        # A constant column is left with nothing but the rounding of its mean, which must not pass for its scale.
        allowance = rounding_allowance(coefficients.sum() * jnp.square(means))
        return self._sum_over_blocks(of_block, coefficients) + jnp.diag(allowance)

    def take(self, form: Form, batch: jax.Array) -> jax.Array:
        return take(self.matrix, batch)

    def _sum_over_blocks(self, term: Callable[[jax.Array, jax.Array], jax.Array], coefficients: jax.Array) -> jax.Array:
        """`term` takes some rows and their coefficients."""
        blocks = RowBlocks.of(*self.shape)

        def of_block(block: Any) -> jax.Array:
            own = blocks.read(coefficients, block)
            return term(blocks.read(self.matrix, block), own * per_row(blocks.is_own(block), own))

        zeros = zeros_for(jax.eval_shape(of_block, 0))
        return lax.fori_loop(0, blocks.count, lambda block, total: total + of_block(block), zeros)  # type: ignore[no-any-return]
