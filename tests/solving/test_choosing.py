import numpy as np
import pytest
import scipy.sparse

import jaxopt_online as jo
from jaxopt_online.solving.defaults import default_solver
from tests import cases


@pytest.mark.parametrize(
    ("loss", "penalty", "rows", "matrix", "expected"),
    [
        ("logistic", "l1", 10, scipy.sparse.csr_array, jo.ProxNewton),
        ("multinomial", "groups", 41, np.asarray, jo.ProxNewton),
        ("logistic", "l2", 10, scipy.sparse.csr_array, jo.SDCA),
        ("logistic", "l2", 41, scipy.sparse.csr_array, jo.ProxNewton),
        ("logistic", "l2", 10, np.asarray, jo.ProxNewton),
        ("logistic", "zero", 10, scipy.sparse.csr_array, jo.ProxNewton),
        ("squared", "l1 ball", 41, np.asarray, jo.DASVRDA),
        ("hinge", "linf norm", 41, np.asarray, jo.SDCA),
    ],
)
def test_the_default_follows_the_types_and_the_shape(loss, penalty, rows, matrix, expected):
    X, y = cases.data(loss)
    problem = cases.problem(loss, penalty).replace(X=matrix(X[:rows]), y=y[:rows])
    assert type(default_solver(problem)) is expected


@pytest.mark.parametrize("solver", [jo.DASVRDA(), jo.SDCA(), jo.FTRL(shuffle=True)], ids=lambda s: type(s).__name__)
def test_a_state_brings_back_its_solver(solver):
    problem = cases.problem()
    assert type(default_solver(problem, solver.init(problem))) is type(solver)


@pytest.mark.slow
def test_a_users_loss_with_rows_on_its_kink_is_fitted():
    X = (np.random.default_rng(0).random((2000, 20)) < 0.05) * 1.0
    problem = jo.LinearProblem(X, X[:, :5] @ [3, 2, 2, 1, 4], lambda y, m: abs(y - m), jo.penalties.L1(1e-3))
    assert jo.solve(problem).objective < 1.05 * 12e-3


def test_a_loss_with_a_new_value_inherits_no_certificate():
    class Halved(jo.losses.Squared):
        def value(self, label, margin):
            return super().value(label, margin) / 2

    problem = cases.problem("squared", matrix=np.asarray).replace(loss=Halved())
    assert not problem.assess(problem.initial_params()).certified
