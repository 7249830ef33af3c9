"""The layout of rows, and the few primitives on it. Only this package knows how XLA likes its loops.

Each primitive comes in two forms with one signature: `cpu_form`, scalar loops that compile to one native
kernel, and `array_form`, gathers and scatters for accelerators. `in_best_form` chooses by platform.
"""

from jaxopt_online.sparse.convert import as_rows
from jaxopt_online.sparse.forms import force_form, in_best_form
from jaxopt_online.sparse.interface import Form, PeriodicEvent
from jaxopt_online.sparse.rows import DenseRows, Matrix, Rows, SparseRows
from jaxopt_online.sparse.table import Table

__all__ = [
    "DenseRows",
    "Form",
    "Matrix",
    "PeriodicEvent",
    "Rows",
    "SparseRows",
    "Table",
    "as_rows",
    "force_form",
    "in_best_form",
]
