"""Linear classifiers and regressors that choose their strengths by cross-validation along a path."""

from dataclasses import replace
from numbers import Integral
from typing import Any, Self

import numpy as np

from jaxopt_online.catalog import RULES
from jaxopt_online.core import checks
from jaxopt_online.core.protocol import Solver
from jaxopt_online.estimators import inputs
from jaxopt_online.estimators.base import Classifier, LinearEstimator, Regressor, for_classes, is_auto
from jaxopt_online.estimators.folds import FoldScorer, request_for_groups, splits
from jaxopt_online.fitting import advice
from jaxopt_online.fitting.cross_validation import GridScores, SearchSpace, cross_validate, refit
from jaxopt_online.fitting.scaling import largest_over_typical
from jaxopt_online.fitting.targets import Targets
from jaxopt_online.fitting.training import Coefficients, Trainer


class _CrossValidated(LinearEstimator):
    l1: Any
    l2: Any
    n_strengths: int
    ratio: float | None
    cv: Any
    scoring: Any

    # Older pickles lack these.
    l1_ratio: Any = None
    rule: str = "best"
    n_jobs: int | None = None

    def fit(self, X: Any, y: Any, sample_weight: Any = None, groups: Any = None, offset: Any = None) -> Self:
        """Score every pair of strengths on held-out rows, and fit all rows at the best. `groups` go to `cv`."""
        with self._fitting():
            all_rows, given = self._training_data(X, y, sample_weight, offset)
            settings, (X, targets) = self._settings(all_rows.shape[1]), inputs.weighted_rows(all_rows, given)
            is_kept = given.row_weights > 0
            weights = None if sample_weight is None else inputs.checked_weights(sample_weight, len(is_kept))[is_kept]
            search = self._search(X, targets, weights)
            # Any strength shows which solvers fit, and the path replaces it.
            trainer = Trainer(X, targets, replace(settings, model_dtype=X.dtype, l1=float(settings.penalty != "l1")))
            grid = cross_validate(trainer, splits(self.cv, all_rows, given, groups), search, settings.progress)
            if isinstance(search.scorer, FoldScorer):
                grid = search.scorer.without_unscored_folds(grid)
            models: list[Coefficients] = []
            fit = refit(trainer, grid, lambda fit: models.append(fit.coefficients), search.n_jobs)
        self.l1s_, self.l2s_, self.scores_, (self.l1_, self.l2_) = grid.l1s, grid.l2s, grid.scores, grid.chosen
        self._grid = grid
        self.__dict__.pop("l1_ratio_", None)
        if search.l1_ratios is not None:
            self.l1_ratio_ = float(search.l1_ratios[grid.chosen_place[0]])
        self._keep(given, targets, fit)
        models[grid.chosen_place[1]] = fit.coefficients  # The path is rougher, and must pass through `coef_`.
        by_point = [for_classes(model, targets, given.classes).weights.T for model in models]
        path = np.stack(by_point, axis=1, dtype=self.coef_.dtype)
        self.coef_path_ = path[0] if self.coef_.ndim == 1 else path
        self._warn_of_failed_folds(grid)
        return self

    def _search(self, X: Any, targets: Targets, weights: np.ndarray | None) -> SearchSpace:
        checks.one_of("rule", self.rule, RULES)
        if self.n_jobs is not None and (not isinstance(self.n_jobs, Integral) or not self.n_jobs):
            raise ValueError(f"n_jobs must be None, or a whole number that is not zero, not {self.n_jobs!r}")
        ratios = None if self.l1_ratio is None else _sequence("l1_ratio", self.l1_ratio)
        if ratios is not None:
            checks.require("l1_ratio", ratios, ratios <= 1, "from 0 to 1")
            if not is_auto(self.l2):
                raise ValueError("l1_ratio sets the L2 strengths; leave out l2")
        l1s, l2s = (
            None if is_auto(each) else np.unique(_sequence(name, each))[::-1]
            for name, each in (("l1", self.l1), ("l2", self.l2))
        )
        return SearchSpace(
            l1s,
            l2s,
            checks.count("n_strengths", self.n_strengths),
            self.ratio,
            None if self.scoring is None else FoldScorer(self, self.scoring, X, targets, weights),
            unevenness=1.0 if self.standardize else largest_over_typical(X),
            l1_ratios=ratios,
            rule=self.rule,
            n_jobs=self.n_jobs,
        )

    def get_metadata_routing(self) -> Any:
        """`fit` asks for `groups` as `cv` does, unless `set_fit_request` has said otherwise."""
        routing = super().get_metadata_routing()
        if routing.fit.requests.get("groups") is None:
            routing.fit.add_request(param="groups", alias=request_for_groups(self.cv))
        return routing

    def _warn_of_failed_folds(self, grid: GridScores) -> None:
        if failures := int(np.count_nonzero(self._has_failed(grid.statuses))):
            self._warn(f"did not converge: {advice.folds_not_converged(failures, grid.scores.size, advice.ARGUMENTS)}")


class LinearClassifierCV(Classifier, _CrossValidated):
    """A `LinearClassifier` that chooses its strengths. By default it searches L1, or L2 for the hinge loss.

    Each fold takes the strengths from strong to weak, and starts each fit from the one before. The arguments and
    attributes that are not listed are those of `LinearClassifier`.

    Args:
        l1: A strength, a sequence of them, or "auto" for `n_strengths` that fall from the one that zeroes every weight.
        l2: The same. "auto" is zero if there is an L1 strength, and otherwise a path.
        l1_ratio: `l1 / (l1 + l2)`, in place of `l2`: one number or several, each of which makes a path, as in
            `ElasticNetCV`. Zero, which searches L2 alone, goes with no other.
        rule: "best" takes the highest mean score. "1se" takes the strongest point on the same path whose mean is
            within one standard error of that.
        n_jobs: The most folds to fit at once, in threads. By default one for each core, as far as memory allows.
        n_strengths: Of an "auto" path.
        ratio: Its last strength over its first. By default 1e-3 for L1 and 1e-6 for L2; or less, if a feature
            dwarfs the rest or the score is still rising at the end.
        cv: A number of folds for the rows of positive weight; or a splitter or a list of splits, as in `GridSearchCV`.
        scoring: A name or a scorer, as in `GridSearchCV`. By default, minus the mean held-out loss.
        tol: If None, the folds are solved to 1e-4.

    Attributes:
        l1_, l2_: The chosen strengths. Of equal scores, the strongest wins.
        l1_ratio_: The chosen one, if any was given.
        l1s_, l2s_: Those that were tried, in falling order. With `l1_ratio`, `l2s_` has a row for each ratio.
        scores_: Of shape `(folds, len(l2s_), len(l1s_))`.
        coef_path_: On all rows, along the path through the chosen strengths. It has the shape of `coef_`, with an axis
            for the strengths before the last.

    >>> X = np.random.default_rng(0).normal(size=(60, 3))
    >>> search = jo.estimators.LinearClassifierCV(n_strengths=5, cv=3).fit(X, X[:, 0] > 0)
    >>> print(search.scores_.shape, abs(search.coef_).argmax())
    (3, 1, 5) 0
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
        l1_ratio: Any = None,
        rule: str = "best",
        n_jobs: int | None = None,
        penalty: str = "l1",
        penalty_shape: float | None = None,
        penalty_factor: Any = None,
        feature_groups: Any = None,
        group_ratio: float = 1.0,
        bounds: Any = None,
        standardize: bool = False,
        solver: str | Solver[Any] = "auto",
        tol: float | None = None,
        max_iter: int | None = None,
        fit_intercept: bool = True,
        class_weight: Any = None,
        random_state: Any = 0,
        verbose: bool | int = False,
    ) -> None:
        self.loss = loss
        self.l1 = l1
        self.l2 = l2
        self.n_strengths = n_strengths
        self.ratio = ratio
        self.cv = cv
        self.scoring = scoring
        self.l1_ratio = l1_ratio
        self.rule = rule
        self.n_jobs = n_jobs
        self.penalty = penalty
        self.penalty_shape = penalty_shape
        self.penalty_factor = penalty_factor
        self.feature_groups = feature_groups
        self.group_ratio = group_ratio
        self.bounds = bounds
        self.standardize = standardize
        self.solver = solver
        self.tol = tol
        self.max_iter = max_iter
        self.fit_intercept = fit_intercept
        self.class_weight = class_weight
        self.random_state = random_state
        self.verbose = verbose


class LinearRegressorCV(Regressor, _CrossValidated):
    """A `LinearRegressor` that chooses its strengths, as `LinearClassifierCV` does. By default it is like `LassoCV`.

    Its arguments and attributes are those of `LinearClassifierCV` and `LinearRegressor`.

    >>> X = np.random.default_rng(0).normal(size=(60, 3))
    >>> search = jo.estimators.LinearRegressorCV(rule="1se").fit(X, X[:, 0] + np.sin(np.arange(60)))
    >>> print(np.flatnonzero(search.coef_))
    [0]
    """

    def __init__(
        self,
        loss: str = "squared",
        *,
        l1: Any = "auto",
        l2: Any = "auto",
        delta: float = 1.0,
        power: float = 1.5,
        quantile: float = 0.5,
        n_strengths: int = 20,
        ratio: float | None = None,
        cv: Any = 5,
        scoring: Any = None,
        l1_ratio: Any = None,
        rule: str = "best",
        n_jobs: int | None = None,
        penalty: str = "l1",
        penalty_shape: float | None = None,
        penalty_factor: Any = None,
        feature_groups: Any = None,
        group_ratio: float = 1.0,
        bounds: Any = None,
        standardize: bool = False,
        solver: str | Solver[Any] = "auto",
        tol: float | None = None,
        max_iter: int | None = None,
        fit_intercept: bool = True,
        random_state: Any = 0,
        verbose: bool | int = False,
    ) -> None:
        self.loss = loss
        self.l1 = l1
        self.l2 = l2
        self.delta = delta
        self.power = power
        self.quantile = quantile
        self.n_strengths = n_strengths
        self.ratio = ratio
        self.cv = cv
        self.scoring = scoring
        self.l1_ratio = l1_ratio
        self.rule = rule
        self.n_jobs = n_jobs
        self.penalty = penalty
        self.penalty_shape = penalty_shape
        self.penalty_factor = penalty_factor
        self.feature_groups = feature_groups
        self.group_ratio = group_ratio
        self.bounds = bounds
        self.standardize = standardize
        self.solver = solver
        self.tol = tol
        self.max_iter = max_iter
        self.fit_intercept = fit_intercept
        self.random_state = random_state
        self.verbose = verbose


def _sequence(name: str, given: Any) -> np.ndarray:
    values = checks.finite_array(name, given, np.float64)
    if values.ndim > 1 or not values.size:
        kinds = "a number" if name == "l1_ratio" else "'auto', a number"
        raise ValueError(f"{name} must be {kinds} or a sequence of numbers, but has shape {values.shape}")
    checks.require(name, values, values >= 0, "zero or more")
    return np.atleast_1d(values)
