"""The recipes of docs/migrating.md, against the answers of R's glmnet that glmnet.R stored."""

import json
from pathlib import Path

import numpy as np
import pytest
from sklearn.model_selection import PredefinedSplit

from jaxopt_online.estimators import LinearClassifier, LinearClassifierCV, LinearRegressor, LinearRegressorCV

pytestmark = pytest.mark.slow

GLMNET = json.loads(Path(__file__).with_name("glmnet.json").read_text("utf-8"))
X, WEIGHTS, OFFSET, FOLDID, LAMBDAS = (np.array(GLMNET[key]) for key in ("x", "weights", "offset", "foldid", "lambda"))
REAL, BINARY, CLASS, COUNT = (np.array(GLMNET[key]) for key in ("real", "binary", "class", "count"))
ALPHA, LAMBDA = 0.6, 0.05
L1, L2 = LAMBDA * ALPHA, LAMBDA * (1 - ALPHA)
FACTORS = np.array([0, 1, 2, 5])
LIMITS = (-0.02, [0.5, np.inf, np.inf, np.inf])
ROWS = {"sample_weight": WEIGHTS, "offset": OFFSET}


def regressor(loss="squared", l2=L2, standardize=True, **settings):
    return LinearRegressor(loss, l1=L1, l2=l2, standardize=standardize, **settings)


def classifier(**settings):
    return LinearClassifier(l1=L1, l2=L2, standardize=True, **settings)


def coefficients(model):
    """In glmnet's order, with the intercept first."""
    return np.column_stack([np.atleast_1d(model.intercept_), np.atleast_2d(model.coef_)]).squeeze()


RECIPES = {
    "gaussian": (regressor(l2=L2 / REAL.std()), REAL, {}),
    "gaussian_raw": (regressor(l2=L2 / REAL.std(), standardize=False), REAL, {}),
    "gaussian_weights_offset": (regressor(l2=L2 / np.cov(REAL - OFFSET, aweights=WEIGHTS, ddof=0) ** 0.5), REAL, ROWS),
    "gaussian_no_intercept": (regressor(l2=L2 / np.mean(REAL**2) ** 0.5, fit_intercept=False), REAL, {}),
    "gaussian_object": (regressor(), REAL, {}),
    "binomial": (classifier(), BINARY, {}),
    "binomial_no_intercept": (classifier(fit_intercept=False), BINARY, {}),
    "binomial_factors_limits": (classifier(penalty_factor=FACTORS / FACTORS.mean(), bounds=LIMITS), BINARY, {}),
    "multinomial": (classifier(), CLASS, {}),
    "poisson": (regressor("poisson"), COUNT, ROWS),
}


@pytest.mark.parametrize("name", RECIPES)
def test_a_recipe_gives_glmnets_coefficients(name):
    model, y, rows = RECIPES[name]
    np.testing.assert_allclose(coefficients(model.fit(X, y, **rows)), GLMNET[name], atol=1e-4)


def search(estimator, alpha, **settings):
    folds = PredefinedSplit(FOLDID)
    return estimator(l1=LAMBDAS * alpha, l1_ratio=alpha, cv=folds, standardize=True, tol=1e-10, **settings)


@pytest.mark.parametrize("rule", ["best", "1se"])
def test_equal_folds_give_glmnets_curve_and_lambda(rule):
    model = search(LinearClassifierCV, ALPHA, rule=rule).fit(X, BINARY)
    np.testing.assert_allclose(-2 * model.scores_[:, 0].mean(axis=0), GLMNET["cv_binomial"]["cvm"], rtol=1e-4)
    assert model.l1_ / ALPHA == pytest.approx(GLMNET["cv_binomial"][rule])


def test_glmnets_curve_weighs_each_fold_by_its_rows():
    model = search(LinearRegressorCV, 1).fit(X, REAL, sample_weight=WEIGHTS)
    cvm = -2 * np.average(model.scores_[:, 0], axis=0, weights=np.bincount(FOLDID, WEIGHTS)[1:])
    np.testing.assert_allclose(cvm, GLMNET["cv_gaussian"]["cvm"], rtol=1e-4)
