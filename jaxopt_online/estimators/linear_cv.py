"""Linear classifiers and regressors that choose their strengths by cross-validation along a path."""

import copy
import math
from typing import Any, Self

import numpy as np
from sklearn.base import is_classifier
from sklearn.metrics import check_scoring
from sklearn.model_selection import check_cv

from jaxopt_online.core import checks
from jaxopt_online.core.protocol import Solver
from jaxopt_online.estimators import inputs
from jaxopt_online.estimators.base import Classifier, LinearEstimator, Regressor, is_auto
from jaxopt_online.estimators.examples import Coefficients, Examples
from jaxopt_online.estimators.fitting import Trainer
from jaxopt_online.estimators.folds import Folds, Grid, Scorer
from jaxopt_online.losses import Loss
from jaxopt_online.penalties import L2, ElasticNet

_FOLD_TOL = 1e-4
"""Far below the noise of a held-out score."""
_SPAN = 1000
"""A default path spans this factor in the size of a feature."""
_LOPSIDED = 100
_MOST_PATHS = 3


class _CrossValidated(LinearEstimator):
    l1: Any
    l2: Any
    n_strengths: int
    ratio: float | None
    cv: Any
    scoring: Any

    def fit(self, X: Any, y: Any, sample_weight: Any = None, groups: Any = None) -> Self:
        """Score every pair of strengths on held-out rows, and fit all rows at the best. `groups` go to `cv`."""
        with self._training():
            settings = self._settings()
            examples = self._examples(inputs.checked_matrix(self, X, reset=True), y, sample_weight)
            trainer = Trainer(examples, settings)
            splitter = check_cv(self.cv, examples.y, classifier=is_classifier(self))
            folds = Folds(
                examples, splitter.split(examples.X, examples.y, groups), self._scorer(examples, sample_weight)
            )
            grid = self._search(trainer, folds, examples, _FOLD_TOL if settings.tol is None else settings.tol)
            l1, l2 = grid.best
            fit = trainer.fit(trainer.penalty(grid.l1s[0], l2).with_strength(l1) if grid.l1s.any() else L2(l2))
        self.l1s_, self.l2s_, self.scores_, self.l1_, self.l2_ = grid.l1s, grid.l2s, grid.scores, l1, l2
        self._keep(examples, fit)
        self._warn_of_failed_folds(grid)
        return self

    def _warn_of_failed_folds(self, grid: Grid) -> None:
        if failures := sum(map(self._has_failed, grid.statuses)):
            self._warn(
                f"did not converge in {failures} of its {grid.scores.size} fits on folds, so their scores are "
                "approximate. Scale the features to one size, or raise max_iter or tol."
            )

    def _search(self, trainer: Trainer, folds: Folds, examples: Examples, tol: float) -> Grid:
        """A default path is stretched, to a power of its ratio, where it would end too soon."""
        l1s, l2s = self._candidates(trainer, examples.loss)
        is_along_l1 = l1s.any()
        if self.ratio is not None or not is_auto(self.l1 if is_along_l1 else self.l2):
            return folds.scored(trainer, l1s, l2s, tol)
        path, largest = l1s if is_along_l1 else l2s, examples.relative_sizes().max()
        # The largest feature decides where a path starts, and the typical one where it should end.
        least = 1 + math.log(largest, _SPAN) if largest > _LOPSIDED else 1
        for power in least + np.arange(_MOST_PATHS):
            stretched = path[0] * (path / path[0]) ** power
            l1s, l2s = (stretched, l2s) if is_along_l1 else (l1s, stretched)
            if not (grid := folds.scored(trainer, l1s, l2s, tol)).is_still_rising:
                break
        return grid

    def _candidates(self, trainer: Trainer, loss: Loss) -> tuple[np.ndarray, np.ndarray]:
        """The strengths of L1 and of L2, each in falling order."""
        count = checks.count("n_strengths", self.n_strengths)
        if is_auto(self.l1) and (loss.is_smooth or not is_auto(self.l2)):
            l1s = trainer.falling_strengths(ElasticNet(1.0, 0.0), count, self.ratio)
        else:  # The hinge loss with L1 alone is a linear programme, which is slow to solve even once.
            l1s = np.zeros(1) if is_auto(self.l1) else _falling("l1", self.l1)
        if not is_auto(self.l2):
            return l1s, _falling("l2", self.l2)
        return l1s, np.zeros(1) if l1s.any() else trainer.falling_strengths(L2(1.0), count, self.ratio)

    def _scorer(self, examples: Examples, sample_weight: Any) -> Scorer | None:
        if self.scoring is None:
            return None
        scorer, candidate = check_scoring(self, self.scoring), copy.copy(self)
        candidate.__dict__.pop("feature_names_in_", None)
        weights = inputs.checked_weights(sample_weight, len(examples.y))

        def score(model: Coefficients, X: Any, rows: np.ndarray) -> float:
            candidate._set_model(examples, model, np.float64)
            options = {} if sample_weight is None else {"sample_weight": weights[rows]}
            return float(scorer(candidate, X, examples.y[rows], **options))

        return score


class LinearClassifierCV(Classifier, _CrossValidated):
    """A `LinearClassifier` that chooses its strengths. By default it searches L1, or L2 for the hinge loss.

    Each fold walks the strengths from strong to weak, and starts each fit from the one before. The arguments and
    attributes that are not listed are those of `LinearClassifier`.

    Args:
        l1: A strength, a sequence of them, or "auto" for `n_strengths` that fall from the one that zeroes every weight.
        l2: The same. "auto" is zero if there is an L1 strength, and otherwise a path.
        n_strengths: Of an "auto" path.
        ratio: Its last strength over its first. By default 1e-3 for L1 and 1e-6 for L2; or less, if a feature
            dwarfs the rest or the score is still rising at the end.
        cv: A number of folds, a splitter or a list of splits, as in `GridSearchCV`.
        scoring: A name or a scorer, as in `GridSearchCV`. By default, minus the mean held-out loss.
        tol: If None, the folds are solved to 1e-4.

    Attributes:
        l1_, l2_: The chosen strengths. Of equal scores, the strongest wins.
        l1s_, l2s_: Those that were tried, in falling order.
        scores_: Of shape `(folds, len(l2s_), len(l1s_))`.
    """

    def __init__(
        self,
        loss: str = "logistic",
        *,
        l1: Any = "auto",
        l2: Any = "auto",
        n_strengths: int = 20,
        ratio: float | None = None,
        cv: Any = 5,
        scoring: Any = None,
        solver: str | Solver[Any] = "auto",
        tol: float | None = None,
        max_iter: int | None = None,
        fit_intercept: bool = True,
        class_weight: Any = None,
        random_state: Any = 0,
    ) -> None:
        self.loss = loss
        self.l1 = l1
        self.l2 = l2
        self.n_strengths = n_strengths
        self.ratio = ratio
        self.cv = cv
        self.scoring = scoring
        self.solver = solver
        self.tol = tol
        self.max_iter = max_iter
        self.fit_intercept = fit_intercept
        self.class_weight = class_weight
        self.random_state = random_state


class LinearRegressorCV(Regressor, _CrossValidated):
    """A `LinearRegressor` that chooses its strengths, as `LinearClassifierCV` does. By default it is like `LassoCV`."""

    def __init__(
        self,
        loss: str = "squared",
        *,
        l1: Any = "auto",
        l2: Any = "auto",
        delta: float = 1.0,
        n_strengths: int = 20,
        ratio: float | None = None,
        cv: Any = 5,
        scoring: Any = None,
        solver: str | Solver[Any] = "auto",
        tol: float | None = None,
        max_iter: int | None = None,
        fit_intercept: bool = True,
        random_state: Any = 0,
    ) -> None:
        self.loss = loss
        self.l1 = l1
        self.l2 = l2
        self.delta = delta
        self.n_strengths = n_strengths
        self.ratio = ratio
        self.cv = cv
        self.scoring = scoring
        self.solver = solver
        self.tol = tol
        self.max_iter = max_iter
        self.fit_intercept = fit_intercept
        self.random_state = random_state


def _falling(name: str, strengths: Any) -> np.ndarray:
    values = checks.finite_array(name, strengths, np.float64)
    if values.ndim > 1 or not values.size:
        raise ValueError(f"{name} must be 'auto', a number or a sequence of numbers, but has shape {values.shape}")
    checks.require(name, values, values >= 0, "zero or more")
    return np.unique(values)[::-1]
