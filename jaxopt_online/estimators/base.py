"""What the linear estimators share: their settings, their fitted attributes and their predictions."""

import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import jax
import numpy as np
from scipy.special import expit, log_expit, log_softmax, softmax
from sklearn.base import BaseEstimator, ClassifierMixin, RegressorMixin
from sklearn.exceptions import ConvergenceWarning
from sklearn.utils import Tags, check_random_state
from sklearn.utils.metaestimators import available_if
from sklearn.utils.validation import check_is_fitted

from jaxopt_online import finite_sum, losses, online
from jaxopt_online.catalog import BINARY_LOSSES, FINITE_SUM_SOLVERS, ONLINE_SOLVERS, REGRESSION_LOSSES
from jaxopt_online.core import checks
from jaxopt_online.core.protocol import Solver
from jaxopt_online.core.result import Status
from jaxopt_online.estimators import inputs
from jaxopt_online.estimators.examples import Coefficients, Examples
from jaxopt_online.estimators.fitting import Fit, Settings
from jaxopt_online.io.model import winning_classes

_SOFTMAX_LOSSES = ("logistic", "multinomial")
_ADVICE = {
    Status.MAX_STEPS: "Scale the features to one size, strengthen the penalty, or raise max_iter or tol.",
    Status.STALLED: "Rounding error keeps it from falling further. Scale the features to one size, or raise tol.",
    Status.DIVERGED: Status.DIVERGED.advice,
}


class LinearEstimator(BaseEstimator):
    loss: str
    solver: str | Solver[Any]
    tol: float | None
    max_iter: int | None
    fit_intercept: bool
    random_state: Any
    coef_: np.ndarray
    intercept_: Any

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = True
        return tags

    def __sklearn_is_fitted__(self) -> bool:
        return hasattr(self, "coef_")

    def _examples(self, X: Any, y: Any, sample_weight: Any, classes: np.ndarray | None = None) -> Examples:
        """From a checked `X`. `classes` are given for a chunk of a stream."""
        raise NotImplementedError

    def _set_model(self, examples: Examples, model: Coefficients, dtype: Any) -> None:
        raise NotImplementedError

    @contextmanager
    def _training(self) -> Iterator[None]:
        """Float64 in this thread alone. After an error, the last model still has the width that it was fitted to."""
        before = vars(self).copy()
        try:
            with jax.enable_x64(True):
                yield
        except BaseException:
            self.__dict__ = before
            raise

    def _settings(self, *, shuffle: bool = True) -> Settings:
        return Settings(
            solver=_solver(self.solver, shuffle),
            tol=None if self.tol is None else checked_number("tol", self.tol),
            max_steps=None if self.max_iter is None else checks.count("max_iter", self.max_iter),
            fit_intercept=checks.switch("fit_intercept", self.fit_intercept),
            key=jax.random.key(check_random_state(self.random_state).randint(2**31)),
        )

    def _model(self) -> Coefficients:
        return Coefficients(np.atleast_2d(self.coef_).T, np.atleast_1d(self.intercept_))

    def _keep(self, examples: Examples, fit: Fit) -> None:
        self._set_model(examples, fit.model, examples.X.dtype)
        self.objective_, self.gap_, self.n_iter_ = fit.objective, fit.gap, fit.steps
        if self._has_failed(fit.status):
            self._warn(f"did not converge: the gap is {fit.gap:.3g} after {fit.steps} steps. {_ADVICE[fit.status]}")

    def _has_failed(self, status: Status) -> bool:
        """With `tol=0`, the user has asked for all the steps."""
        return status is Status.DIVERGED or (status is not Status.CONVERGED and self.tol != 0)

    def _warn(self, notice: str) -> None:
        warnings.warn(f"{type(self).__name__} {notice}", ConvergenceWarning, stacklevel=4)

    def _margins(self, X: Any) -> np.ndarray:
        check_is_fitted(self)
        margins = inputs.checked_matrix(self, X, reset=False) @ self.coef_.T + self.intercept_
        return margins[:, 0] if margins.shape[1:] == (1,) else margins


def _gives_probabilities(classifier: "Classifier") -> bool:
    if classifier.loss not in _SOFTMAX_LOSSES:
        raise AttributeError(f"only loss='logistic' gives probabilities, not {classifier.loss!r}")
    return True


class Classifier(ClassifierMixin, LinearEstimator):
    class_weight: Any
    classes_: np.ndarray

    def decision_function(self, X: Any) -> np.ndarray:
        """The margins, of shape `(n, k)`; for two classes, those of the second, of shape `(n,)`."""
        return self._margins(X)

    def predict(self, X: Any) -> np.ndarray:
        """The label with the largest margin."""
        winners = winning_classes(self._margins(X))
        return self.classes_[winners]

    @available_if(_gives_probabilities)
    def predict_proba(self, X: Any) -> np.ndarray:
        """A column for each of `classes_`."""
        margins = self._margins(X)
        return softmax(margins, axis=1) if margins.ndim == 2 else expit(np.column_stack([-margins, margins]))

    @available_if(_gives_probabilities)
    def predict_log_proba(self, X: Any) -> np.ndarray:
        """The logarithm of `predict_proba`, which stays finite where that is zero."""
        margins = self._margins(X)
        return log_softmax(margins, axis=1) if margins.ndim == 2 else log_expit(np.column_stack([-margins, margins]))

    def _examples(self, X: Any, y: Any, sample_weight: Any, classes: np.ndarray | None = None) -> Examples:
        name = _loss_name(self.loss, (*BINARY_LOSSES, "multinomial"))
        y, weights = inputs.checked_labels(y, X.shape[0]), inputs.checked_weights(sample_weight, X.shape[0])
        classes = np.unique(y) if classes is None else classes
        indices = inputs.class_indices(y, classes)
        weights = weights * inputs.class_weights(self.class_weight, classes, indices, weights)[indices]
        if name in _SOFTMAX_LOSSES and len(classes) > 2:
            return Examples(X, y, weights, losses.Multinomial(len(classes)), [indices], classes)
        loss = getattr(losses, BINARY_LOSSES.get(name, "Logistic"))()
        positives = range(len(classes)) if len(classes) > 2 else [1]
        signs = [np.where(indices == positive, np.int8(1), np.int8(-1)) for positive in positives]
        return Examples(X, y, weights, loss, signs, classes)

    def _set_model(self, examples: Examples, model: Coefficients, dtype: Any) -> None:
        assert examples.classes is not None
        self.classes_ = examples.classes
        self.coef_, self.intercept_ = model.weights.T.astype(dtype, copy=False), model.intercept.astype(dtype)


class Regressor(RegressorMixin, LinearEstimator):
    delta: float

    def predict(self, X: Any) -> np.ndarray:
        """`X @ coef_ + intercept_`."""
        return self._margins(X)

    def _examples(self, X: Any, y: Any, sample_weight: Any, classes: np.ndarray | None = None) -> Examples:
        name = _loss_name(self.loss, tuple(REGRESSION_LOSSES))
        loss = losses.Huber(self.delta) if name == "huber" else losses.Squared()
        y = inputs.checked_quantities(y, X.shape[0])
        return Examples(X, y, inputs.checked_weights(sample_weight, X.shape[0]), loss, [y])

    def _set_model(self, examples: Examples, model: Coefficients, dtype: Any) -> None:
        self.coef_, self.intercept_ = model.weights[:, 0].astype(dtype, copy=False), model.intercept.astype(dtype)[0]


def checked_number(name: str, value: Any) -> float:
    return float(checks.magnitude(name, value, scalar=True))


def is_auto(setting: Any) -> bool:
    return isinstance(setting, str) and setting == "auto"


def _loss_name(loss: Any, choices: tuple[str, ...]) -> str:
    name = _hyphenated(loss)
    checks.one_of("loss", name, choices)
    return name


def _solver(solver: Any, shuffle: bool) -> Solver[Any] | None:
    if isinstance(solver, Solver):
        return solver
    name = _hyphenated(solver)
    checks.one_of("solver", name, ("auto", *FINITE_SUM_SOLVERS, *ONLINE_SOLVERS))
    if name in ONLINE_SOLVERS:
        return getattr(online, ONLINE_SOLVERS[name])(shuffle=shuffle)
    return None if name == "auto" else getattr(finite_sum, FINITE_SUM_SOLVERS[name])()


def _hyphenated(name: Any) -> Any:
    """Names are those of the command line, but scikit-learn's users write underscores."""
    return name.replace("_", "-") if isinstance(name, str) else name
