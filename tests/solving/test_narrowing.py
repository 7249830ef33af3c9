import numpy as np
import pytest
import scipy.sparse

import jaxopt_online as jo
from jaxopt_online.solving.narrowing import narrowed
from tests import cases, optimum

WIDTH = 50_000
PLACES = 7 + 3000 * np.arange(cases.N_FEATURES)


def spread(values, elsewhere=0):
    wide = np.full(WIDTH, elsewhere, np.asarray(values).dtype)
    wide[PLACES] = values
    return wide


def wide_problem(name):
    X, y = cases.data()
    penalty = {
        "l1 for each": lambda: jo.penalties.ElasticNet(spread(cases.EACH, 1), 0.1),
        "groups": lambda: jo.penalties.GroupLasso([1, *cases.EACH_GROUP], spread(cases.LABELS, -1)),
    }[name]()
    return jo.LinearProblem(scipy.sparse.csr_array([spread(row) for row in X]), y, jo.losses.Logistic(), penalty)


@pytest.mark.parametrize("name", ["l1 for each", "groups"])
def test_empty_columns_are_left_out_and_come_back_as_zeros(float64, name):
    problem = wide_problem(name)
    assert narrowed(problem, None)[0].weights_shape == (cases.N_FEATURES - 1,)
    _, weights, _ = optimum.linear(*cases.data(), "logistic", cases.PENALTIES[name][1])
    first = jo.solve(problem, tol=1e-2)
    result = jo.solve(problem, state=first.state, tol=1e-10)
    np.testing.assert_allclose(result.params.weights, spread(weights), atol=1e-4)
    assert result.trace.objective[0] < first.objective


def test_a_start_on_an_empty_column_is_kept():
    start = np.zeros(WIDTH)
    start[[1, 40_000]] = 2, -3
    model = jo.LinearModel(start, 0.0)
    problem, narrowing = narrowed(wide_problem("l1 for each"), model)
    assert problem.weights_shape[0] < 20
    np.testing.assert_array_equal(narrowing.widen(narrowing.narrow(model)).weights, start)
