import functools

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import jaxopt_online as jo
from jaxopt_online import transforms
from jaxopt_online.online.machinery.state import REBASE_PERIOD, RoundCounter
from jaxopt_online.penalties import L1, L2, ElasticNet, GroupLasso
from tests.marks import slow_except
from tests.transforms import loops
from tests.transforms.loops import Groups, Net

STEPS, ROWS, WIDTH = 30, 12, 16
RNG = np.random.default_rng(0)
START = RNG.normal(size=(ROWS, WIDTH)).clip(-0.8, 0.8)
START[9] = 0.05  # It reaches zero while it is skipped.
IDS = RNG.integers(0, 8, size=(STEPS, 5))
IDS[20, 0], IDS[3, 1], IDS[25, 1] = 9, -2, -2  # One row is seen once, one is counted from the end, and two never.
TARGETS = RNG.normal(size=(STEPS, 5, WIDTH))
SHOWN = RNG.random((STEPS, 5, WIDTH)) < 0.7
BY_ROW = np.linspace(0, 0.5, ROWS)
lazy_before = functools.partial(transforms.lazy_prox, catch_up="before")


def loss(table, ids, targets, shown):
    return jnp.sum(shown * jnp.square(table[ids] - targets)) / 2


def gradient_at(step, table):
    gradient = np.zeros_like(table)
    np.add.at(gradient, IDS[step], SHOWN[step] * (table[IDS[step]] - TARGETS[step]))
    return gradient


def expected(loop, rates, penalties):
    rounds = [(functools.partial(gradient_at, step), rates[step], penalties[step]) for step in range(STEPS)]
    return map(np.array, zip(*loop(START, rounds), strict=True))


def iterates(optimiser, is_sparse):
    def step(carry, batch):
        table, state = carry
        if is_sparse:
            _, gradient = transforms.sparse_value_and_grad(loss, True, state=state)(table, *batch)
        else:
            gradient = jax.grad(loss)(table, *batch)
        updates, state = optimiser.update(gradient, state, table)
        table = (transforms if is_sparse else optax).apply_updates(table, updates)
        return (table, state), (table, transforms.caught_up(table, state))

    start, batches = jnp.asarray(START), (IDS, jnp.asarray(TARGETS), SHOWN)
    return jax.jit(lambda: jax.lax.scan(step, (start, optimiser.init(start)), batches)[1])()


CASES = {
    "lazy-l1": (transforms.lazy_prox, lambda: L1(0.3), loops.lazy_prox, Net(0.3)),
    "lazy-large-l2": (transforms.lazy_prox, lambda: ElasticNet(0.1, 50.0), loops.lazy_prox, Net(0.1, 50.0)),
    "lazy-groups": (transforms.lazy_prox, lambda: GroupLasso(BY_ROW), loops.lazy_prox, Groups(BY_ROW[:, None])),
    "lazy-box": (transforms.lazy_prox, lambda: L1(0.3) + jo.sets.Box(-0.8, 0.8), loops.lazy_prox, Net(0.3, 0, 0.8)),
    "before-net": (lazy_before, lambda: ElasticNet(0.3, 0.2), loops.fobos, Net(0.3, 0.2)),
    "fobos-l1": (transforms.fobos, lambda: L1(BY_ROW), loops.fobos, Net(BY_ROW[:, None])),
    "rda-groups": (transforms.rda, lambda: GroupLasso(1.0), loops.rda, Groups(1.0)),
    "ftrl-net": (transforms.ftrl, lambda: ElasticNet(0.3, 0.2), loops.ftrl, Net(0.3, 0.2)),
}
DENSE_CASES = ["lazy-l1", "before-net", "ftrl-net"]


@pytest.mark.parametrize(
    ("case", "is_sparse"), slow_except([(case, True) for case in CASES] + [(case, False) for case in DENSE_CASES])
)
def test_the_iterates_are_those_of_a_plain_loop(case, is_sparse, float64):
    make, penalty, loop, plain = CASES[case]
    is_constant = loop is loops.ftrl
    rates = np.full(STEPS, 0.3) if is_constant else 0.3 / np.sqrt(np.arange(1, STEPS + 1))
    stored, caught_up = iterates(make(0.3 if is_constant else transforms.inverse_sqrt(0.3), penalty()), is_sparse)
    want_stored, want_caught_up = expected(loop, rates, [plain] * STEPS)
    np.testing.assert_allclose(caught_up, want_caught_up, atol=1e-10)
    np.testing.assert_array_equal(caught_up == 0, want_caught_up == 0)
    assert (want_caught_up == 0).any()
    if loop is loops.lazy_prox or not is_sparse:
        np.testing.assert_allclose(stored, want_stored, atol=1e-10)


@pytest.mark.parametrize(("penalty", "plain"), [(L1, Net), (L2, lambda l2: Net(0, l2))])
def test_a_missed_step_keeps_its_size_when_an_injected_strength_changes_in_float32(penalty, plain):
    strengths = np.repeat([0, 0.6, 0.1, 0, 0.3], STEPS // 5)
    make = optax.inject_hyperparams(lambda rate, strength: transforms.lazy_prox(rate, penalty(strength)))
    _, caught_up = iterates(make(0.2, lambda count: jnp.asarray(strengths)[count]), is_sparse=True)
    _, wanted = expected(loops.lazy_prox, [0.2] * STEPS, list(map(plain, strengths)))
    np.testing.assert_allclose(caught_up, wanted, atol=1e-5)


def test_a_row_has_one_stamp_where_that_changes_no_iterate():
    def stamps(optimiser):
        return jax.eval_shape(optimiser.init, START).slots[0].shape

    assert stamps(transforms.lazy_prox(0.1, L1(0.1))) == (ROWS, WIDTH)
    assert stamps(lazy_before(0.1, L1(0.1))) == stamps(transforms.lazy_prox(0.1, GroupLasso(0.1))) == (ROWS, 1)


def test_ftrl_takes_a_schedule_that_starts_and_ends_at_zero(float64):
    def rate(count):
        return jnp.where((count > 0) & (count < 25), 0.3, 0.0)

    _, caught_up = iterates(transforms.ftrl(rate, L1(0.0), beta=0.5), is_sparse=False)
    rounds = [(functools.partial(gradient_at, step), 0.3, Net()) for step in range(1, 25)]
    *_, (wanted, _) = loops.ftrl(START, rounds, beta=0.5)
    np.testing.assert_allclose(caught_up[0], START, atol=1e-12)
    np.testing.assert_allclose(caught_up[-1], wanted, atol=1e-6)


@pytest.mark.parametrize("make", [transforms.fobos, transforms.rda])
def test_a_norm_ties_together_the_leaves_that_its_mask_chooses(make):
    params = {"a": jnp.array([3.0]), "b": jnp.array([[4.0]], jnp.bfloat16), "free": jnp.array(2.0)}
    optimiser = make(0.5, jo.penalties.L2Norm(5.0).on({"a": True, "b": True, "free": False}))
    updates, state = optimiser.update(jax.tree.map(jnp.zeros_like, params), optimiser.init(params), params)
    assert updates["b"].dtype == jnp.bfloat16
    moved = transforms.caught_up(optax.apply_updates(params, updates), state)
    assert [leaf.item() for leaf in moved.values()] == [1.5, 2.0, 2.0]


def test_groups_that_span_rows_take_a_sparse_gradient_too(float64):
    optimiser = transforms.lazy_prox(0.2, GroupLasso(0.4, groups=np.arange(ROWS) // 2))

    class Pairs(Groups):
        def prox(self, weights, step):
            return super().prox(weights.reshape(ROWS // 2, -1), step).reshape(weights.shape)

        def touched(self, gradient):
            return super().touched(gradient.reshape(ROWS // 2, -1)).reshape(gradient.shape)

    _, wanted = expected(loops.lazy_prox, [0.2] * STEPS, [Pairs(0.4)] * STEPS)
    np.testing.assert_allclose(iterates(optimiser, is_sparse=True)[1], wanted, atol=1e-10)


def after_idle_steps(optimiser, weights, state, steps):
    def step(_, carry):
        updates, state = optimiser.update(jnp.zeros_like(weights), carry[1], carry[0])
        return optax.apply_updates(carry[0], updates), state

    return jax.lax.fori_loop(0, steps, step, (weights, state))


@pytest.mark.slow
@pytest.mark.optimised
def test_shrinkage_is_right_after_2_to_the_24_steps_in_float32():
    steps, rate, l1, l2 = 2**24 + 1000, 0.1, 1e-7, 3e-7
    optimiser, start = transforms.lazy_prox(rate, ElasticNet(l1, l2)), jnp.array([1.0, 0.1])
    weights, state = after_idle_steps(optimiser, start, optimiser.init(start), steps)
    kept = (1 + rate * l2) ** -steps
    np.testing.assert_allclose(transforms.caught_up(weights, state), [kept - l1 * (1 - kept) / l2, 0], rtol=1e-4)
    # One more missed step can still be told from none.
    assert state.shared.now.total + state.shared.latest_round / 100 > state.shared.now.total


@pytest.mark.parametrize("make", [transforms.lazy_prox, transforms.fobos])
def test_no_count_wraps_at_2_to_the_31_steps(make):
    optimiser, start = make(lambda count: jnp.where(count > 2**30, 0.5, jnp.nan), L1(0.125)), jnp.ones(2)
    late = RoundCounter(jnp.int32(2**31 // REBASE_PERIOD - 1), jnp.int32(REBASE_PERIOD - 3), jnp.int32(0))
    weights, state = after_idle_steps(optimiser, start, optimiser.init(start).replace(counter=late), 8)
    np.testing.assert_array_equal(transforms.caught_up(weights, state), [0.5, 0.5])
    assert (state.counter.rebases, state.counter.rounds) == (2**31 // REBASE_PERIOD, 5)
