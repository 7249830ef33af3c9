import numpy as np
import pytest
from scipy.sparse import coo_array, csr_array

from jaxopt_online.io import FileLayout, Model
from jaxopt_online.io.model import scale_rows_to_unit_length

X = np.array([[3.0, 4.0], [0.0, 0.0], [0.0, -2.0]])
WEIGHTS = np.array([1.0, 2.0])
SCORES = np.array([10.5, -0.5, -4.5])


@pytest.mark.parametrize("form", [np.asarray, np.ndarray.tolist, csr_array, coo_array])
def test_scores(form):
    np.testing.assert_array_equal(Model(WEIGHTS, -0.5).decision_function(form(X)), SCORES)


@pytest.mark.parametrize(
    ("settings", "expected"),
    [
        ({"loss": "hinge", "labels": ("2.0", "4.0")}, [4, 2, 2]),
        ({"loss": "logistic", "labels": ("ham", "spam")}, ["spam", "ham", "ham"]),
        ({"loss": "logistic"}, [1, -1, -1]),
        ({"loss": "huber"}, SCORES.tolist()),
    ],
)
def test_predictions_are_in_the_training_labels(settings, expected):
    assert Model(WEIGHTS, -0.5, **settings).predict(X).tolist() == expected


def test_binary_probabilities():
    positive = 1 / (1 + np.exp(-SCORES))
    probabilities = Model(WEIGHTS, -0.5, loss="logistic").predict_proba(X)
    np.testing.assert_allclose(probabilities, np.stack([1 - positive, positive], axis=1))
    with pytest.raises(ValueError, match="hinge"):
        Model(WEIGHTS, -0.5, loss="hinge").predict_proba(X)


def test_multiclass():
    weights, intercept = np.array([[1.0, 0, 0], [0, 0, -1]]), np.array([0, 0.5, 0])
    model = Model(weights, intercept, loss="multinomial", labels=("a", "b", "c"))
    assert model.predict(X).tolist() == ["a", "b", "c"]
    odds = np.exp(X @ weights + intercept)
    np.testing.assert_allclose(model.predict_proba(X), odds / odds.sum(axis=1, keepdims=True))


def test_unit_rows_leave_the_callers_matrix_alone():
    rows = csr_array(X)
    np.testing.assert_allclose(Model(WEIGHTS, 0, unit_rows=True).decision_function(rows), [2.2, 0, -2])
    np.testing.assert_array_equal(rows.toarray(), X)


@pytest.mark.parametrize(("dtype", "scale"), [(np.float32, 1e30), (np.float64, 1e300), (np.float64, 1e-300)])
def test_scaling_rows_whose_squares_are_out_of_range(dtype, scale):
    rows = csr_array((np.tile(X, (30_000, 1)) * scale).astype(dtype))
    scale_rows_to_unit_length(rows)
    np.testing.assert_allclose(rows.toarray(), np.tile([[0.6, 0.8], [0, 0], [0, -1]], (30_000, 1)), rtol=1e-6)


def test_layout():
    model = Model(WEIGHTS, 0, labels=("0", "1"), zero_based=True)
    assert model.layout == FileLayout(zero_based=True, n_features=2, labels=("0", "1"))


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: Model([1, np.nan], 0), r"weights\[1\] is nan"),
        (lambda: Model(WEIGHTS, [0, 0]), "intercept must have shape"),
        (lambda: Model(WEIGHTS, 0, loss="log"), "loss must be"),
        (lambda: Model(WEIGHTS, 0, loss="multinomial"), "do not fit"),
        (lambda: Model(WEIGHTS, 0, labels=("1", "+1")), "2 different classes"),
        (lambda: Model(WEIGHTS, 0).predict(np.ones((1, 3))), r"shape \(n, 2\)"),
        (lambda: Model(WEIGHTS, 0).predict([[0, 1], [np.inf, 0]]), r"X\[1, 0\] is inf"),
        (lambda: Model(WEIGHTS, 0).predict([[0, 1e308]]), "overflows"),
    ],
)
def test_bad_values_are_named(build, message):
    with pytest.raises(ValueError, match=message):
        build()
