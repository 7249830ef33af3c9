"""Small runs are compiled for one thread, and that never gets in a caller's way."""

import jax
import numpy as np
import pytest
import scipy.sparse

import jaxopt_online as jo
from jaxopt_online.core import compilation
from tests import cases


def test_only_small_problems_and_sparse_ones_with_short_vectors_keep_to_one_thread():
    wide = scipy.sparse.csr_array(([1.0, 1.0], ([0, 1], [0, 2**17])))
    assert not cases.problem("logistic", "l1", scipy.sparse.csr_array).gains_from_threads
    assert not cases.problem("logistic", "l1", np.asarray).gains_from_threads
    assert jo.LinearProblem(np.ones((2**12, 2**10)), np.ones(2**12), jo.losses.Squared(), None).gains_from_threads
    assert jo.LinearProblem(wide, np.array([1, -1]), jo.losses.Logistic(), jo.penalties.L2(1)).gains_from_threads


@pytest.mark.skipif(jax.default_backend() != "cpu", reason="the options are the CPU's")
def test_xla_still_knows_the_options():
    assert compilation._can_keep_to_one_thread()


@pytest.mark.slow
def test_a_callers_jit_may_close_over_the_problem_and_the_state():
    problem, solver = cases.problem("logistic", "l1", scipy.sparse.csr_array), jo.ProxNewton()
    state = jo.solve(problem, solver, max_steps=3).state

    def weights():
        return jo.solve(problem, solver, state=state, max_steps=3).params.weights

    np.testing.assert_allclose(jax.jit(weights)(), weights(), atol=1e-6)
