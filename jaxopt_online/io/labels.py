"""Between the labels of a file and the classes of a model. `+1`, `1` and `1.0` are one class."""

from collections.abc import Collection, Sequence

import numpy as np

from jaxopt_online.io.numerals import NUMBER


def class_values(names: Collection[str]) -> np.ndarray:
    """The classes as the reader gives them in `y`: float64 if all are numbers, else str."""
    if all(name.isascii() and NUMBER.fullmatch(name.encode()) for name in names):
        return np.array([float(name) for name in names])
    return np.array(list(names))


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


def encode_labels(
    y: np.ndarray, names: Sequence[str] | None = None, *, signed: bool
) -> tuple[np.ndarray, tuple[str, ...]]:
    """Targets for a classifier, and the class names in class order.

    Args:
        y: Labels as the reader gives them.
        names: The classes in order, such as `layout.labels`. By default the distinct labels, sorted.
        signed: True for -1.0 and +1.0, which takes two classes; False for 0 … k−1.
    """
    names = tuple(map(spell, np.unique(y)) if names is None else names)
    shown = ", ".join(map(repr, names[:5])) + (", ..." if len(names) > 5 else "")
    if len(names) < 2:
        raise ValueError(f"the labels hold only one class ({shown}); a classifier needs at least two")
    if signed and len(names) > 2:
        raise ValueError(
            f"the labels hold {len(names):,} classes ({shown}), but this loss takes two; "
            "use the multinomial loss for classes, or the squared or Huber loss for quantities"
        )
    indices = class_indices(y, names)
    if (unknown := np.flatnonzero(indices < 0)).size:
        raise ValueError(f"y[{unknown[0]}] is {spell(y[unknown[0]])!r}, not one of the classes {shown}")
    return 2.0 * indices - 1.0 if signed else indices, names
