"""The loss that labels ask for, where none is given."""

import warnings
from typing import NamedTuple

import numpy as np

from jaxopt_online.io.errors import DataWarning

FEW = 10
"""Up to this many distinct numbers are classes, whatever they look like."""
MANY = 100
"""More whole numbers than this are classes only if the user says so."""


class Census(NamedTuple):
    """Of the labels of all processes, or of a stream's first rows."""

    distinct: np.ndarray
    rows: int
    is_complete: bool


def loss_for(census: Census, *, may_regress: bool) -> str:
    distinct, rows, is_complete = census
    if len(distinct) <= 2:
        return "logistic"
    if len(distinct) <= FEW or distinct.dtype.kind == "U":
        return "multinomial"

    found = f"the labels take {'' if is_complete else 'at least '}{len(distinct):,} values in {rows:,} rows"
    has_fractions = bool((distinct % 1).any())
    if has_fractions and may_regress:
        notice = f"{found}, some fractional, so this is regression; --loss multinomial takes them for classes"
        warnings.warn(notice, DataWarning, stacklevel=1)
        return "squared"
    if has_fractions or len(distinct) > min(MANY, rows / 2):
        raise ValueError(f"{found}; pass --loss squared if they are quantities, or --loss multinomial if classes")
    if may_regress:
        notice = f"{found}, and each is taken for a class; pass --loss squared if they are quantities"
        warnings.warn(notice, DataWarning, stacklevel=1)
    return "multinomial"
