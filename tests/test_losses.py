import jax
import numpy as np
import pytest
import scipy.optimize
import scipy.sparse

import jaxopt_online as jo
from jaxopt_online import losses
from tests import cases, reference
from tests.marks import slow_except

BUILT_IN = [name for name, loss in cases.LOSSES.items() if isinstance(loss, losses.Loss)]


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("name", BUILT_IN)
@pytest.mark.usefixtures("float64")
def test_value_slope_and_conjugate_even_at_huge_margins(name, dtype):
    loss, (value, slope) = cases.LOSSES[name], reference.LOSSES[name]
    labels = cases.data(name)[1].astype(dtype)
    margins = np.random.default_rng(0).normal(size=(len(labels), 3)).astype(dtype)
    margins[:6] *= 1e4
    margins = margins if name == "multinomial" else margins[:, 0]

    @jax.jit
    @jax.vmap
    def ours(label, margin):
        found = loss.derivative(label, margin)
        # Fenchel and Young's inequality is tight at the slope.
        return loss.value(label, margin), found, (found * margin).sum() - loss.conjugate(label, found)

    values, slopes, from_conjugate = ours(labels, margins)
    rows = list(zip(labels.astype(float), margins.astype(float), strict=True))
    close = {"rtol": 30 * np.finfo(dtype).eps, "atol": 30 * np.finfo(dtype).eps}
    assert values.dtype == slopes.dtype == dtype
    np.testing.assert_allclose(values, [value(*row) for row in rows], **close)
    np.testing.assert_allclose(slopes, [slope(*row) for row in rows], **close)
    np.testing.assert_allclose(from_conjugate, values, **close)


def counts(mean):
    X, _ = cases.data()
    return X, np.random.default_rng(0).poisson(mean * np.exp(X[:, 0] - X[:, 1] / 2))


@pytest.mark.parametrize(
    ("solver", "mean"),
    slow_except([(None, 1), (None, 1e4), (None, 0.1), (jo.SDCA(), 1), (jo.SDCA(), 100), (jo.DASVRDA(), 1)]),
)
def test_poisson_regression_reaches_and_proves_the_optimum(float64, solver, mean):
    (X, y), l1, l2 = counts(mean), 0.05 * mean, 0.01 * mean

    def objective(parts):
        """With the weights split by sign, so that it is smooth."""
        weights = parts[:13] - parts[13:26]
        means = np.exp(X @ weights + parts[26])
        return (scipy.special.kl_div(y, means).mean() + l1 * parts[:26].sum() + l2 / 2 * weights @ weights) / mean

    start, bounds = np.append(np.zeros(26), np.log(y.mean())), [(0, None)] * 26 + [(None, None)]
    best = scipy.optimize.minimize(objective, start, bounds=bounds, options={"ftol": 1e-15, "gtol": 1e-9})
    problem = jo.LinearProblem(scipy.sparse.csr_array(X), y, losses.Poisson(), jo.penalties.ElasticNet(l1, l2))
    result = jo.solve(problem, solver, tol=1e-9 * mean)
    assert (result.status, result.certified) == (jo.Status.CONVERGED, True)
    np.testing.assert_allclose(result.params.weights, best.x[:13] - best.x[13:26], atol=1e-3)
    np.testing.assert_allclose(result.objective, mean * best.fun, rtol=1e-7)
    errors, gaps = (each[: result.steps] for each in (result.trace.objective - mean * best.fun, result.trace.gap))
    assert (errors <= gaps).all()


def test_poisson_regression_refuses_a_negative_count():
    with pytest.raises(ValueError, match=r"y must be zero or more for the Poisson loss, but y\[1\] is -2"):
        jo.LinearProblem(np.eye(2), [1, -2], losses.Poisson(), jo.penalties.Zero())
