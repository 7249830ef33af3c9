"""What a file's labels ask for: two classes, more, or quantities."""

import warnings
from typing import NamedTuple

import numpy as np

from jaxopt_online.core.processes import Team
from jaxopt_online.io import DataWarning
from jaxopt_online.io.labels import encode_labels, spell
from jaxopt_online.io.model import BINARY_LOSSES, REGRESSION_LOSSES

_FEW = 10
"""Up to this many distinct numbers are classes, whatever they look like."""
_MANY = 100
"""More whole numbers than this are classes only if the user says so."""
_MOST_SENT = 2**16
"""Of one process's distinct labels. Quantities may have as many as there are rows."""


class Targets(NamedTuple):
    loss: str
    values: np.ndarray
    classes: tuple[str, ...] | None


class Census(NamedTuple):
    """Of the labels of all processes."""

    distinct: np.ndarray
    rows: int
    is_complete: bool


def take_census(y: np.ndarray, team: Team) -> Census:
    distinct = np.unique(y)
    if team.size == 1:
        return Census(distinct, len(y), True)
    labels, counts, rows = zip(*team.gather([distinct[:_MOST_SENT].tolist(), len(distinct), len(y)]), strict=True)
    return Census(np.unique(np.concatenate(labels)), sum(rows), max(counts) <= _MOST_SENT)


def choose_targets(y: np.ndarray, census: Census, names: tuple[str, ...] | None, loss: str | None) -> Targets:
    """The loss, unless it is given, and the labels as it takes them. `names` are the layout's labels."""
    if loss in (None, "logistic"):
        loss = _loss_for(census, may_regress=loss is None)
    if loss not in REGRESSION_LOSSES:
        names = names or tuple(map(spell, census.distinct))
        return Targets(loss, *encode_labels(y, names, signed=loss in BINARY_LOSSES))
    if y.dtype.kind == "U":
        raise ValueError(f"the {loss} loss needs numbers for labels, not words such as {str(y[0])!r}")
    return Targets(loss, y, None)


def _loss_for(census: Census, *, may_regress: bool) -> str:
    distinct, rows, is_complete = census
    if len(distinct) <= 2:
        return "logistic"
    if len(distinct) <= _FEW or distinct.dtype.kind == "U":
        return "multinomial"

    found = f"the labels take {'' if is_complete else 'at least '}{len(distinct):,} values in {rows:,} rows"
    has_fractions = bool((distinct % 1).any())
    if has_fractions and may_regress:
        notice = f"{found}, some fractional, so this is regression; --loss multinomial takes them for classes"
        warnings.warn(notice, DataWarning, stacklevel=1)
        return "squared"
    if has_fractions or len(distinct) > min(_MANY, rows / 2):
        raise ValueError(f"{found}; pass --loss squared if they are quantities, or --loss multinomial if classes")
    if may_regress:
        notice = f"{found}, and each is taken for a class; pass --loss squared if they are quantities"
        warnings.warn(notice, DataWarning, stacklevel=1)
    return "multinomial"
