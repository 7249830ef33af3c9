"""Every spelling of a matrix gives the same rows."""

import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse as sp
from jax.experimental.sparse import BCOO, BCSR

from jaxopt_online.sparse import as_rows

DENSE = np.array([[0, 2, 0, 1], [0, 0, 0, 0], [3, 0, 0, 4]])
# Out of order, with a repeat, a stored zero, and a pair that cancels.
VALUES, COLUMNS, STARTS = [1, 2, 0, 1, 3, 3, 5, -5], [3, 1, 2, 3, 0, 3, 1, 1], [0, 2, 3, 8]
ROWS = np.repeat([0, 1, 2], np.diff(STARTS))


def messy_csr():
    arrays = [np.array(VALUES, np.float32), np.array(COLUMNS, np.int64), np.array(STARTS, np.int64)]
    for array in arrays:
        array.flags.writeable = False
    return sp.csr_array(tuple(arrays), shape=(3, 4))


def padded_bcoo():
    indices = np.stack([[*ROWS, 3, 0], [*COLUMNS, 4, 4]], axis=1)
    return BCOO((jnp.array([*VALUES, 7, 7], float), jnp.array(indices)), shape=(3, 4))


SPELLINGS = {
    **{name: lambda name=name: sp.coo_array(DENSE).asformat(name) for name in "bsr coo csc csr dia dok lil".split()},  # noqa: SIM905
    "matrix": lambda: sp.csr_matrix(DENSE.astype(np.uint8)),
    "messy csr": messy_csr,
    "messy coo": lambda: sp.coo_array((VALUES, (ROWS, COLUMNS)), shape=(3, 4)),
    "padded bcoo": padded_bcoo,
    "batched bcoo": jax.jit(lambda: BCOO.fromdense(DENSE, n_batch=1, nse=2)),
    "padded bcsr": jax.jit(lambda: BCSR.fromdense(DENSE, nse=7)),
}


def assert_clean(csr):
    assert csr.starts.tolist() == [0, 2, 2, 4]
    assert (csr.columns[:4].tolist(), csr.values[:4].tolist()) == ([1, 3, 0, 3], [2, 1, 3, 4])


@pytest.mark.parametrize("name", SPELLINGS)
def test_the_same_rows_and_the_callers_matrix_is_left_alone(name):
    X = SPELLINGS[name]()
    before = pickle.dumps(X)
    assert_clean(as_rows(X).csr)
    assert pickle.dumps(X) == before


@pytest.mark.parametrize("name", ["padded bcoo", "padded bcsr"])
def test_a_traced_matrix_is_cleaned_too(name):
    assert_clean(jax.jit(as_rows)(SPELLINGS[name]()).csr)


def test_similar_matrices_have_one_shape_and_multiply_as_given():
    matrices = [sp.random_array((100, 50), density=density, rng=0) for density in (0.394, 0.398)]
    rows = [as_rows(X) for X in matrices]
    assert rows[0].values.shape == rows[1].values.shape
    np.testing.assert_allclose(rows[0] @ np.arange(50), matrices[0] @ np.arange(50), rtol=1e-5)


def test_booleans_count_as_ones_even_when_repeated():
    X = sp.coo_array((np.ones(2, bool), ([0, 0], [1, 1])), shape=(1, 2))
    assert as_rows(X).values.tolist() == [2]


def test_later_writes_to_the_matrix_do_not_reach_the_rows():
    for X in (sp.csr_array(np.ones((64, 64), np.float32)), np.ones((64, 64), np.float32)):
        rows = as_rows(X)
        (X.data if sp.issparse(X) else X)[:] = 5
        assert (rows.values == 1).all()


@pytest.mark.parametrize(
    ("X", "message"),
    [
        (sp.csr_array([[0, 1], [0, np.nan]]), r"X\[1, 1\] is nan"),
        (np.array([[0, -np.inf]]), r"X\[0, 1\] is -inf"),
        (np.array([[1e60]]), "finite in float32"),
        (sp.csr_array(([1.0], [9], [0, 1]), shape=(1, 3)), "not a valid sparse matrix"),
        (np.ones(3), r"shape \(3,\)"),
        (np.ones((0, 3)), "at least one row"),
        (np.ones((2, 2), complex), "real numbers"),
        ([["a", "b"]], "real numbers"),
        ([[1, 2], [3]], "X must"),
    ],
)
def test_bad_matrices_are_refused_by_name(X, message):
    with pytest.raises(ValueError, match=message):
        as_rows(X)
