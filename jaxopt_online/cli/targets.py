"""What a file's labels ask for: two classes, more, or quantities."""

from typing import NamedTuple

import numpy as np

from jaxopt_online.catalog import BINARY_LOSSES, REGRESSION_LOSSES
from jaxopt_online.core.processes import ProcessGroup
from jaxopt_online.io.census import Census, loss_for
from jaxopt_online.io.labels import encode_labels, spell

_MOST_SENT = 2**16
"""Of one process's distinct labels. Quantities may have as many as there are rows."""


class Targets(NamedTuple):
    loss: str
    values: np.ndarray
    classes: tuple[str, ...] | None


def take_census(y: np.ndarray, group: ProcessGroup) -> Census:
    distinct = np.unique(y)
    if group.size == 1:
        return Census(distinct, len(y), True)
    labels, counts, rows = zip(*group.gather([distinct[:_MOST_SENT].tolist(), len(distinct), len(y)]), strict=True)
    return Census(np.unique(np.concatenate(labels)), sum(rows), max(counts) <= _MOST_SENT)


def choose_targets(y: np.ndarray, census: Census, names: tuple[str, ...] | None, loss: str | None) -> Targets:
    """The loss, unless it is given, and the labels as it takes them. `names` are the layout's labels."""
    if loss in (None, "logistic"):
        loss = loss_for(census, may_regress=loss is None)
    if loss not in REGRESSION_LOSSES:
        names = names or tuple(map(spell, census.distinct))
        return Targets(loss, *encode_labels(y, names, signed=loss in BINARY_LOSSES))
    if y.dtype.kind == "U":
        raise ValueError(f"the {loss} loss needs numbers for labels, not words such as {str(y[0])!r}")
    return Targets(loss, y, None)
