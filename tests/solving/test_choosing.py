import numpy as np
import pytest
import scipy.sparse

import jaxopt_online as jo
from jaxopt_online.solving.choosing import default_solver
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
