import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize

from jaxopt_online import penalties, sets
from tests.sets import table

pytestmark = pytest.mark.usefixtures("float64")

GRADIENT = np.random.default_rng(0).normal(size=table.SHAPE)
oracle = jax.jit(lambda set_, gradient: set_.oracle(gradient))


@jax.jit
def answer(set_, gradient):
    vertex = set_.oracle(gradient)
    return vertex, jnp.sum(gradient * vertex) + set_.value(vertex), set_.value(3 * vertex + 0.5)


@pytest.mark.parametrize("name", table.SETS)
def test_an_oracle_agrees_with_cvxpy(name):
    set_ = table.SETS[name][0]()
    vertex, least, far_outside = answer(set_, GRADIENT)
    assert least == pytest.approx(table.least(name, lambda w: cp.sum(cp.multiply(GRADIENT, w))), abs=1e-7)
    assert far_outside == np.inf
    assert np.isfinite(answer(set_, 0 * GRADIENT)[1])
    if set_.is_indicator and name != "own":
        for scale in (1e-200, 1e200):
            np.testing.assert_allclose(answer(set_, scale * GRADIENT)[0], vertex, atol=1e-9)


@pytest.mark.parametrize("name", ["groups", "nuclear", "spectraplex", "l1 on a ball", "net on a ball"])
def test_a_prox_and_a_conjugate_agree_with_cvxpy(name):
    @jax.jit
    def ours(set_):
        near = set_.prox(GRADIENT, 1.0)
        return jnp.sum((near - GRADIENT) ** 2) / 2 + set_.value(near), set_.dual(jnp.asarray(GRADIENT)).conjugate

    distance, conjugate = ours(table.SETS[name][0]())
    assert distance == pytest.approx(table.least(name, lambda w: cp.sum_squares(w - GRADIENT) / 2), abs=1e-7)
    assert -conjugate == pytest.approx(table.least(name, lambda w: -cp.sum(cp.multiply(GRADIENT, w))), abs=1e-7)


@pytest.mark.parametrize("p", [1.0001, 1000])
def test_a_ball_of_extreme_p_attains_the_dual_norm_in_float32(p):
    vertex = oracle(sets.LpBall(p, 2), GRADIENT.astype(np.float32))
    largest = abs(GRADIENT).max()
    dual_norm = largest * np.linalg.norm(GRADIENT.ravel() / largest, p / (p - 1))
    assert np.sum(vertex * GRADIENT) == pytest.approx(-2 * dual_norm, rel=1e-5)


@pytest.mark.parametrize("l2", [0, 1e-9, 1e-5])
def test_a_weak_ridge_on_a_ball_loses_no_digits(l2):
    least = answer(penalties.ElasticNet(0.3, l2) + sets.L1Ball(1.5), GRADIENT.astype(np.float32))[1]
    assert least == pytest.approx(-1.5 * (abs(GRADIENT).max() - 0.3) + l2 * 1.5**2 / 2, abs=1e-6)


@pytest.mark.parametrize("rank", [1, 90])
def test_lanczos_finds_the_top_pair_of_a_matrix_larger_than_its_basis(rank):
    rng = np.random.default_rng(0)
    matrix = rng.normal(size=(90, rank)) @ rng.normal(size=(rank, 120))
    left, _, right = np.linalg.svd(matrix)
    np.testing.assert_allclose(oracle(sets.NuclearBall(2), matrix), -2 * np.outer(left[:, 0], right[0]), atol=1e-10)
    definite = matrix @ matrix.T / 100 + np.eye(90)
    least = np.sum(oracle(sets.Spectraplex(2), definite) * definite)
    assert least == pytest.approx(2 * np.linalg.eigvalsh(definite)[0], abs=1e-9)
    assert "svd" not in str(jax.make_jaxpr(sets.NuclearBall(2).oracle)(matrix))


def test_a_hasty_answer_owns_up_to_its_error():
    matrix = np.diag(np.linspace(0, 1, 400))
    vertex, error = jax.jit(sets.NuclearBall(2).approximate_oracle)(matrix, 0 * matrix)
    assert 1e-9 < np.sum(vertex * matrix) + 2 <= error <= 0.02


def test_the_birkhoff_oracle_agrees_with_scipy_on_ties():
    costs = np.random.default_rng(0).integers(5, size=(30, 30)) * 1.0
    best = costs[scipy.optimize.linear_sum_assignment(costs)].sum()
    assert answer(sets.Birkhoff(), costs)[1] == best


def test_a_point_just_outside_a_hull_is_told_from_one_on_its_face():
    triangle = sets.ConvexHull([[0, 0], [1, 0], [0, 1]])
    assert triangle.contains(np.array([0.3, 0.7]))
    assert not triangle.contains(np.array([0.3, 0.7 + 1e-9]))


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: sets.KSparse(0), "k must be a whole number"),
        (lambda: sets.NuclearBall(1).check(np.ones(3)), r"NuclearBall holds one matrix, but .* \[\(3,\)\]"),
        (lambda: sets.Spectraplex().check(np.ones((2, 3))), "one square matrix"),
        (lambda: sets.Birkhoff(3).check(np.eye(2)), "matrices of 3 rows"),
        (lambda: sets.ConvexHull([[0, np.nan]]), r"points\[0, 1\] is nan"),
        (lambda: sets.ConvexHull(np.ones((0, 2))), "leading axis"),
        (lambda: sets.ConvexHull(np.eye(3)).check(np.ones(2)), r"have shape \(3,\), but the params have \(2,\)"),
        (lambda: sets.EntropySimplex(0), "strength must be positive"),
        (lambda: sets.GroupBall(1, [0, 1]).check(np.ones(3)), "groups labels 2 features"),
        (lambda: sets.Product({"a": 1.0}), "parts must be a pytree of sets"),
        (lambda: sets.Product({"a": sets.Simplex()}).check({"b": 1.0}), "do not match the params"),
        (lambda: sets.Oracle(3), "function must map a gradient"),
        (lambda: sets.Oracle(lambda g: g[:1]).oracle(jnp.ones(2)), r"must return a point of shape \(2,\)"),
        (lambda: sets.L2Ball(1) + penalties.L2([1, 2]), "must be one number"),
        (lambda: sets.L2Ball(1) + penalties.L2Norm(1), "not to L2Norm"),
        (lambda: sets.Birkhoff().prox(np.eye(2), 1.0), "Birkhoff has an oracle but no projection"),
    ],
)
def test_bad_sets_are_refused_by_name(make, message):
    with pytest.raises(ValueError, match=message):
        make()
