"""Checked training data, and models of it, in NumPy."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from scipy.sparse import issparse

from jaxopt_online.losses import Loss
from jaxopt_online.penalties import Zero
from jaxopt_online.problems import LinearModel, LinearProblem
from jaxopt_online.sparse.padding import padded_vector
from jaxopt_online.sparse.rows import Rows


class Examples(NamedTuple):
    X: Any
    y: np.ndarray
    """In the user's labels."""
    weights: np.ndarray
    """Sample weights times class weights."""
    loss: Loss
    targets: list[np.ndarray]
    """The labels of each problem: there is one, or one for each class against the rest."""
    classes: np.ndarray | None = None

    def problems(self, rows: Rows, fit_intercept: bool) -> list[LinearProblem]:
        """On the padded `rows`, and with no penalty yet."""
        n_rows = rows.shape[0]
        options: Any = {"fit_intercept": fit_intercept, "sample_weight": padded_vector(self.weights, n_rows)}
        return [
            LinearProblem(rows, padded_vector(y, n_rows, "edge"), self.loss, Zero(), **options) for y in self.targets
        ]

    def relative_sizes(self) -> np.ndarray:
        """For each feature, the mean size of its non-zeros, over that of a typical feature."""
        X = self.X
        if issparse(X):
            sums, counts = (np.bincount(X.indices, each, X.shape[1]) for each in (abs(X.data), X.data != 0))
        else:
            sums, counts = abs(X).sum(axis=0, dtype=np.float64), np.count_nonzero(X, axis=0)
        sizes = sums / np.maximum(counts, 1)
        return sizes / np.quantile(sizes[sizes > 0], 0.5, method="lower") if sizes.any() else sizes

    def check_complete(self, weights: np.ndarray, which: str = "") -> None:
        """Refuse `weights` that leave nothing to fit. In a chunk of a stream they would do."""
        if not weights.any():
            raise ValueError(f"sample_weight is zero for every row{which}, so there is nothing to fit")
        labels = self.y[weights > 0]
        if self.classes is not None and (labels == labels[0]).all():
            rows = "every row" if weights.all() else "every row of positive weight"
            raise ValueError(f"y must hold more than one class, but {rows}{which} has the label {labels[0]}")


class Coefficients(NamedTuple):
    """The models of all problems, side by side."""

    weights: np.ndarray
    """Of shape `(d, k)`, where `k` is one for regression and for two classes."""
    intercept: np.ndarray

    @classmethod
    def of(cls, models: Sequence[Any], n_features: int) -> "Coefficients":
        """Without the padding."""
        weights = np.column_stack([np.asarray(model.weights)[:n_features] for model in models])
        return cls(weights, np.hstack([np.asarray(model.intercept) for model in models]))

    def start_of(self, problem: LinearProblem, index: int) -> LinearModel:
        part = slice(None) if problem.loss.margin_shape else index
        arrays: Any = padded_vector(self.weights[:, part], problem.X.shape[1]), self.intercept[part]
        return LinearModel(*(np.asarray(array, problem.X.dtype) for array in arrays))  # type: ignore[arg-type]
