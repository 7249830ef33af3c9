import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import jaxopt_online as jo
from jaxopt_online import transforms
from jaxopt_online.penalties import L1, GroupLasso

ALL = [transforms.lazy_prox, transforms.fobos, transforms.rda, transforms.ftrl]
LABELS = {"kernel": "ours", "bias": "adam"}
MASK = {"kernel": True, "bias": False}


def start(dtype=jnp.float32):
    kernel = np.array([[0.0123, -0.0377], [7.3, -9.1]])
    return {"kernel": jnp.asarray(kernel, dtype), "bias": jnp.asarray([0.01, -0.01], dtype)}


def trained(optimiser, params):
    def step(carry, _):
        updates, state = optimiser.update(jax.tree.map(lambda leaf: leaf / 50, carry[0]), carry[1], carry[0])
        return (optax.apply_updates(carry[0], updates), state), None

    return jax.jit(lambda params: jax.lax.scan(step, (params, optimiser.init(params)), length=4)[0])(params)


WRAPPERS = {
    "chain": lambda make: optax.chain(optax.clip_by_global_norm(1.0), make(0.3, L1(0.7).on("kernel"))),
    "masked": lambda make: optax.masked(make(optax.linear_schedule(0.3, 0.2, 4), L1(0.7)), MASK),
    "multi_transform": lambda make: optax.multi_transform(
        {"ours": make(0.3, L1(0.7)), "adam": optax.adam(1e-3), "unused": make(0.1, L1(1.0).on("kernel"))}, LABELS
    ),
    "inject_hyperparams": lambda make: optax.inject_hyperparams(
        lambda learning_rate, l1: make(learning_rate, L1(l1).on(lambda params: MASK))
    )(transforms.inverse_sqrt(0.3), 0.7),
    "MultiSteps": lambda make: optax.MultiSteps(make(0.3, L1(0.7).on(MASK)), 2),
}


@pytest.mark.parametrize(
    ("make", "wrapper", "dtype"),
    [
        (make, wrapper, [jnp.float32, jnp.bfloat16][(row + column) % 2 * (wrapper != "MultiSteps")])
        for row, make in enumerate(ALL)
        for column, wrapper in enumerate(WRAPPERS)
        if make is transforms.lazy_prox or column == row - 1
    ],
)
def test_zeros_are_exact_within_optaxs_wrappers(make, wrapper, dtype):
    params, state = trained(WRAPPERS[wrapper](make), start(dtype))
    for tree in (params, transforms.caught_up(params, state)):
        assert tree["kernel"].dtype == dtype
        np.testing.assert_array_equal(tree["kernel"] == 0, [[True, True], [False, False]])
        assert (tree["bias"] != 0).all()


@pytest.mark.parametrize("make", ALL)
def test_the_rate_can_be_injected_directly_and_set_by_hand(make):
    params = start()
    optimiser = optax.inject_hyperparams(make)(learning_rate=0.3, penalty=L1(0.7))
    state = optimiser.init(params)
    assert optimiser.update(params, state, params)[0]["kernel"].all()
    state.hyperparams["learning_rate"] = jnp.float32(0)
    np.testing.assert_allclose(optimiser.update(params, state, params)[0]["kernel"], 0, atol=1e-6)


def test_a_state_shares_no_buffer_so_that_all_can_be_donated():
    params, optimiser = jnp.ones((2, 2)), transforms.rda(0.1, GroupLasso(np.array([0.1, 0.2])))
    step = jax.jit(lambda params, state: optimiser.update(params, state, params), donate_argnums=(0, 1))
    step(*step(params, optimiser.init(params)))
    assert optimiser.init(jnp.ones((2, 2))).penalty.strength.tolist() == pytest.approx([0.1, 0.2])


def test_optax_can_map_over_the_parts_of_a_state_that_follow_the_params():
    state = optax.tree_map_params(plain(), lambda leaf: leaf + 1, plain().init(start()))
    assert state.slots[0]["kernel"].all()
    assert state.counter.rounds == 0


def test_params_keep_an_explicit_sharding():
    with jax.set_mesh(jax.make_mesh((2,), ("rows",), devices=jax.devices()[:2])):
        params = jax.device_put(np.ones((4, 2), np.float32), jax.P("rows", None))
        updates, state = plain().update(params, plain().init(params), params)
    assert updates.sharding == state.slots[0].sharding == params.sharding


def test_vmap_sweeps_over_strengths():
    def final(strength):
        return trained(transforms.lazy_prox(0.3, L1(strength)), start())[0]["kernel"]

    assert jnp.count_nonzero(jax.vmap(final)(jnp.array([0.0, 0.7, 70.0])), axis=(1, 2)).tolist() == [4, 2, 0]


def updated(optimiser, gradients, state=None):
    return optimiser.update(gradients, optimiser.init(start()) if state is None else state, start())


def plain():
    return transforms.lazy_prox(0.1, L1(0.1))


REFUSALS = {
    "learning_rate must be zero or more": lambda: transforms.fobos(-0.1, L1(0.1)),
    "penalty must be one such as": lambda: transforms.rda(0.1, 0.01),
    "lazy_prox needs a penalty that acts on each": lambda: transforms.lazy_prox(0.1, jo.sets.L1Ball(1.0)),
    "lazy_prox needs a penalty whose prox steps add up": lambda: transforms.lazy_prox(0.1, jo.penalties.MCP(1.0)),
    "ftrl needs a penalty that acts on each weight": lambda: transforms.ftrl(0.1, GroupLasso(1.0)),
    "catch_up must be": lambda: transforms.lazy_prox(0.1, L1(0.1), catch_up="never"),
    "needs the params": lambda: plain().update(start(), plain().init(start())),
    r"params\['n'\] must hold real": lambda: plain().init({"n": np.arange(3)}),
    "one for each feature": lambda: transforms.fobos(0.1, L1(np.ones(3))).init(start()),
    "must return one number": lambda: transforms.fobos(lambda count: np.ones(2), L1(0.1)).init(start()),
    r"only one of them has gradients\['bias'\]": lambda: updated(plain(), {"kernel": start()["kernel"]}),
    r"gradients\['bias'\] has shape \(\)": lambda: updated(plain(), start() | {"bias": 1.0}),
    "but is that of lazy_prox": lambda: updated(transforms.rda(0.1, L1(0.1)), start(), plain().init(start())),
    "holds no state of lazy_prox": lambda: transforms.caught_up(start(), optax.sgd(0.1).init(start())),
    "the state is for other params": lambda: transforms.caught_up({"params": start()}, plain().init(start())),
    "under two lazy": lambda: transforms.caught_up(start(), optax.chain(plain(), plain()).init(start())),
}


@pytest.mark.parametrize("message", REFUSALS)
def test_bad_input_is_refused_with_its_cause(message):
    with pytest.raises(ValueError, match=message):
        REFUSALS[message]()
