import jax
import numpy as np
import pytest
import scipy.stats

import jaxopt_online as jo
from jaxopt_online.core.random import seed_from, shuffled
from tests import cases, reference


@pytest.mark.parametrize("count", [1, 2, 17, 70_001])
def test_a_shuffle_is_a_permutation(count):
    np.testing.assert_array_equal(np.sort(jax.jit(shuffled, static_argnums=1)(seed_from(None), count)), range(count))


def test_neighbours_land_on_every_pair_of_places_equally_often():
    seeds = np.stack(np.divmod(np.arange(20_000, dtype=np.uint32), 100), axis=1)
    orders = np.asarray(jax.jit(jax.vmap(lambda seed: shuffled(seed, 20)))(seeds))
    counts = np.bincount(orders[:, 0] * 20 + orders[:, 1], minlength=400).reshape(20, 20)
    assert scipy.stats.chisquare(counts[~np.eye(20, dtype=bool)]).pvalue > 1e-3


@pytest.mark.slow
@pytest.mark.usefixtures("float64")
def test_each_pass_and_each_key_has_its_own_order_and_learns_in_it():
    X, y = cases.data()
    weights = cases.sample_weights()
    problem, solver = cases.problem(sample_weight=weights), jo.LazyProx(0.3, shuffle=True)
    state, first = solver.record(problem, solver.init(problem, jax.random.key(1)))
    state, second = solver.record(problem, state)
    orders = [np.asarray(rounds.rows[rounds.shares != 0]) for rounds in (first, second)]
    assert sorted(orders[0]) == sorted(orders[1]) == list(np.flatnonzero(weights))
    assert list(orders[0]) != list(orders[1])
    for key, is_same in [(jax.random.PRNGKey(1), True), (jax.random.key(2), False)]:
        assert np.array_equal(solver.record(problem, solver.init(problem, key))[1].rows, first.rows) == is_same

    rows, twin = np.concatenate(orders), cases.PENALTIES["l1"][1]
    expected = reference.run(
        reference.LazyAfter,
        X[rows],
        y[rows],
        "logistic",
        twin,
        lambda t: 0.3 / t**0.5,
        passes=1,
        sample_weight=weights[rows],
    )
    np.testing.assert_allclose(solver.params(problem, state).weights, expected.models[0][0], atol=1e-10)
