import jax
import numpy as np
import pytest
import scipy.sparse

import jaxopt_online as jo
from jaxopt_online.solving.presolve import presolved
from tests import cases, optimum
from tests.marks import slow_except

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


@pytest.mark.slow
@pytest.mark.parametrize("name", ["l1 for each", "groups"])
def test_empty_columns_are_left_out_and_come_back_as_zeros(float64, name):
    problem = wide_problem(name)
    assert presolved(problem, None)[0].weights_shape == (cases.N_FEATURES - 1,)
    _, weights, _ = optimum.linear(*cases.data(), "logistic", cases.PENALTIES[name][1])
    first = jo.solve(problem, tol=1e-2)
    result = jo.solve(problem, state=first.state, tol=1e-10)
    np.testing.assert_allclose(result.params.weights, spread(weights), atol=1e-4)
    assert result.trace.objective[0] < first.objective


def test_a_start_on_an_empty_column_is_kept():
    start = np.zeros(WIDTH)
    start[[1, 40_000]] = 2, -3
    model = jo.LinearModel(start, 0.0)
    problem, presolve = presolved(wide_problem("l1 for each"), model)
    assert problem.weights_shape[0] < 20
    np.testing.assert_array_equal(presolve.widen(presolve.narrow(model)).weights, start)


def text(penalty, loss="logistic"):
    """Each row has some of the 13 shared columns, and 120 that are its own, with ties among their values."""
    (X, y), rng = cases.data(loss), np.random.default_rng(0)
    own = scipy.sparse.block_diag([scipy.sparse.coo_array(rng.integers(-3, 4, (1, 120)) / 10) for _ in y])
    X = scipy.sparse.hstack([X, own], format="csr")[:, rng.permutation(X.shape[1] + own.shape[1])]
    return jo.LinearProblem(X, y, cases.LOSSES[loss], penalty)


@pytest.mark.parametrize(
    ("penalty", "loss"), slow_except([("L2", "logistic"), ("L1", "logistic"), ("L1", "multinomial")])
)
def test_columns_that_occur_once_are_merged_and_the_gap_holds_for_the_whole_problem(float64, penalty, loss):
    problem = text(getattr(jo.penalties, penalty)(0.002), loss)
    assert presolved(problem, None, may_merge=True)[0].X.shape[1] < 60
    result = jo.solve(problem, tol=1e-9)
    whole = problem.assess(result.params)
    assert result.status == jo.Status.CONVERGED
    assert result.objective == pytest.approx(float(whole.objective), abs=1e-12)
    assert whole.certified
    assert whole.gap < 1e-7


@pytest.mark.slow
def test_a_run_on_merged_columns_resumes_and_a_start_outside_them_is_kept(float64):
    problem = text(jo.penalties.L2(0.002))
    first, whole = (jo.solve(problem, tol=0, max_steps=steps) for steps in (1, 2))
    resumed = jo.solve(problem, state=first.state, tol=0, max_steps=1)
    np.testing.assert_allclose(resumed.params.weights, whole.params.weights, atol=1e-12)

    start = jo.LinearModel(np.random.default_rng(0).normal(size=problem.X.shape[1]), 0.0)
    presolve = presolved(problem, start, may_merge=True)[1]
    np.testing.assert_array_equal(presolve.widen(presolve.narrow(start)).weights, start.weights)


@pytest.mark.slow
def test_a_known_start_on_known_rows_can_be_checked_under_jit(float64):
    problem = text(jo.penalties.L2(0.002))
    start = jo.solve(problem, tol=0, max_steps=1).params

    def solved(strength):
        return jo.solve(problem.replace(penalty=jo.penalties.L2(strength)), params=start, tol=0, max_steps=1).params

    np.testing.assert_allclose(jax.jit(solved)(0.004).weights, solved(0.004).weights, atol=1e-9)
