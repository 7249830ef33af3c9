import jax
import numpy as np
import pandas as pd
import pytest
import scipy.sparse

import jaxopt_online as jo
from tests import cases, optimum, reference
from tests.marks import slow_except

pytestmark = pytest.mark.usefixtures("float64")


@pytest.mark.parametrize(
    ("loss", "penalty", "intercept"),
    slow_except(
        [
            ("logistic", "l1", True),
            ("logistic", "l1 ball", False),
            ("squared hinge", "boxed net", True),
            ("squared", "non-negative l1", True),
            ("squared", "linf norm", False),
            ("squared", "box", True),
            ("huber", "groups", True),
            ("huber", "simplex", True),
            ("multinomial", "elastic net", True),
            ("multinomial", "l2 norm", False),
            ("hinge", "l2", True),
        ]
    ),
)
def test_the_gap_bounds_the_error_and_closes_at_the_optimum(loss, penalty, intercept):
    twin, weights = cases.PENALTIES[penalty][1], cases.sample_weights()
    problem = cases.problem(loss, penalty, fit_intercept=intercept, sample_weight=weights)
    best, w, c = optimum.linear(*cases.data(loss), loss, twin, intercept, weights)
    rng = np.random.default_rng(0)
    for distance in [10, 1, 1, 0.1, 0.1, 0.01, 1e-3, 0]:
        near = twin.project(w + distance * rng.normal(size=w.shape))
        found = problem.assess(jo.LinearModel(near, intercept * (c + distance * rng.normal(size=np.shape(c)))))
        assert found.certified
        assert -1e-8 <= found.objective - best <= found.gap + 1e-8
    assert found.objective == pytest.approx(best, abs=1e-7)
    assert found.gap < 1e-4 or loss == "hinge"  # Its slopes make no tight dual point.


@pytest.mark.slow
@pytest.mark.parametrize(("loss", "penalty"), [("squared", "zero"), ("log cosh", "zero")])
def test_with_no_certificate_the_gap_is_the_gradients_length(loss, penalty):
    X, y = cases.data(loss)
    slopes = reference.LOSSES[loss][1](y, 0 * y)
    found = cases.problem(loss, penalty).assess(np.zeros(cases.N_FEATURES))
    assert not found.certified
    assert found.gap == pytest.approx(np.hypot(np.linalg.norm(X.T @ slopes / len(y)), slopes.mean()))


def test_whole_number_sample_weights_are_repeated_rows():
    X, y = cases.data()
    counts = np.arange(len(y)) % 4
    counts[5] = 1000
    model = jo.LinearModel(np.linspace(-1, 1, X.shape[1]), 0.3)
    weighted = cases.problem(sample_weight=counts).assess(model)
    repeated = jo.LinearProblem(X.repeat(counts, 0), y.repeat(counts), jo.losses.Logistic(), jo.penalties.L1(0.03))
    np.testing.assert_allclose(weighted[:2], repeated.assess(model)[:2], rtol=1e-12)


def test_the_objective_has_a_gradient_on_sparse_rows():
    X, y = cases.data("squared")
    model = jo.LinearModel(np.linspace(-1, 1, X.shape[1]), 0.3)
    gradient = jax.jit(jax.grad(cases.problem("squared", "l2").objective))(model)
    np.testing.assert_allclose(gradient.weights, X.T @ (X @ model.weights + 0.3 - y) / len(y) + 3 * model.weights)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"y": [1, 0, 1]}, r"-1 or \+1 for the Logistic loss, but y\[1\] is 0"),
        ({"y": [1, np.nan, 1]}, r"y\[1\] is nan"),
        ({"y": [1, -1]}, r"y must have one entry for each of the 3 rows, but has shape \(2,\)"),
        ({"X": pd.DataFrame({"city": ["a", "b", "a"]})}, "the estimators take frames with categories"),
        ({"y": ["a", "b", "a"]}, "y must hold real numbers"),
        ({"y": [0, 1.5, 2], "loss": jo.losses.Multinomial()}, r"y\[1\] is 1.5"),
        ({"y": [0, 1, 2], "loss": jo.losses.Multinomial(2)}, r"from 0 to 1 .* y\[2\] is 2"),
        ({"sample_weight": [1, 1, -2]}, r"sample_weight\[2\] is -2"),
        ({"sample_weight": [1, np.inf, 1]}, r"sample_weight\[1\] is inf"),
        ({"sample_weight": [1, 1]}, "sample_weight must have one entry for each"),
        ({"loss": "logistic"}, "loss must be like"),
        ({"loss": jo.losses.Logistic}, "loss must be like"),
        ({"loss": lambda label, margin: margin * np.ones(2)}, "loss must return one number"),
        ({"penalty": 0.1}, "penalty must be like"),
        ({"penalty": jo.penalties.L1([1, 2])}, "one for each feature"),
        ({"penalty": jo.penalties.L1(1).on(True)}, "takes no mask"),
    ],
)
def test_bad_arguments_are_refused_by_name(changes, message):
    good = {
        "X": scipy.sparse.eye_array(3),
        "y": [1, -1, 1],
        "loss": jo.losses.Logistic(),
        "penalty": jo.penalties.Zero(),
    }
    with pytest.raises(ValueError, match=message):
        jo.LinearProblem(**good | changes)
