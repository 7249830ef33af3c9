"""A state goes on over other rows, and for billions of rounds."""

import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.signal
import scipy.sparse
from jax.experimental.sparse import BCOO

import jaxopt_online as jo
from jaxopt_online.online.machinery.state import REBASE_PERIOD, KahanSum, RoundCounter
from tests import cases, reference

pytestmark = pytest.mark.usefixtures("float64")


def as_one_shape(X):
    """Dense rows, sparse only once traced, so that all chunks of one length compile once."""
    return BCOO.fromdense(X, nse=X.size)


@pytest.mark.parametrize(
    ("solver", "loss", "sizes"),
    [
        (jo.LazyProx(flush_every=5), "squared", [1, 1, 7, 1, 7, 7, 1, 1, 7, 1, 7]),
        (jo.FTRL(), "multinomial", [1] * 41),
        (jo.GeneralDelay(None, 4, 0.5), "logistic", [5] * 8),  # The row that is left over has no weight.
    ],
    ids=["lazy", "ftrl", "general delay"],
)
@pytest.mark.slow
def test_chunks_of_any_size_give_the_same_weights(solver, loss, sizes):
    whole = cases.problem(loss, "elastic net", sample_weight=cases.sample_weights())
    X, y = cases.data(loss)

    @jax.jit
    def learn(state, X, y, weights):
        return solver.step(
            jo.LinearProblem(as_one_shape(X), y, whole.loss, whole.penalty, sample_weight=weights), state
        )

    expected, info = solver.step(whole, solver.init(whole))
    state, total_loss = solver.init(whole), 0
    for rows in np.split(np.arange(sum(sizes)), np.cumsum(sizes[:-1])):
        state, part = learn(state, X[rows], y[rows], cases.sample_weights()[rows])
        state = pickle.loads(pickle.dumps(jax.device_get(state)))
        total_loss += part.weight * part.progressive_loss
    np.testing.assert_allclose(solver.params(whole, state).weights, solver.params(whole, expected).weights, atol=1e-13)
    assert total_loss == pytest.approx(info.weight * info.progressive_loss)


def test_a_chunk_may_lack_the_last_classes():
    X, y = cases.data("multinomial")
    whole, solver = cases.problem("multinomial", matrix=np.asarray), jo.LazyProx()
    chunk = jo.LinearProblem(X[y == 0], y[y == 0], jo.losses.Multinomial(), whole.penalty)
    state, _ = solver.step(chunk, solver.init(whole))
    assert solver.params(chunk, state).intercept.argsort()[2] == 0
    with pytest.raises(
        ValueError, match=r"needs weights of shape \(13, 3\), but those of the state have shape \(13, 2\)"
    ):
        solver.step(whole, solver.init(chunk))


def test_a_foreign_state_is_refused():
    problem = cases.problem()
    state = jo.LazyProx().init(problem)
    for solver, other, message in [
        (jo.RDA(), problem, "that of LazyProx .* cannot go on as RDA"),
        (jo.LazyProx(0.1), problem, "a default step size.*a given step size"),
        (jo.LazyProx(), problem.replace(fit_intercept=False), "with no intercept"),
        (jo.LazyProx(), problem.replace(X=np.ones((cases.N_ROWS, 20))), r"weights of shape \(20,\)"),
    ]:
        with pytest.raises(ValueError, match=message):
            solver.step(other, state)


@pytest.mark.slow
@pytest.mark.parametrize(("dtype", "atol"), [(np.float64, 1e-10), (np.float32, 1e-6)])
def test_rounds_beyond_every_32_bit_limit(dtype, atol):
    """Each run crosses a rebase, where all stamps are moved."""
    X, y = cases.data()
    problem = cases.problem(penalty="elastic net", matrix=lambda X: scipy.sparse.csr_array(X, dtype=dtype))
    for earlier in (2**24 - 30, 2**31 - 30, 2**40 - 30):
        first = 0.1 * earlier**0.5
        solver = jo.LazyProx(first, flush_every=50)
        rebases, rounds = map(jnp.int32, divmod(earlier, REBASE_PERIOD))
        state = solver.init(problem).replace(counter=RoundCounter(rebases, rounds, rounds))
        for _ in range(2):
            state, _ = solver.step(problem, state)
        twin, step = (
            cases.PENALTIES["elastic net"][1],
            lambda t, first=first, earlier=earlier: first / (earlier + t) ** 0.5,
        )
        expected = reference.run(lambda: reference.LazyAfter(50), X, y, "logistic", twin, step)
        np.testing.assert_allclose(solver.params(problem, state).weights, expected.models[-1][0], rtol=0, atol=atol)
        assert int(state.counter.rebases) * REBASE_PERIOD + int(state.counter.rounds) == earlier + 2 * len(y)


@pytest.mark.parametrize("solver", [jo.RDA(), jo.FTRL()], ids=["rda", "ftrl"])
def test_float32_sums_of_a_hundred_million_rounds_go_on_learning_as_float64_does(solver):
    """The state is that of one pass, with each sum as if the pass had been repeated. Then the labels flip."""
    n, repeats = 10**5, 1000
    rng = np.random.default_rng(0)
    X = rng.uniform(0.5, 1.5, (n, 2)).astype("f4")
    y = np.sign(X[:, 0] - X[:, 1] + rng.logistic(size=n))

    def aged(entry):
        if isinstance(solver, jo.RDA):
            return entry._replace(method=entry.method._replace(gradients=entry.method.gradients * repeats**0.5))
        adagrad = entry.step_rule._replace(
            squares=entry.step_rule.squares * repeats, step=entry.step_rule.step / repeats**0.5
        )
        return entry._replace(method=entry.method * repeats**0.5, step_rule=adagrad)

    @jax.jit
    def learn_on(problem):
        state, _ = solver.step(problem, solver.init(problem))
        rebases, rounds = map(jnp.int32, divmod(n * repeats, REBASE_PERIOD))
        old = state.replace(
            weights=state.weights.with_entries(aged(state.weights.entries())),
            shared=state.shared._replace(total=state.shared.total * repeats),
            counter=RoundCounter(rebases, rounds, rounds),
        )
        new, _ = solver.step(flipped := problem.replace(y=-problem.y), old)
        return new.shared.total, solver.params(problem, new).weights, flipped.objective(solver.params(problem, new))

    problems = (
        jo.LinearProblem(X.astype(dtype), y, jo.losses.Logistic(), jo.penalties.L1(1e-6), fit_intercept=False)
        for dtype in ("f4", "f8")
    )
    (rounds, weights, objective), (_, expected, best) = map(learn_on, problems)
    assert rounds == pytest.approx(n * (repeats + 1), abs=8)
    assert expected[0] < 0.6  # It was near 1.
    np.testing.assert_allclose(weights, expected, atol=1e-2)
    assert objective == pytest.approx(float(best), rel=1e-3)


@pytest.mark.slow
@pytest.mark.optimised
def test_shrinkage_over_more_than_2_to_the_24_rounds_in_float32():
    """One feature is in every row and one in none; with no gradient, both must shrink by the summed step."""
    n, passes, strength = 100_003, 200, 1e-4
    X = scipy.sparse.csr_array(np.tile(np.float32([1, 0]), (n, 1)))
    problem = jo.LinearProblem(X, np.zeros(n), lambda label, margin: 0 * margin, jo.penalties.L1(strength))
    weights, _ = cases.models_by_pass(problem, jo.LazyProx(1.0), passes, params=np.ones(2))
    np.testing.assert_allclose(weights[-1], 1 - strength * np.sum(np.arange(1.0, n * passes + 1) ** -0.5), rtol=1e-5)


@pytest.mark.parametrize(
    ("solver", "penalty"), [(jo.LazyProx, jo.penalties.L1(1e-3)), (jo.FOBOS, jo.penalties.ElasticNet(5e-4, 5e-4))]
)
def test_a_shrinkage_below_the_last_digit_of_a_busy_float32_weight_is_not_lost(solver, penalty):
    n, step = 300_000, 1e-5
    y = 1 + np.random.default_rng(0).normal(size=n)
    problem = jo.LinearProblem(np.ones((n, 1), "f4"), y, jo.losses.Squared(), penalty, fit_intercept=False)
    weights, _ = cases.models_by_pass(problem, solver(lambda count: step), 1, params=np.ones(1))
    unpenalised = scipy.signal.lfilter([step], [1, step - 1], y - 1)[-1] + 1
    assert unpenalised - weights[0, 0] == pytest.approx(1e-3 * (1 - np.exp(-n * step)), rel=0.05)


def test_counts_neither_wrap_nor_stall():
    assert [int(RoundCounter(jnp.int32(rebases), jnp.int32(5), 0).as_integer()) for rebases in (2047, 2048, 9999)] == [
        2047 * REBASE_PERIOD + 5,
        2**31 - 1,
        2**31 - 1,
    ]
    large = KahanSum(jnp.float32(2**24), jnp.float32(0))
    assert jax.lax.fori_loop(0, 1000, lambda _, total: total.plus(jnp.float32(1)), large).total == 2**24 + 1000
