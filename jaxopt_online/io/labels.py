"""Between the labels of a file and the classes of a model. `+1`, `1` and `1.0` are one class."""

from collections.abc import Collection, Sequence

import numpy as np

from jaxopt_online.io.errors import IdsWarning, warn_of_data
from jaxopt_online.io.scanner import NUMBER

ALWAYS_CLASSES = 10
"""Up to this many distinct labels are classes, whatever they look like."""
MOST_CLASSES = 100
"""More than this are classes only if they recur, and if they are numbers, only if the user says so."""


def look_like_ids(n_distinct: int, n_rows: int) -> bool:
    """Whether so few labels recur that no classifier could be learnt from them."""
    return n_distinct > ALWAYS_CLASSES and n_distinct >= n_rows * (0.5 if n_distinct > MOST_CLASSES else 0.9)


def ids_notice(n_distinct: int, n_rows: int) -> str:
    return (
        f"the labels look like ids, with {n_distinct:,} different ones in {n_rows:,} rows; "
        "each row must start with its class"
    )


def warn_of_ids(name: str, n_distinct: int, n_rows: int) -> None:
    if look_like_ids(n_distinct, n_rows):
        warn_of_data(f"{name}: {ids_notice(n_distinct, n_rows)}", IdsWarning)


def class_values(names: Collection[str]) -> np.ndarray:
    """The classes as the reader gives them in `y`: float64 if all are numbers, else str."""
    if all(name.isascii() and NUMBER.fullmatch(name.encode()) for name in names):
        return np.array([float(name) for name in names])
    return np.array(list(names))


def are_words(classes: Collection[str] | None) -> bool:
    return classes is not None and class_values(classes).dtype.kind == "U"


def spell(label: object) -> str:
    """A name for a label whose spelling in a file is not known."""
    return str(label).removesuffix(".0") if isinstance(label, float | np.floating) else str(label)


def class_indices(y: np.ndarray, names: Sequence[str]) -> np.ndarray:
    """The place in `names` of each label, as int32; -1 for a label that is not among them."""
    classes = class_values(names)
    if (classes.dtype.kind == "U") != (y.dtype.kind == "U"):
        return np.full(len(y), -1, np.int32)
    order = classes.argsort()
    nearest = order.take(classes[order].searchsorted(y), mode="clip")
    return np.where(classes[nearest] == y, nearest, -1).astype(np.int32)
