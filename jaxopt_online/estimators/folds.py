"""Held-out scores for a grid of strengths."""

from collections.abc import Callable, Iterable, Iterator
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxopt_online.core.result import Status
from jaxopt_online.estimators.examples import Coefficients, Examples
from jaxopt_online.estimators.fitting import Fit, Trainer
from jaxopt_online.losses import Loss
from jaxopt_online.penalties import L2
from jaxopt_online.sparse.convert import padded_length
from jaxopt_online.sparse.padding import padded_vector

Scorer = Callable[[Coefficients, Any, np.ndarray], float]
"""From a model, some rows of `X` and their numbers to a score. Higher is better."""

_STILL_RISING = 1e-2
"""A score that rises by this share from one strength to the next has not levelled off."""
_LEAST_SCORED = 512


class Grid(NamedTuple):
    l1s: np.ndarray
    l2s: np.ndarray
    scores: np.ndarray
    """By fold, L2 strength and L1 strength."""
    statuses: list[Status]

    @property
    def best(self) -> tuple[float, float]:
        """The L1 and the L2 strength with the highest mean score."""
        row, column = self._best_place
        return float(self.l1s[column]), float(self.l2s[row])

    @property
    def is_still_rising(self) -> bool:
        """At the weak end of L1, or of L2 if there is no L1."""
        means = self.scores.mean(axis=0)
        curve = means[self._best_place[0]] if self.l1s.any() else means[:, 0]
        return bool(len(curve) > 1 and curve[-1] - curve[:-1].max() > _STILL_RISING * abs(curve[-1]))

    @property
    def _best_place(self) -> tuple[int, int]:
        means = self.scores.mean(axis=0)
        if np.isnan(means).all():
            raise ValueError("the mean held-out score is NaN at every strength; use another scoring, or fewer folds")
        return divmod(int(np.nanargmax(means)), means.shape[1])


class Folds:
    """A fold trains on all rows, with weight zero on some, so that all folds and the whole have one shape."""

    def __init__(self, examples: Examples, splits: Iterable[tuple[Any, Any]], scorer: Scorer | None) -> None:
        self._examples, self._scorer = examples, scorer or self._minus_loss
        self._folds = []
        rows = np.arange(len(examples.y))
        for train, test in splits:
            weights, test = examples.weights * np.bincount(rows[train], minlength=len(rows)), rows[test]
            examples.check_complete(weights, " that a fold of cv trains on")
            if examples.classes is not None and scorer is None:  # The loss of an unseen class has no bound.
                test = test[np.isin(examples.y[test], examples.y[weights > 0])]
            if examples.weights[test].any():
                self._folds.append((weights, test))
        if not self._folds:
            raise ValueError("cv must hold out some row of positive weight, whose class is also trained on")

    def scored(self, trainer: Trainer, l1s: np.ndarray, l2s: np.ndarray, tol: float) -> Grid:
        scores, statuses = [], []
        for weights, test in self._folds:
            X = self._examples.X[test]
            for fit in _fits(trainer, weights, l1s, l2s, tol):
                scores.append(self._scorer(fit.model, X, test))
                statuses.append(fit.status)
        return Grid(l1s, l2s, np.reshape(scores, (-1, len(l2s), len(l1s))), statuses)

    def _minus_loss(self, model: Coefficients, X: Any, rows: np.ndarray) -> float:
        loss, length = self._examples.loss, max(padded_length(len(rows)), _LEAST_SCORED)
        targets = np.column_stack([target[rows] for target in self._examples.targets]).astype(np.float64)
        margins = (X @ model.weights + model.intercept).reshape(*targets.shape, *loss.margin_shape)
        values = np.asarray(_losses(loss, padded_vector(targets, length), padded_vector(margins, length)))
        return -float(np.average(values[: len(rows)], weights=self._examples.weights[rows]))


def _fits(trainer: Trainer, weights: np.ndarray, l1s: np.ndarray, l2s: np.ndarray, tol: float) -> Iterator[Fit]:
    """For each L2 strength, those at all of L1."""
    if not l1s.any():
        yield from trainer.walk(weights, L2(l2s[0]), l2s, tol)
        return
    for l2 in l2s:
        yield from trainer.walk(weights, trainer.penalty(l1s[0], l2), l1s, tol)


@jax.jit
def _losses(loss: Loss, targets: Any, margins: Any) -> jax.Array:
    """Of each row, summed over the problems."""
    return jax.vmap(jax.vmap(loss.value))(targets, margins).sum(axis=1)
