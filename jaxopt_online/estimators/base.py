"""What the linear estimators share: their settings, their fitted attributes and their predictions."""

import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from types import SimpleNamespace
from typing import Any

import numpy as np
from scipy.special import log_expit, log_softmax
from sklearn.base import BaseEstimator, ClassifierMixin, RegressorMixin
from sklearn.exceptions import ConvergenceWarning
from sklearn.utils import Tags, check_random_state
from sklearn.utils.metaestimators import available_if
from sklearn.utils.validation import check_is_fitted

from jaxopt_online.catalog import (
    FINITE_SUM_SOLVERS,
    LOSS_OPTIONS,
    LOSSES,
    NONCONVEX_PENALTIES,
    ONLINE_SOLVERS,
    LossEntry,
    exponential,
    inverse_link,
    losses_for,
    probabilities,
)
from jaxopt_online.core import checks, compilation_cache
from jaxopt_online.core.forks import check_can_compute
from jaxopt_online.core.protocol import Solver
from jaxopt_online.core.result import Status
from jaxopt_online.estimators import inputs
from jaxopt_online.fitting import advice
from jaxopt_online.fitting.settings import Settings
from jaxopt_online.fitting.structure import Features, Structure
from jaxopt_online.fitting.targets import Targets, loss_for_classes
from jaxopt_online.fitting.training import Coefficients, Fit
from jaxopt_online.io.atomic import FilePath
from jaxopt_online.io.describing import summary
from jaxopt_online.io.model import Model, Record, means, winning_classes, with_offset
from jaxopt_online.io.model_file import save_model
from jaxopt_online.io.tables.layout import Column, TableLayout

_NEVER = -(2.0**100)
"""The margin of a class that has no weight. scikit-learn's metrics refuse an infinite one, and float32 holds this."""


class LinearEstimator(BaseEstimator):
    loss: str
    solver: str | Solver[Any]
    tol: float | None
    max_iter: int | None
    fit_intercept: bool
    random_state: Any
    coef_: np.ndarray
    intercept_: Any

    # Older pickles lack these.
    verbose: bool | int = False
    penalty: str = "l1"
    penalty_shape: float | None = None
    penalty_factor: Any = None
    feature_groups: Any = None
    group_ratio: float = 1.0
    bounds: Any = None
    standardize: bool = False
    _table: TableLayout | None = None
    """If frames are matched by their columns' names."""
    _hash_bits: int | None = None
    _target_names: tuple[str, ...] = ()
    _record: Record | None = None

    @property
    def coef_names_(self) -> np.ndarray:
        """The name of each feature of `coef_`, such as `city=Oslo`. Those of an array are `x0`, `x1` and so on."""
        check_is_fitted(self)
        names = np.array([f"x{index}" for index in range(self.coef_.shape[-1])], object)
        if (layout := self._layout()) is not None:
            names[layout.places(self._hash_bits)] = list(layout.feature_names())
        return names

    def summary(self) -> str:
        """The loss, the penalty, the status and the gap; and the non-zero coefficients by name, from the largest."""
        model = self.to_model()
        return summary(model, names=self.coef_names_.tolist() if model.table is None else None)

    def to_model(self) -> Model:
        """The fitted `Model`, which predicts without JAX or scikit-learn."""
        check_is_fitted(self)
        classes, layout = getattr(self, "classes_", None), self._layout()
        if (record := self._record) is None:  # An older pickle does not say how its fit ended.
            strengths = {name: float(vars(self).get(f"{name}_", vars(self)[name])) for name in ("l1", "l2")}
            record = Record(strengths, gap=vars(self).get("gap_"), certified=any(strengths.values()))
        return LinearEstimator._model(self).model(
            loss=self._loss_for(classes),
            labels=classes,
            loss_options={name: float(value) for name, value in self._loss_options().items()},
            hash_bits=self._hash_bits,
            table=layout and layout._replace(targets=layout.targets or self._target_names),
            record=record._replace(label_type=None if classes is None else np.array(classes.tolist()).dtype.kind),
        )

    def save(self, path: FilePath) -> None:
        """Write a model file, for `load_model`, the command line, and `load` of the estimators without a search."""
        save_model(path, self.to_model())

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = True
        return tags

    def __sklearn_is_fitted__(self) -> bool:
        return hasattr(self, "coef_")

    def _targets(self, y: Any, n_rows: int, sample_weight: Any, classes: np.ndarray | None = None) -> Targets:
        """`classes` are given for a chunk of a stream."""
        raise NotImplementedError

    def _loss_for(self, classes: Any) -> str:
        raise NotImplementedError

    def _loss_options(self) -> dict[str, Any]:
        return {name: getattr(self, name) for name in LOSS_OPTIONS if hasattr(self, name)}

    def _layout(self) -> TableLayout | None:
        if self._table is not None or not hasattr(self, "feature_names_in_"):
            return self._table
        return TableLayout(tuple(map(Column, self.feature_names_in_)))

    def _training_data(self, X: Any, y: Any, sample_weight: Any, offset: Any) -> tuple[Any, Targets]:
        X, self._target_names = inputs.training_matrix(self, X, sample_weight), inputs.names_of_targets(y)
        return X, self._targets(y, X.shape[0], sample_weight).with_offsets(offset)

    def _set_model(self, targets: Targets, model: Coefficients, dtype: Any) -> None:
        raise NotImplementedError

    @contextmanager
    def _fitting(self) -> Iterator[None]:
        """With the cache of compiled code. After an error, the last model still has the width that it was fitted to."""
        check_can_compute()
        before = vars(self).copy()
        try:
            with compilation_cache.opened(compilation_cache.default_folder()):
                yield
        except BaseException:
            self.__dict__ = before
            raise

    def _settings(self, n_features: int) -> Settings:
        solver, options = _hyphenated(self.solver), SimpleNamespace(**self.get_params(deep=False))
        options.penalty = _hyphenated(self.penalty)
        checks.one_of("penalty", options.penalty, ("l1", *NONCONVEX_PENALTIES))
        if not isinstance(solver, Solver):
            checks.one_of("solver", solver, ("auto", *FINITE_SUM_SOLVERS, *ONLINE_SOLVERS))
        return Settings(
            penalty=options.penalty,
            penalty_shape=None if self.penalty_shape is None else checked_number("penalty_shape", self.penalty_shape),
            structure=Structure.of(Features(n_features, self._layout() if self._hash_bits is None else None), options),
            standardize=checks.switch("standardize", self.standardize),
            loss_options=self._loss_options(),
            fit_intercept=checks.switch("fit_intercept", self.fit_intercept),
            solver=None if is_auto(solver) else solver,
            max_steps=None if self.max_iter is None else checks.count("max_iter", self.max_iter),
            tol=None if self.tol is None else checked_number("tol", self.tol),
            is_tol_relative=True,
            seed=int(check_random_state(self.random_state).randint(2**31)),
            padding="array",
            one_penalty_type=True,
            progress=checks.switch("verbose", self.verbose),
        )

    def _model(self) -> Coefficients:
        return Coefficients(np.atleast_2d(self.coef_).T, np.atleast_1d(self.intercept_))

    def _keep(self, given: Targets, fitted: Targets, fit: Fit) -> None:
        """`fitted` is what was left of `given` without the rows of weight zero."""
        model = fit.coefficients
        self._set_model(given, for_classes(model, fitted, given.classes), model.weights.dtype)
        self.objective_, self.gap_, self.n_iter_ = fit.objective, fit.gap, fit.steps
        self._record = fit.record(fitted)
        if self._has_failed(fit.status):
            self._warn(f"did not converge: {advice.not_converged(fit, advice.ARGUMENTS)}")

    def _has_failed(self, status: Any) -> Any:
        """With `tol=0`, the user has asked for all the steps."""
        return status == Status.DIVERGED if self.tol == 0 else status != Status.CONVERGED

    def _warn(self, notice: str) -> None:
        warnings.warn(f"{type(self).__name__} {notice}", ConvergenceWarning, stacklevel=4)

    def _margins(self, X: Any, offset: Any) -> np.ndarray:
        check_is_fitted(self)
        X, offset = inputs.matrix_as_in_training(self, X, offset)
        margins = X @ self.coef_.T + self.intercept_
        return with_offset(margins[:, 0] if margins.shape[1:] == (1,) else margins, offset)


def _gives_probabilities(classifier: "Classifier") -> bool:
    if not getattr(_entry(classifier.loss), "inverse_link", None):
        raise AttributeError(f"only loss='logistic' gives probabilities, not {classifier.loss!r}")
    return True


class Classifier(ClassifierMixin, LinearEstimator):
    class_weight: Any
    classes_: np.ndarray

    def decision_function(self, X: Any, offset: Any = None) -> np.ndarray:
        """The margins, of shape `(n, k)`; for two classes, those of the second, of shape `(n,)`."""
        return self._margins(X, offset)

    def predict(self, X: Any, offset: Any = None) -> np.ndarray:
        """The label with the largest margin."""
        winners = winning_classes(self._margins(X, offset))
        return self.classes_[winners]

    def score(self, X: Any, y: Any, sample_weight: Any = None, offset: Any = None) -> float:
        """The accuracy."""
        from sklearn.metrics import accuracy_score

        return float(accuracy_score(y, self.predict(X, offset), sample_weight=sample_weight))

    @available_if(_gives_probabilities)
    def predict_proba(self, X: Any, offset: Any = None) -> np.ndarray:
        """A column for each of `classes_`."""
        return probabilities(self._margins(X, offset))

    @available_if(_gives_probabilities)
    def predict_log_proba(self, X: Any, offset: Any = None) -> np.ndarray:
        """The logarithm of `predict_proba`, which stays finite where that is zero."""
        margins = self._margins(X, offset)
        return log_softmax(margins, axis=1) if margins.ndim == 2 else log_expit(np.column_stack([-margins, margins]))

    def _targets(self, y: Any, n_rows: int, sample_weight: Any, classes: np.ndarray | None = None) -> Targets:
        y, weights = inputs.checked_labels(y, n_rows), inputs.checked_weights(sample_weight, n_rows)
        classes = np.unique(y) if classes is None else classes
        indices = inputs.class_indices(y, classes)
        weights = weights * inputs.class_weights(self.class_weight, classes, indices, weights)[indices]
        return Targets(self._loss_for(classes), indices, classes, weights)

    def _loss_for(self, classes: Any) -> str:
        """As in scikit-learn, two classes have one row of coefficients."""
        loss = _loss_name(self.loss, losses_for("binary", "multiclass"))
        return loss_for_classes("logistic" if loss == "multinomial" else loss, len(classes))

    def _model(self) -> Coefficients:
        """To learn on from. A class that had no weight starts just behind the others, from where it can catch up."""
        weights, intercept = super()._model()
        return Coefficients(weights, np.maximum(intercept, intercept[intercept != _NEVER].min() - 1))

    def _set_model(self, targets: Targets, model: Coefficients, dtype: Any) -> None:
        self.classes_ = targets.classes
        self.coef_, self.intercept_ = model.weights.T.astype(dtype, copy=False), model.intercept.astype(dtype)


class Regressor(RegressorMixin, LinearEstimator):
    delta: float
    power: float = LOSS_OPTIONS["power"]
    quantile: float = LOSS_OPTIONS["quantile"]

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.target_tags.positive_only = getattr(_entry(self.loss), "inverse_link", None) is exponential
        tags.target_tags.multi_output = True
        return tags

    def predict(self, X: Any, offset: Any = None) -> np.ndarray:
        """The mean, or the quantile: `X @ coef_.T + intercept_ + offset`, or its exponential under a log link."""
        margins = self._margins(X, offset)
        return means(self._loss_for(None), margins)

    def score(self, X: Any, y: Any, sample_weight: Any = None, offset: Any = None) -> float:
        """R², whatever the loss."""
        from sklearn.metrics import r2_score

        return float(r2_score(y, self.predict(X, offset), sample_weight=sample_weight))

    def _targets(self, y: Any, n_rows: int, sample_weight: Any, classes: np.ndarray | None = None) -> Targets:
        loss = self._loss_for(None)
        return Targets(loss, inputs.checked_quantities(y, n_rows), None, inputs.checked_weights(sample_weight, n_rows))

    def _loss_for(self, classes: Any) -> str:
        return _loss_name(self.loss, losses_for("regression"))

    def _set_model(self, targets: Targets, model: Coefficients, dtype: Any) -> None:
        part = 0 if model.weights.shape[1] == 1 else slice(None)
        self.coef_, self.intercept_ = (
            model.weights.T[part].astype(dtype, copy=False),
            model.intercept.astype(dtype)[part],
        )


def for_classes(model: Coefficients, targets: Targets, classes: np.ndarray | None) -> Coefficients:
    """A model of the classes of `targets` as one of other `classes`. It never predicts those that are new."""
    if classes is None or np.array_equal(classes, targets.classes):
        return model
    table = np.vstack(model)
    if table.shape[1] == 1:  # Probabilities go by the difference of two margins, and a hinge by each margin.
        table = table * ([-0.5, 0.5] if targets.loss == "logistic" else [-1, 1])
    wanted = np.zeros((len(table), len(classes)))
    wanted[-1] = _NEVER
    wanted[:, np.isin(classes, targets.classes)] = table[:, np.isin(targets.classes, classes)]
    if len(classes) == 2:
        wanted = np.diff(wanted) / (1 if inverse_link(targets.loss) else 2)
    return Coefficients(wanted[:-1], wanted[-1])


def checked_number(name: str, value: Any) -> float:
    return float(checks.magnitude(name, value, scalar=True))


def is_auto(setting: Any) -> bool:
    return isinstance(setting, str) and setting == "auto"


def _loss_name(loss: Any, choices: tuple[str, ...]) -> str:
    name = _hyphenated(loss)
    checks.one_of("loss", name, choices)
    return name


def _entry(loss: Any) -> LossEntry | None:
    """scikit-learn asks for tags and methods whatever the parameters are, and before `fit` has checked them."""
    return LOSSES.get(_hyphenated(loss)) if isinstance(loss, str) else None


def _hyphenated(name: Any) -> Any:
    """Names are those of the command line, but scikit-learn's users write underscores."""
    return name.replace("_", "-") if isinstance(name, str) else name
