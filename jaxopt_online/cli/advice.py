"""Warnings about a model that may be worse than its user thinks."""

import warnings

import numpy as np
from scipy.sparse import csr_array

from jaxopt_online.cli.run import Fit, Run
from jaxopt_online.cli.sweep import Sweep
from jaxopt_online.cli.terminal import counted
from jaxopt_online.io import DataWarning
from jaxopt_online.io.scaling import row_ranges

_LOPSIDED = 1000
"""A feature this many times the typical one sets the step size alone, and the others hardly learn."""
_STILL_FALLING = 1e-3
"""A loss that falls by this share from one strength to the next has not levelled off."""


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
    was_to_converge = not outcome.is_online if tol is None else tol > 0
    if was_to_converge and outcome.status != "converged":
        notice = f"the gap is {outcome.gap:.3g} after {counted(outcome.steps, outcome.unit)}, above --tol"
        warnings.warn(f"{notice}. {outcome.advice}", stacklevel=1)
    if l1 and not outcome.nonzeros:
        notice = "every weight is zero, so all rows get one prediction; try a smaller --l1"
        warnings.warn(notice, stacklevel=1)


def warn_of_poor_sweep(sweep: Sweep, fit: Fit) -> None:
    if sweep.unconverged:
        notice = f"{sweep.unconverged} of the {sweep.loss.by_fold.size} fits on folds ended above --tol"
        warnings.warn(f"{notice}, so their scores are approximate; try more --passes", stacklevel=1)
    if fit.status != "converged":
        warnings.warn(f"the gap of the saved model is {fit.gap:.3g}, above --tol. {fit.advice}", stacklevel=1)
    if not fit.nonzeros:
        notice = "no strength did better on held-out rows than no weights at all, so all rows get one prediction"
        warnings.warn(notice, stacklevel=1)
    elif sweep.chosen == len(sweep.strengths) - 1 and sweep.loss.mean[-1] < (1 - _STILL_FALLING) * sweep.loss.mean[-2]:
        ratio = sweep.strengths[-1] / sweep.strengths[0]
        notice = f"the held-out loss is still falling at the weakest strength; try a --ratio below {ratio:.3g}"
        warnings.warn(notice, stacklevel=1)
