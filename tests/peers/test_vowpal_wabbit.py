"""The recipes of docs/migrating.md, against Vowpal Wabbit itself."""

from io import StringIO

import numpy as np
import pytest

import jaxopt_online as jo

vowpalwabbit = pytest.importorskip("vowpalwabbit")
pytestmark = pytest.mark.slow

N, D = 200, 6
rng = np.random.default_rng(0)
X = rng.normal(size=(N, D)).round(3)
Y = np.sign(X[:, 0] - X[:, 1] / 2 + rng.normal(size=N) / 2)
ONES, IMPORTANCE = np.ones(N), rng.integers(1, 4, N).astype(float)
# Each loss, and the factor by which Vowpal Wabbit's is larger.
LOSSES = {"logistic": (jo.losses.Logistic(), 1), "hinge": (jo.losses.Hinge(), 1), "squared": (jo.losses.Squared(), 2)}
# It would otherwise add a constant feature, and clip predictions to the labels' range before it takes a gradient.
PLAIN = "--quiet --noconstant --min_prediction -1e9 --max_prediction 1e9"


def theirs(options, weights=ONES, passes=1):
    features = [" ".join(f"{j}:{x}" for j, x in enumerate(row)) for row in X]
    with vowpalwabbit.Workspace(f"{PLAIN} {options}") as peer:
        for line in passes * [f"{y} {weight} | {row}" for y, weight, row in zip(Y, weights, features, strict=True)]:
            peer.learn(line)
        return np.array([peer.predict(f"| {j}") for j in range(D)])  # Its stored weights lack the pending penalty.


def problem(loss, weights=ONES, l1=0.0, l2=0.0):
    return jo.LinearProblem(X, Y, loss, jo.penalties.ElasticNet(l1, l2), sample_weight=weights, fit_intercept=False)


def ours(solver, problem, passes=1):
    state = solver.init(problem)
    for _ in range(passes):
        state, _ = solver.step(problem, state)
    return solver.params(problem, state).weights


@pytest.mark.parametrize("weights", [ONES, IMPORTANCE], ids=["plain", "importance"])
@pytest.mark.parametrize("name", LOSSES)
def test_ftrl_has_the_same_iterates(name, weights):
    loss, factor = LOSSES[name]
    expected = theirs(f"--loss_function {name} --ftrl --ftrl_alpha 0.3 --ftrl_beta 2", weights)
    np.testing.assert_allclose(
        ours(jo.FTRL(0.3, 2 / factor, shuffle=False), problem(loss, weights)), expected, atol=1e-5
    )


@pytest.mark.parametrize("name", LOSSES)
def test_sgd_has_the_same_iterates_when_counted_from_two(name):
    loss, factor = LOSSES[name]
    solver = jo.LazyProx(lambda count: factor * 0.1 / (count + 2) ** 0.5, shuffle=False)
    expected = theirs(f"--loss_function {name} --sgd -l 0.1 --power_t 0.5 --initial_t 1")
    np.testing.assert_allclose(ours(solver, problem(loss)), expected, atol=1e-5)


@pytest.mark.parametrize("strength", ["l1", "l2"])
@pytest.mark.parametrize("name", ["logistic", "squared"])
def test_each_of_sgds_strengths_alone_leads_to_our_optimum(name, strength):
    loss, factor = LOSSES[name]
    expected = theirs(f"--loss_function {name} --sgd -l 0.3 --{strength} 0.05", passes=100)
    found = ours(jo.FTRL(0.3, 2, shuffle=False), problem(loss, **{strength: 0.05 / factor}), passes=100)
    np.testing.assert_allclose(found, expected, atol=0.02)


def test_ftrls_strengths_over_the_total_weight_drop_the_same_noise_but_shrink_less():
    l1, passes = 0.05, 100
    options = f"--loss_function logistic --ftrl --ftrl_alpha 0.3 --ftrl_beta 2 --l1 {l1 * passes * IMPORTANCE.sum()}"
    expected = theirs(options, IMPORTANCE, passes)
    found = ours(jo.FTRL(0.3, 2, shuffle=False), problem(jo.losses.Logistic(), IMPORTANCE, l1), passes)
    assert not found[3:].any()
    assert not expected[3:].any()
    assert (expected[:2] / found[:2] > 1.5).all()


def test_names_that_are_not_numbers_are_hashed_to_the_same_columns():
    features = "cheap:2 pills pills café:-0.5 a1:3"
    row = jo.load_svmlight(StringIO(f"1 {features}\n"), hash_bits=18)[0].toarray()[0]
    expected = np.zeros(2**18)
    with vowpalwabbit.Workspace(f"{PLAIN} -b 18") as peer:
        for column, value in peer.example(f"1 | {features}").iter_features():
            expected[column] += value
    assert np.count_nonzero(expected) == 4
    np.testing.assert_array_equal(row, expected)
