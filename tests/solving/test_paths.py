import jax
import numpy as np
import pytest

import jaxopt_online as jo
from jaxopt_online.solving import paths
from tests import cases, optimum, reference

X, Y = cases.data()
WEIGHTS = cases.sample_weights()


@pytest.mark.slow
def test_a_path_falls_from_the_zeroing_strength_through_the_optima(float64):
    problem = cases.problem(penalty="elastic net", sample_weight=WEIGHTS)
    path = jo.path(problem, 6, ratio=0.01, tol=1e-9)
    positive = np.average(Y > 0, weights=WEIGHTS)
    zeroing = abs(np.average(X.T * (positive - (Y > 0)), weights=WEIGHTS, axis=1)).max()
    np.testing.assert_allclose(path.strengths, zeroing * np.geomspace(1, 0.01, 6), rtol=1e-7)
    assert (path.status == jo.Status.CONVERGED).all()
    assert path.nonzeros[0] == 0 < path.nonzeros[1]
    for strength, found in zip(np.asarray(path.strengths), path.params.weights, strict=True):
        _, weights, _ = optimum.linear(X, Y, "logistic", reference.Net(strength, 0.3), sample_weight=WEIGHTS)
        np.testing.assert_allclose(found, weights, atol=1e-4)

    compiled = paths._whole_path._cache_size()
    again = jo.path(problem, np.repeat(path.strengths[::2], 2), tol=1e-9)
    assert paths._whole_path._cache_size() == compiled
    assert again.steps[2] > 0
    assert not again.steps[1::2].any(), "each point starts from the one before"


@pytest.mark.parametrize("penalty", ["groups", "l1 for each", "non-negative l1", "linf norm"])
def test_the_first_strength_is_the_least_that_zeroes_every_penalised_weight(float64, penalty):
    problem = cases.problem("squared", penalty, np.asarray, fit_intercept=False)
    gradient = -X.T @ cases.data("squared")[1] / len(X)
    shares = cases.EACH_GROUP / cases.EACH_GROUP.max()
    expected = {
        "groups": max(
            np.linalg.norm([gradient * (each == cases.LABELS) for each in np.unique(cases.LABELS)], axis=1) / shares
        ),
        "l1 for each": max(abs(gradient[1:]) * cases.EACH.max() / cases.EACH[1:]),
        "non-negative l1": max(-gradient),
        "linf norm": abs(gradient).sum(),
    }
    np.testing.assert_allclose(paths.falling_strengths(problem, 2), [expected[penalty], expected[penalty] / 1000], 1e-7)


def test_a_path_runs_under_jit_with_another_solver():
    problem = cases.problem(penalty="l2", matrix=np.asarray)
    path = jax.jit(lambda strengths: jo.path(problem, strengths, jo.DASVRDA()))(np.array([1.0, 0.1]))
    expected = [optimum.linear(X, Y, "logistic", reference.Net(l2=each))[0] for each in (1.0, 0.1)]
    np.testing.assert_allclose(path.objective, expected, atol=1e-4)


@pytest.mark.parametrize(
    ("penalty", "options", "message"),
    [
        ("l1", {"strengths": 0}, "strengths"),
        ("l1", {"strengths": []}, "strengths"),
        ("l1", {"strengths": 0.1}, "strengths"),
        ("l1", {"strengths": [0.1, -1]}, r"strengths\[1\]"),
        ("l1", {"ratio": 2}, "ratio"),
        ("l1", {"strengths": [0.1], "ratio": 0.1}, "ratio"),
        ("l1", {"solver": jo.FOBOS()}, "reaches the optimum"),
        ("simplex", {}, "Simplex has none"),
    ],
)
def test_bad_arguments_are_refused_by_name(penalty, options, message):
    with pytest.raises(ValueError, match=message):
        jo.path(cases.problem(penalty=penalty), **options)


@pytest.mark.slow
def test_a_path_runs_on_a_sparse_problem_that_jit_closes_over():
    problem = cases.problem("multinomial")
    path = jax.jit(lambda strengths: jo.path(problem, strengths))(np.array([0.1, 0.03]))
    best, *_ = optimum.linear(*cases.data("multinomial"), "multinomial", reference.Net(0.03))
    assert path.objective[1] == pytest.approx(best, abs=1e-4)
