"""What both forms offer."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, Protocol, TypeVar

import jax

from jaxopt_online.core.pytree import Pytree, static

Carry = TypeVar("Carry")

Term = Callable[[jax.Array, jax.Array], Any]
"""From the column and value of one non-zero to a pytree of summands."""

Change = Callable[[jax.Array, jax.Array, jax.Array], tuple[jax.Array, jax.Array]]
"""From an array, a column and the gradient there, to an index and the new contents of the array at it.

The index is one position, or a vector of them that is padded at its end with positions out of range.
"""


class CSR(Pytree):
    """Compressed rows that hold no zero and no column twice. Entries past the last row are padding.

    Indices are unsigned, which spares the CPU a sign test on every access.
    """

    starts: jax.Array
    columns: jax.Array
    values: jax.Array
    n_features: int = static()

    @property
    def shape(self) -> tuple[int, int]:
        return self.starts.shape[-1] - 1, self.n_features


class PeriodicEvent(NamedTuple):
    """Work between rounds that is too rare, or too large, to be part of one."""

    countdown: Callable[[Any], jax.Array]
    """The rounds that are left before it is due."""
    handle: Callable[[Any], Any]


class Form(Protocol):
    """`batch` is a vector of row numbers, and `coefficients` has a number or a vector for each of them."""

    def row_sums(self, csr: CSR, batch: jax.Array, term: Term) -> Any:
        """For each row of the batch, the sum of `term` over its non-zeros."""

    def accumulate(self, csr: CSR, batch: jax.Array, coefficients: jax.Array, array: jax.Array) -> jax.Array:
        """`array`, with the gradient `Σ coefficient·row` added to `array[:, -1]`."""

    def add_rows(self, csr: CSR, batch: jax.Array, coefficients: jax.Array, weights: jax.Array) -> jax.Array:
        """`weights + Σ coefficient·row`."""

    def rewrite(
        self, csr: CSR, batch: jax.Array, coefficients: jax.Array, array: jax.Array, change: Change
    ) -> jax.Array:
        """`array`, changed at every non-zero of the rows whose coefficient is not zero.

        Changes to one position may see each other or not, so a repeated one must have no further effect.
        """

    def matvec(self, csr: CSR, weights: jax.Array) -> jax.Array:
        """`X @ weights`."""

    def rmatvec(self, csr: CSR, coefficients: jax.Array) -> jax.Array:
        """`X.T @ coefficients`."""

    def column_squares(self, csr: CSR, coefficients: jax.Array) -> jax.Array:
        """The same with every entry squared, which on a CPU takes no copy of the entries."""

    def run_rounds(
        self,
        run_round: Callable[[Carry, jax.Array], tuple[Carry, Any]],
        carry: Carry,
        count: jax.Array | int,
        capacity: int,
        events: Sequence[PeriodicEvent],
    ) -> tuple[Carry, Any]:
        """Scan `run_round` over the rounds `0 … count - 1`. Its outputs are padded with zeros to `capacity`."""
