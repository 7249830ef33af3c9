"""Visit non-zeros strictly one after another, where each changes what its column owns and then what its row owns."""

from collections.abc import Callable

import jax

from jaxopt_online.sparse import cpu_form
from jaxopt_online.sparse.forms import in_best_form
from jaxopt_online.sparse.interface import CSR, Form
from jaxopt_online.sparse.loops import count_up, read, read_run
from jaxopt_online.sparse.native import natively
from jaxopt_online.sparse.table import Entry, Table

Update = Callable[[Entry, Entry, jax.Array], Entry]
"""From the entries of a column and a row, and the value where they cross, to a new entry."""


def sweep(
    csr: CSR, batch: jax.Array, owners: jax.Array, tables: tuple[Table, Table], of_column: Update, of_row: Update
) -> tuple[Table, Table]:
    """The tables of the columns and of the rows, after the rows of `batch`, whose entries are at `owners`."""

    def visit(both: tuple[Table, Entry], nonzeros: cpu_form.NonZeros) -> tuple[Table, Entry]:
        (columns, row), [(column, value)] = both, nonzeros
        columns = columns.with_entry(column, of_column(columns.at(column), row, value))
        # Read back: whatever was read before a write and is used after it makes XLA copy the whole table.
        return columns, of_row(columns.at(column), row, value)

    def visit_row(place: jax.Array, tables: tuple[Table, Table]) -> tuple[Table, Table]:
        (columns, rows), owner = tables, read(owners, place)
        start, stop = read_run(csr.starts, read(batch, place), 2)
        columns, row = cpu_form.fold(csr, start, stop, visit, (columns, rows.at(owner)), unroll=1)
        return columns, rows.with_entry(owner, row)

    def visit_all(tables: tuple[Table, Table]) -> tuple[Table, Table]:
        return count_up(batch.size, visit_row, tables)

    def in_form(form: Form) -> tuple[Table, Table]:
        return natively(visit_all, tables) if form is cpu_form else visit_all(tables)

    return in_best_form(in_form)
