import numpy as np
import pytest
import scipy.sparse

import jaxopt_online as jo
from tests import cases, optimum, reference

pytestmark = pytest.mark.usefixtures("float64")


@pytest.mark.slow
@pytest.mark.parametrize(
    ("solver", "twin", "batch_size"),
    [
        (jo.LazyProx(0.3, flush_every=9), lambda: reference.LazyAfter(9), 1),
        (jo.DelayedProx(0.3, 9), lambda: reference.Delayed(9), 1),
        (jo.LazyProx(0.3, "before"), reference.Fobos, 3),
    ],
    ids=["after", "delayed", "before"],
)
def test_rounds_are_scored_before_they_are_learnt(solver, twin, batch_size):
    weights, solver = cases.sample_weights(), solver.replace(batch_size=batch_size)
    problem, penalty = cases.problem(penalty="l1 for each", sample_weight=weights), cases.PENALTIES["l1 for each"][1]
    options = {"passes": 1, "batch_size": batch_size, "sample_weight": weights}
    expected = reference.run(twin, *cases.data(), "logistic", penalty, lambda t: 0.3 / t**0.5, **options)
    _, rounds = solver.record(problem, solver.init(problem))
    for found, wanted in zip(rounds[:3], (expected.losses, expected.penalties, expected.nonzeros), strict=True):
        np.testing.assert_allclose(found, np.pad(wanted, (0, len(found) - len(wanted))), atol=1e-12)
    assert np.array_equal(np.asarray(rounds.rows)[np.asarray(rounds.shares) != 0], np.flatnonzero(weights))


def test_the_progressive_loss_is_the_weighted_mean_over_rows():
    weights, solver = cases.sample_weights(), jo.LazyProx(0.3, "before", batch_size=3)
    problem = cases.problem(matrix=np.asarray, sample_weight=weights)
    options = {"passes": 1, "batch_size": 3, "sample_weight": weights}
    twin = cases.PENALTIES["l1"][1]
    expected = reference.run(reference.Fobos, *cases.data(), "logistic", twin, lambda t: 0.3 / t**0.5, **options)
    sizes = np.bincount(np.arange(np.count_nonzero(weights)) // 3)
    _, info = solver.step(problem, solver.init(problem))
    assert info.progressive_loss == pytest.approx(sizes @ expected.losses / weights.sum())


def regret_by_pass(solver, loss, penalty, matrix=np.asarray, passes=4096):
    """After whole passes, the best fixed model in hindsight is the batch optimum."""
    X, y = cases.data(loss)
    best, weights, _ = optimum.linear(X, y, loss, cases.PENALTIES[penalty][1], intercept=False)
    regret = jo.regret(cases.problem(loss, penalty, matrix, fit_intercept=False), solver, weights, passes=passes)
    return best, np.asarray(regret)[len(y) - 1 :: len(y)]


def late_exponent(regret):
    """The `p` for which the regret grows as `T^p`, over the last sixteenfold of rounds."""
    return np.log((regret[4095] - regret[1023]) / (regret[255] - regret[63])) / np.log(16)


@pytest.mark.slow
@pytest.mark.parametrize(
    "solver",
    [jo.DelayedProx(0.5, 10), jo.GeneralDelay(0.5, 10, 0.3, 0.7), jo.LazyProx(0.5, flush_every=10)],
    ids=["algorithm 1", "algorithm 2", "algorithm 3"],
)
def test_regret_grows_no_faster_than_the_root_of_the_rounds(solver):
    _, regret = regret_by_pass(solver, "logistic", "l1")
    assert regret[-1] > 0
    assert late_exponent(regret) < 0.52


@pytest.mark.slow
def test_a_constant_step_has_linear_regret_and_the_sum_is_right():
    best, regret = regret_by_pass(jo.FOBOS(lambda count: 0.5), "logistic", "l1", scipy.sparse.csr_array)
    assert late_exponent(regret) > 0.98
    plain = reference.run(
        reference.Fobos, *cases.data(), "logistic", reference.Net(0.03), lambda t: 0.5, intercept=False
    )
    assert regret[1] == pytest.approx(sum(plain.losses) + sum(plain.penalties) - 2 * cases.N_ROWS * best)


def test_subgradient_descent_has_logarithmic_regret_when_strongly_convex():
    convexity = 3.0
    _, regret = regret_by_pass(jo.Subgradient(lambda count: 1 / (convexity * (count + 1))), "hinge", "l2")
    # Hazan, Agarwal and Kale 2007. The ridge's gradient is never longer than the longest row.
    longest_gradient = 2 * np.linalg.norm(cases.data()[0], axis=1).max()
    rounds = cases.N_ROWS * np.arange(1, len(regret) + 1)
    assert (regret <= longest_gradient**2 / (2 * convexity) * (1 + np.log(rounds))).all()
    assert abs(late_exponent(regret)) < 0.02
