"""The outcome of cross-validation along a path, in NumPy."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np


class Scores(NamedTuple):
    """On held-out rows, with a row for each fold and a column for each strength."""

    name: str
    by_fold: np.ndarray

    @property
    def mean(self) -> np.ndarray:
        return self.by_fold.mean(axis=0)

    @property
    def error(self) -> np.ndarray:
        """The standard error of the mean."""
        with np.errstate(invalid="ignore", over="ignore"):
            return self.by_fold.std(axis=0, ddof=1) / np.sqrt(len(self.by_fold))

    def lowest(self) -> int:
        """Of equals, the first, which has the strongest penalty."""
        return int(np.where(np.isnan(self.mean), np.inf, self.mean).argmin())


class WeightCurves:
    """The paths of the first weights to leave zero, so that no model of the path need be kept."""

    def __init__(self, n_points: int, most: int = 100) -> None:
        self._places = np.empty(0, np.intp)
        self._values = np.zeros((n_points, most))

    @property
    def values(self) -> np.ndarray:
        """A column for each weight."""
        return self._values[:, : len(self._places)]

    def record(self, point: int, weights: np.ndarray) -> None:
        weights = weights.ravel()
        if room := self._values.shape[1] - len(self._places):
            new = np.setdiff1d(np.flatnonzero(weights), self._places, assume_unique=True)
            self._places = np.append(self._places, new[np.argsort(-abs(weights[new]), kind="stable")[:room]])
        self.values[point] = weights[self._places]


@dataclass(frozen=True, kw_only=True)
class Sweep:
    """`nonzeros` and `curves` are those of the path on all rows."""

    penalty: str
    strengths: np.ndarray
    loss: Scores
    score: Scores
    chosen: int
    nonzeros: np.ndarray
    curves: np.ndarray
    unconverged: int
    """How many of the folds' fits missed the tolerance."""

    @property
    def strength(self) -> float:
        return float(self.strengths[self.chosen])

    def figures(self) -> dict[str, Any]:
        """Its part of the JSON object."""
        figures = {"folds": len(self.loss.by_fold), "penalty": self.penalty, "strength": self.strength}
        path = {"strengths": self.strengths.tolist(), "nonzeros": self.nonzeros.tolist()}
        for scores in (self.loss, self.score):
            figures[f"cv_{scores.name}"] = float(scores.mean[self.chosen])
            path |= {scores.name: scores.mean.tolist(), f"{scores.name}_error": scores.error.tolist()}
        return figures | {"unconverged": self.unconverged, "path": path}

    def summary(self) -> dict[str, str]:
        """Its part of the table."""
        span = f"{len(self.strengths)} strengths from {self.strengths[0]:.3g} to {self.strengths[-1]:.3g}"
        (loss, loss_error), (score, error) = (
            (scores.mean[self.chosen], scores.error[self.chosen]) for scores in (self.loss, self.score)
        )
        if self.score.name == "accuracy":
            described = f"accuracy {score:.2%} +/- {error:.2%}"
        else:
            described = f"root mean squared error {score:.4g} +/- {error:.2g}"
        return {
            "Chosen": f"--{self.penalty} {self.strength:g}, the lowest held-out loss of {span}",
            "Held out": f"loss {loss:.4g} +/- {loss_error:.2g}, {described}, over {len(self.loss.by_fold)} folds",
        }
