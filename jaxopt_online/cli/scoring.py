"""How well a model's scores agree with the labels of a file."""

import warnings
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
from scipy.sparse import csr_array

from jaxopt_online.catalog import identity, inverse_link
from jaxopt_online.fitting.advice import counted
from jaxopt_online.fitting.targets import Targets
from jaxopt_online.io import DataWarning, Model, stream_svmlight
from jaxopt_online.io.labels import class_indices
from jaxopt_online.io.model import class_names, means, winning_classes
from jaxopt_online.io.stream import Stream

_SCORES_AT_ONCE = 2**18


class Score:
    """Of one chunk of rows after another."""

    def __init__(self, model: Model) -> None:
        self._names, self._loss = class_names(model), model.loss
        self.rows = self._right = self._unknown = 0
        self._error = 0.0  # the root of the summed squares, which would themselves overflow sooner

    def add(self, scores: np.ndarray, y: np.ndarray) -> None:
        self.rows += len(y)
        if self._names is not None:
            truth = class_indices(y, self._names)
            self._unknown += int(np.count_nonzero(truth < 0))
            self._right += int(np.count_nonzero(winning_classes(scores) == truth))
        elif y.dtype.kind == "U":
            self._unknown += len(y)
        else:
            self._error = float(np.hypot.reduce(means(self._loss, scores) - y, dtype=np.float64, initial=self._error))

    def figures(self) -> dict[str, float]:
        """`accuracy` or `rmse`; or nothing, if the labels only stand in for unknown ones."""
        if self._names is None:
            if self._unknown:
                return _unscored("the labels are words, and the model predicts numbers")
            return {"rmse": self._error / self.rows**0.5}
        if self._unknown == self.rows:
            return _unscored("none of the labels is one of the model's classes")
        if self._unknown:
            notice = f"counted as wrong: {counted(self._unknown, 'row')} with a label that the model does not know"
            warnings.warn(notice, DataWarning, stacklevel=1)
        return {"accuracy": self._right / self.rows}


def score_rows(model: Model, scores: np.ndarray, y: np.ndarray) -> dict[str, float]:
    (score := Score(model)).add(scores, y)
    return score.figures()


def held_out_score(targets: Targets, rows: np.ndarray, margins: np.ndarray) -> float:
    """The accuracy, or the root mean squared error. `margins` has a column for each margin of those rows."""
    scores, truth = margins[:, 0] if margins.shape[1] == 1 else margins, targets.values[rows]
    if targets.classes is not None:
        return float(np.mean(winning_classes(scores) == truth))
    with np.errstate(over="ignore"):
        return float(np.sqrt(np.mean(np.square((inverse_link(targets.loss) or identity)(scores) - truth))))


def open_rows(model: Model, sources: list[str]) -> Stream:
    """As the model's training data was read, and as soon as they arrive."""
    dtype = np.result_type(model.weights.dtype, np.float32)
    return stream_svmlight(sources, layout=model.layout, dtype=dtype, chunk_rows=None)


def scored_chunks(model: Model, stream: Stream, score: Score) -> Iterator[tuple[csr_array, np.ndarray]]:
    """Rows with their scores, few enough at a time for a model of many classes."""
    at_once = max(_SCORES_AT_ONCE // model.intercept.size, 1)
    for X, y in stream:
        for first in range(0, len(y), at_once):
            rows = X if len(y) <= at_once else X[first : first + at_once]
            try:
                scores = model.decision_function(rows)
            except ValueError as error:
                raise ValueError(f"in the rows from row {score.rows + 1:,} on, {error}") from None
            score.add(scores, y[first : first + at_once])
            yield rows, scores


def describe_score(figures: Mapping[str, Any], rows: int) -> str:
    if "accuracy" in figures:
        return f"accuracy {figures['accuracy']:.2%} on {counted(rows, 'row')}"
    if "rmse" in figures:
        return f"root mean squared error {figures['rmse']:.6g} on {counted(rows, 'row')}"
    return f"{counted(rows, 'row')}, not scored"


def _unscored(reason: str) -> dict[str, float]:
    warnings.warn(f"nothing was scored: {reason}", DataWarning, stacklevel=1)
    return {}
