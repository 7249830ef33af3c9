"""How well a model's scores agree with the labels of a file."""

import warnings
from collections.abc import Mapping
from typing import Any

import numpy as np

from jaxopt_online.cli.terminal import counted
from jaxopt_online.io import DataWarning, Model
from jaxopt_online.io.labels import class_indices
from jaxopt_online.io.model import BINARY_LOSSES, winning_classes


def class_names(model: Model) -> tuple[str, ...] | None:
    """The classes in order, also for a classifier that was saved without names. None for regression."""
    if model.labels is not None:
        return model.labels
    if model.weights.ndim == 2:
        return tuple(map(str, range(model.weights.shape[1])))
    return ("-1", "1") if model.loss in BINARY_LOSSES else None


def measure(model: Model, scores: np.ndarray, y: np.ndarray) -> dict[str, float]:
    """`accuracy` or `rmse`; or nothing, if the labels only stand in for unknown ones."""
    if (names := class_names(model)) is None:
        if y.dtype.kind == "U":
            return _unscored("the labels are words, and the model predicts numbers")
        return {"rmse": float(np.hypot.reduce((scores - y) / np.sqrt(len(y)), dtype=np.float64, initial=0))}
    truth = class_indices(y, names)
    if (unknown := int(np.count_nonzero(truth < 0))) == len(y):
        return _unscored("none of the labels is one of the model's classes")
    if unknown:
        notice = f"counted as wrong: {counted(unknown, 'row')} with a label that the model does not know"
        warnings.warn(notice, DataWarning, stacklevel=1)
    return {"accuracy": float(np.mean(winning_classes(scores) == truth))}


def describe_score(figures: Mapping[str, Any], rows: int) -> str:
    if "accuracy" in figures:
        return f"accuracy {figures['accuracy']:.2%} on {counted(rows, 'row')}"
    if "rmse" in figures:
        return f"root mean squared error {figures['rmse']:.6g} on {counted(rows, 'row')}"
    return f"{counted(rows, 'row')}, not scored"


def _unscored(reason: str) -> dict[str, float]:
    warnings.warn(f"nothing was scored: {reason}", DataWarning, stacklevel=1)
    return {}
