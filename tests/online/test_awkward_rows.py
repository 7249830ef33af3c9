"""Rows that are far heavier or longer than the rest."""

import jax
import numpy as np
import pytest
import scipy.sparse

import jaxopt_online as jo
from tests import cases, optimum


@pytest.mark.slow
def test_a_gradient_step_on_the_penalty_survives_a_sample_weight_of_1000(float64):
    X, y = cases.data()
    counts = np.r_[np.ones(20, int), 1000, np.ones(20, int)]
    problem = cases.problem(penalty="elastic net", sample_weight=counts)
    best = optimum.linear(X.repeat(counts, 0), y.repeat(counts), "logistic", cases.PENALTIES["elastic net"][1])[0]
    assert 0 < jo.solve(problem, jo.Subgradient(), max_steps=1000).objective - best < 0.01


def test_a_certificate_takes_no_copy_of_the_entries():
    X = scipy.sparse.csr_array(np.ones((512, 512), np.float32))
    problem, solver = jo.LinearProblem(X, np.arange(512), jo.losses.Squared(), jo.penalties.L1(0.1)), jo.LazyProx()
    compiled = jax.jit(solver.assess).lower(problem, jax.eval_shape(solver.init, problem)).compile()
    assert compiled.memory_analysis().temp_size_in_bytes < X.nnz


@pytest.mark.parametrize("form", ["cpu", "array"])
def test_one_very_long_row_takes_no_more_memory_than_its_entries(form):
    n = 2**14
    X = scipy.sparse.vstack([np.ones((1, n)), scipy.sparse.eye_array(n)], dtype=np.float32)
    problem, solver = jo.LinearProblem(X, np.arange(n + 1), jo.losses.Squared(), jo.penalties.L1(0.1)), jo.LazyProx()
    with jo.force_form(form):
        compiled = jax.jit(solver.step).lower(problem, jax.eval_shape(solver.init, problem)).compile()
    assert compiled.memory_analysis().temp_size_in_bytes < 200 * X.nnz
