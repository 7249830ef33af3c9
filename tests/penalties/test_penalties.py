import functools
import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays

from jaxopt_online import penalties, sets
from jaxopt_online.penalties.base import can_catch_up
from tests import cases, optimum, reference

pytestmark = pytest.mark.usefixtures("float64")

prox = jax.jit(lambda penalty, point, step: penalty.prox(point, step))


@pytest.mark.parametrize("name", cases.PENALTIES)
def test_prox_and_value_agree_with_cvxpy(name):
    make, twin = cases.PENALTIES[name]
    point = np.random.default_rng(0).normal(size=(cases.N_FEATURES, 2))
    found, value = jax.jit(lambda penalty: (w := penalty.prox(point, 1.7), penalty.value(w)))(make())
    np.testing.assert_allclose(found, optimum.prox(twin, point, 1.7), atol=2e-5)
    assert value == pytest.approx(twin.value(np.asarray(found)), abs=1e-12)


@pytest.mark.parametrize("name", cases.PENALTIES)
def test_all_that_a_solver_asks_of_a_penalty_agrees_with_numpy(name):
    make, twin = cases.PENALTIES[name]
    point, move = np.random.default_rng(0).normal(size=(2, cases.N_FEATURES))
    inside, steps = twin.project(point), np.array([0.9, 0.2, 0.5])
    # At a kink, the twin takes the shortest subgradient.
    kinked = np.where(cases.LABELS == 7, 0, inside)

    @jax.jit
    def ours(penalty, point, inside, kinked):
        found = {
            "project": penalty.project(point),
            "prox_after": penalty.prox_after(point, move, 0.7),
            "subgradient": penalty.subgradient(kinked),
            "subgradient at zero": penalty.subgradient(0 * point),
        }
        if can_catch_up(penalty):
            elapsed = jax.vmap(penalty.elapsed)(steps).sum()
            found["catch_up"] = penalty.catch_up(inside, elapsed)
            found["catch_up_after"] = penalty.catch_up_after(inside + move, move, elapsed)
        return found

    one_by_one = functools.reduce(twin.prox, steps, inside)
    expected = {
        "project": inside,
        "prox_after": twin.prox(point - move, 0.7),
        "subgradient": twin.subgradient(kinked),
        "subgradient at zero": twin.subgradient(0 * point),
        "catch_up": one_by_one,
        "catch_up_after": one_by_one,
    }
    for method, found in ours(make(), point, inside, kinked).items():
        np.testing.assert_allclose(found, expected[method], rtol=0, atol=1e-12, err_msg=method)


@pytest.mark.parametrize("p", [1.5, 3, np.inf])
def test_projection_onto_any_ball(p):
    point = np.random.default_rng(0).normal(size=7)
    ball = sets.LpBall(p, 0.8)
    found = prox(ball, point, 1.0)
    np.testing.assert_allclose(found, optimum.prox(reference.Ball(p, 0.8), point, 1), atol=2e-5)
    np.testing.assert_array_equal(prox(ball, point / 100, 1.0), point / 100)
    assert (ball.value(found), ball.value(point)) == (0, np.inf)


@pytest.mark.parametrize("constraint", [sets.L1Ball(0.3), sets.L2Ball(0.3), sets.Simplex(), sets.Box(0.1, 0.3)])
def test_a_float32_projection_from_far_away_lands_inside(constraint):
    point = 1e4 * np.random.default_rng(0).normal(size=5000).astype(np.float32)
    assert jax.jit(lambda set_: set_.value(set_.project(point)))(constraint) == 0


@jax.jit
def caught_up(l1, l2, lower, weights, steps):
    penalty = penalties.ElasticNet(l1, l2) + sets.Box(lower)
    return penalty.catch_up(weights, penalty.elapsed(steps).sum())


@given(
    l1=st.sampled_from([0.0, 1e-3, 0.5]),
    l2=st.sampled_from([0.0, 1e-300, 1e-9, 0.1, 1e4]),
    lower=st.sampled_from([-np.inf, 0.0, 0.25]),
    weights=arrays(float, 4, elements=st.floats(-5, 5)),
    steps=arrays(float, 60, elements=st.floats(0, 2)),
)
def test_catching_up_equals_the_missed_steps_one_by_one(l1, l2, lower, weights, steps):
    twin = reference.Net(l1, l2, lower)
    expected = weights = twin.project(weights)
    for step in steps:
        expected = twin.prox(expected, step)
    np.testing.assert_allclose(caught_up(l1, l2, lower, weights, steps), expected, rtol=0, atol=1e-12)


def test_a_norm_spans_the_chosen_leaves_and_no_others():
    params = {"a": jnp.array([3.0]), "b": jnp.array([[4.0]]), "bias": jnp.array(9.0)}
    for mask in (
        {"a": True, "b": True, "bias": False},
        {"a": 1, "b": np.True_, "bias": jnp.array(0)},
        lambda params: jax.tree.map(lambda leaf: leaf.ndim > 0, params),
    ):
        penalty = penalties.L2Norm(2.5).on(mask)
        assert penalty.value(params) == 12.5
        assert jax.tree.map(float, jax.tree.map(jnp.sum, prox(penalty, params, 1.0))) == {"a": 1.5, "b": 2, "bias": 9}


def test_a_key_chooses_the_leaves_that_have_it_on_their_path_and_survives_pickling():
    params = {"first": {"kernel": 2.0, "bias": 4.0}, "kernel": (8.0, 16.0), "kernels": 32.0}
    penalty = pickle.loads(pickle.dumps(penalties.L1(0.5).on("kernel")))
    assert penalty.value(params) == 13
    assert prox(penalty, params, 2.0) == {"first": {"kernel": 1, "bias": 4}, "kernel": (7, 15), "kernels": 32}
    structures = [jax.tree.structure(penalties.L1(1.0).on(key)) for key in ("kernel", "first")]
    assert [structure == jax.tree.structure(penalty) for structure in structures] == [True, False]
    assert hash(penalty.mask) == hash(penalties.L1(1.0).on("kernel").mask)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: penalties.L1(-0.1), "strength must be zero or more, but strength is -0.1"),
        (lambda: penalties.ElasticNet(0.1, [0, np.nan]), r"l2\[1\] is nan"),
        (lambda: penalties.L1(lambda step: 0.1), "not a function. optax.inject_hyperparams"),
        (lambda: penalties.L2("0.1"), "strength must hold real numbers"),
        (lambda: penalties.L2Norm([1, 2]), "strength must be one number"),
        (lambda: penalties.GroupLasso(0.1, [[0, 1], [2]]), "groups must give each feature's group"),
        (lambda: penalties.GroupLasso([1, 2], [0, 1, 2]).check(np.ones(3)), "one for each of the 3 groups"),
        (lambda: penalties.GroupLasso(1, [0, 1]).check(np.ones(3)), "groups labels 2 features"),
        (lambda: penalties.L1([1, 2]).check(np.ones(3)), "one for each feature"),
        (lambda: penalties.L1(1).on({"w": True}).check({"v": 1.0}), "mask does not match"),
        (lambda: penalties.L1(1).on({"w": False}).check({"w": 1.0}), "chooses no leaf"),
        (lambda: penalties.L1(1).on("v").value({"w": 1.0}), r"'v' chooses no leaf; there are params\['w'\]"),
        (lambda: penalties.L1(1).on(["w", "v"]), r"mask must be one key, .* mask\[0\] is 'w'"),
        (lambda: penalties.L1(1).on({"w": 0.5}), r"mask\['w'\] is 0.5"),
        (lambda: penalties.L1(1).on({"w": np.ones(3, bool)}), r"mask\['w'\] is an array of shape \(3,\)"),
        (lambda: penalties.L1(1).on(lambda params: {"w": "no"}).value({"w": 1.0}), r"mask\['w'\] is 'no'"),
        (lambda: jax.jit(penalties.L1(1).on)(True), "mask is traced"),
        (lambda: sets.Box([0, 2], 1), r"lower\[1\] is 2"),
        (lambda: sets.Box(0) + penalties.L2Norm(1), "not to L2Norm"),
        (lambda: penalties.L1(1) + penalties.L2(1), "use ElasticNet"),
        (lambda: sets.L1Ball(-1), "radius must be zero or more"),
        (lambda: sets.LpBall(0.5, 1), "p must be a plain number from 1"),
    ],
)
def test_bad_settings_are_refused_by_name(make, message):
    with pytest.raises(ValueError, match=message):
        make()
