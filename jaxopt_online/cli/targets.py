"""What a file's labels ask for: two classes, more, or quantities."""

import warnings
from typing import NamedTuple

import numpy as np

from jaxopt_online.io import DataWarning
from jaxopt_online.io.labels import encode_labels
from jaxopt_online.io.model import BINARY_LOSSES, REGRESSION_LOSSES

_FEW = 10
"""Up to this many distinct numbers are classes, whatever they look like."""
_MANY = 100
"""More whole numbers than this are classes only if the user says so."""


class Targets(NamedTuple):
    loss: str
    values: np.ndarray
    classes: tuple[str, ...] | None


def choose_targets(y: np.ndarray, names: tuple[str, ...] | None, loss: str | None) -> Targets:
    """The loss, unless it is given, and the labels as it takes them. `names` are the layout's labels."""
    if loss in (None, "logistic"):
        loss = _loss_for(y, may_regress=loss is None)
    if loss not in REGRESSION_LOSSES:
        return Targets(loss, *encode_labels(y, names, signed=loss in BINARY_LOSSES))
    if y.dtype.kind == "U":
        raise ValueError(f"the {loss} loss needs numbers for labels, not words such as {str(y[0])!r}")
    return Targets(loss, y, None)


def _loss_for(y: np.ndarray, *, may_regress: bool) -> str:
    distinct = np.unique(y)
    if len(distinct) <= 2:
        return "logistic"
    if len(distinct) <= _FEW or y.dtype.kind == "U":
        return "multinomial"

    found = f"the labels take {len(distinct):,} values in {len(y):,} rows"
    has_fractions = bool((distinct % 1).any())
    if has_fractions and may_regress:
        notice = f"{found}, some fractional, so this is regression; --loss multinomial takes them for classes"
        warnings.warn(notice, DataWarning, stacklevel=1)
        return "squared"
    if has_fractions or len(distinct) > min(_MANY, len(y) / 2):
        raise ValueError(f"{found}; pass --loss squared if they are quantities, or --loss multinomial if classes")
    if may_regress:
        notice = f"{found}, and each is taken for a class; pass --loss squared if they are quantities"
        warnings.warn(notice, DataWarning, stacklevel=1)
    return "multinomial"
