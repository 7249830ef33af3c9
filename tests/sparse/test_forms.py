"""Each primitive, in each form, against dense NumPy."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays
from jax.experimental.sparse import BCOO

import jaxopt_online as jo
from jaxopt_online.sparse import Table, array_form, as_rows, cpu_form
from tests.marks import slow_except

pytestmark = pytest.mark.usefixtures("float64")

N, D = 6, 11
quarters = st.integers(-8, 8).map(lambda count: count / 4)


@jax.jit
def in_each_form(X, *arguments):
    rows = as_rows(BCOO.fromdense(X, nse=N * D))  # One shape, whatever the pattern.
    return {"cpu": primitives(cpu_form, rows, *arguments), "array": primitives(array_form, rows, *arguments)}


def primitives(form, rows, batch, weights, coefficients):
    csr, chosen = rows.csr, coefficients[: batch.size]
    table = Table.of((weights, jnp.zeros_like(weights))).with_scratch()
    updated = table.updated(form, csr, batch, chosen, lambda _, entry, gradient: (entry[0] - gradient, entry[1] + 1))
    return (
        form.matvec(csr, weights),
        form.rmatvec(csr, coefficients),
        form.column_squares(csr, coefficients),
        *rows.products(form, batch, weights),
        rows.combination(form, batch, chosen),
        *updated.entries(),
    )


@pytest.mark.parametrize(
    ("batch_size", "classes", "dtype"), slow_except([(1, (), "f4"), (4, (), "f8"), (3, (2,), "f8")])
)
@given(data=st.data())
def test_primitives_are_exact_on_small_fractions(batch_size, classes, dtype, data):
    X = data.draw(arrays(dtype, (N, D), elements=quarters, fill=st.sampled_from([0.0, 1.0])))
    batch = data.draw(arrays(np.uint32, batch_size, elements=st.integers(0, N - 1)))
    weights, coefficients = (data.draw(arrays(dtype, (size, *classes), elements=quarters)) for size in (D, N))
    gradient = X[batch].T @ coefficients[:batch_size]
    visits = np.broadcast_to((gradient != 0).reshape(D, -1).any(axis=1), gradient.T.shape).T
    of_all_rows = (X @ weights, X.T @ coefficients, X.T**2 @ coefficients)
    expected = (*of_all_rows, X[batch] @ weights, (X[batch] ** 2).sum(axis=1), gradient)
    for form, found in in_each_form(X, batch, weights, coefficients).items():
        for ours, theirs in zip(found, (*expected, weights - gradient, visits), strict=True):
            np.testing.assert_array_equal(ours, theirs, err_msg=f"in the {form} form")


@pytest.mark.slow
def test_the_forms_agree_on_a_shuffled_run_with_one_very_long_row():
    rng = np.random.default_rng(0)
    X = scipy.sparse.random_array((300, 5000), density=0.002, rng=rng).tolil()
    X[17] = rng.normal(size=5000) / 30
    problem = jo.LinearProblem(X, rng.choice([-1, 1], 300), jo.losses.Logistic(), jo.penalties.L1(1e-3))
    solver = jo.LazyProx(shuffle=True, flush_every=70)
    state, found = solver.init(problem, jax.random.key(3)), {}
    for form in ("cpu", "array"):
        with jo.force_form(form):
            found[form] = solver.step(problem, state)
            assert ("scatter" in type(solver).step.lower(solver, problem, state).as_text()) == (form == "array")
    jax.tree.map(functools.partial(np.testing.assert_allclose, atol=1e-12), found["cpu"], found["array"])
