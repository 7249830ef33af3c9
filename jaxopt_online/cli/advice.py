"""Warnings about a model that may be worse than its user thinks."""

import warnings

from jaxopt_online.cli.run import Fit, Run
from jaxopt_online.cli.sweep import Sweep
from jaxopt_online.cli.terminal import counted

_STILL_FALLING = 1e-3
"""A loss that falls by this share from one strength to the next has not levelled off."""


def warn_of_poor_outcome(outcome: Run, *, tol: float | None, l1: float) -> None:
    # Running out of passes is how online training normally ends, unless a tolerance was asked for.
    was_to_converge = not outcome.is_online if tol is None else tol > 0
    if was_to_converge and outcome.status != "converged":
        notice = f"the gap is {outcome.gap:.3g} after {counted(outcome.steps, outcome.unit)}, above --tol"
        warnings.warn(f"{notice}. {outcome.advice}", stacklevel=1)
    warn_of_no_weights(outcome.nonzeros, l1)


def warn_of_no_weights(nonzeros: int, l1: float) -> None:
    if l1 and not nonzeros:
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
