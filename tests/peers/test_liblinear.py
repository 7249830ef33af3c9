"""The recipes of docs/migrating.md on the command line, against the LIBLINEAR that scikit-learn bundles.

Several classes with class weights are compared on that page itself.
"""

import numpy as np
import pytest
from sklearn.datasets import dump_svmlight_file
from sklearn.linear_model import LogisticRegression
from sklearn.svm import LinearSVC, LinearSVR

from jaxopt_online.cli import main
from jaxopt_online.io import load_model

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore:.* deprecated in version 1.10:FutureWarning")]

N, C = 120, 0.1
rng = np.random.default_rng(0)
X = rng.normal(size=(N, 6)).round(3)
QUANTITIES = X[:, 0] - X[:, 1] / 2 + 0.5 + rng.normal(size=N) / 2
SIGNS = np.sign(QUANTITIES)
SETTINGS = {"C": C, "fit_intercept": False, "tol": 1e-9, "max_iter": 100_000, "random_state": 0}


def logistic(penalty="l2", **settings):
    if "dual" not in LogisticRegression().get_params():
        pytest.skip("scikit-learn 1.12 drops LIBLINEAR's logistic regression")
    model = LogisticRegression(solver="liblinear", **SETTINGS | settings)
    if model.get_params().get("penalty") == "l2":  # scikit-learn 1.6 would ignore l1_ratio.
        return model.set_params(penalty=penalty)
    return model.set_params(l1_ratio=float(penalty == "l1"))


def svc(**settings):
    return LinearSVC(**SETTINGS | settings)


def svr(**settings):
    return LinearSVR(epsilon=0, **SETTINGS | settings)


# For each -s: the peer with its settings, and our options with the strength in units of 1/(n·C).
RECIPES = {
    0: (logistic, {}, "--loss logistic --l2", 1),
    1: (svc, {"dual": True}, "--loss squared-hinge --l2", 1),
    2: (svc, {"dual": False}, "--loss squared-hinge --l2", 1),
    3: (svc, {"loss": "hinge", "dual": True}, "--loss hinge --l2", 1),
    5: (svc, {"penalty": "l1", "dual": False}, "--loss squared-hinge --l1", 1),
    6: (logistic, {"penalty": "l1"}, "--loss logistic --l1", 1),
    7: (logistic, {"dual": True}, "--loss logistic --l2", 1),
    11: (svr, {"loss": "squared_epsilon_insensitive", "dual": False}, "--loss squared --l2", 1 / 2),
    12: (svr, {"loss": "squared_epsilon_insensitive", "dual": True}, "--loss squared --l2", 1 / 2),
    13: (svr, {"loss": "epsilon_insensitive", "dual": True}, "--loss quantile --l2", 1 / 2),
}


@pytest.fixture(autouse=True)
def _in_an_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def train(line):
    assert main(["train", *line.split(), "--no-intercept", "--tol", "1e-10", "-o", "model"]) == 0
    return load_model("model").weights


@pytest.mark.parametrize("solver", RECIPES)
def test_each_solver_type_has_the_same_optimum(solver):
    peer, settings, options, factor = RECIPES[solver]
    y = QUANTITIES if peer is svr else SIGNS
    theirs = peer(**settings).fit(X, y).coef_.ravel()
    dump_svmlight_file(X, y, "rows.svm", zero_based=False)
    ours = train(f"rows.svm {options} {factor / (N * C)}")
    np.testing.assert_allclose(ours, theirs, atol=1e-4)
    np.testing.assert_array_equal(ours == 0, theirs == 0)


def test_each_of_several_classes_stands_against_the_rest_and_has_a_checkpoint_of_its_own():
    labels = X[:, :3].argmax(axis=1)
    dump_svmlight_file(X, labels, "rows.svm", zero_based=False)
    for _ in range(2):
        ours = train(f"rows.svm --loss squared-hinge --l2 {1 / (N * C)} --checkpoint run")
        np.testing.assert_allclose(ours.T, svc().fit(X, labels).coef_, atol=1e-4)


def test_the_bias_term_is_a_constant_feature():
    bias = 2
    dump_svmlight_file(np.c_[X[:, 1:], np.full(N, bias)], SIGNS, "rows.svm", zero_based=False)
    ours = train(f"rows.svm --loss logistic --l2 {1 / (N * C)}")
    theirs = logistic(fit_intercept=True, intercept_scaling=bias).fit(X[:, 1:], SIGNS)
    np.testing.assert_allclose(ours, np.r_[theirs.coef_[0], theirs.intercept_ / bias], atol=1e-4)


def test_a_class_weight_is_a_column_of_weights_that_counts_towards_n():
    weights = np.where(SIGNS > 0, 5, 1)
    np.savetxt("rows.csv", np.c_[SIGNS, weights, X], "%g", ",", header="y,weight,a,b,c,d,e,f", comments="")
    ours = train(f"rows.csv --target y --weight weight --loss logistic --l2 {1 / (weights.sum() * C)}")
    np.testing.assert_allclose(ours, logistic(class_weight={1: 5}).fit(X, SIGNS).coef_[0], atol=1e-4)
