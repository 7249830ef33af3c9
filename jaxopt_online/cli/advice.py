"""Warnings about a model that may be worse than its user thinks."""

import warnings

import numpy as np
from scipy.sparse import csr_array

from jaxopt_online.cli.run import Run
from jaxopt_online.cli.terminal import counted
from jaxopt_online.io import DataWarning
from jaxopt_online.io.scaling import row_ranges

_LOPSIDED = 1000
"""A feature this many times the typical one sets the step size alone, and the others hardly learn."""


def warn_of_uneven_features(X: csr_array, first_index: int) -> None:
    peaks = np.zeros(X.shape[1], X.dtype)
    for start, stop in row_ranges(X.indptr):
        entries = slice(X.indptr[start], X.indptr[stop])
        np.maximum.at(peaks, X.indices[entries], np.abs(X.data[entries]))
    if not peaks.any():
        return
    largest, typical = peaks.argmax(), np.quantile(peaks[peaks > 0], 0.5, method="lower")
    if peaks[largest] / _LOPSIDED > typical:
        notice = (
            f"feature {largest + first_index} reaches {peaks[largest]:.3g}, and a typical one only "
            f"{typical:.3g}; scale the features to one size, or the small ones may hardly be learnt"
        )
        warnings.warn(notice, DataWarning, stacklevel=1)


def warn_of_poor_outcome(outcome: Run, *, tol: float | None, l1: float) -> None:
    # Running out of passes is how online training normally ends, unless a tolerance was asked for.
    if tol and outcome.status != "converged":
        notice = f"the gap is {outcome.gap:.3g} after {counted(outcome.passes, 'pass')}, above --tol"
        warnings.warn(f"{notice}. {outcome.advice}", stacklevel=1)
    if l1 and not outcome.nonzeros:
        notice = "every weight is zero, so all rows get one prediction; try a smaller --l1"
        warnings.warn(notice, stacklevel=1)
