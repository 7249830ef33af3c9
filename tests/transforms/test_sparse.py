import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from jax.experimental.sparse import BCOO, BCSR

from jaxopt_online import transforms
from jaxopt_online.penalties import L1, L2

TABLE = np.random.default_rng(0).normal(size=(6, 2)).astype(np.float32)
IDS = np.array([[4, 1, 4], [-1, 5, 0]])
PADDED = np.array([[4, 6, 4], [-7, 99, 0]])


def params():
    return {"table": jnp.asarray(TABLE), "head": jnp.array([0.5, -2.0])}


LOOKUPS = {
    "index": lambda table: table[IDS] * (IDS != 1)[..., None],
    "filled": lambda table: jnp.take(table, PADDED, axis=0, fill_value=0.5),
    "clipped": lambda table: jnp.take(table, PADDED, axis=0, mode="clip"),
    "twice": lambda table: table[IDS] * jax.jit(lambda table: table[IDS[::-1]])(table),
    "cast": lambda table: table.astype(jnp.bfloat16)[IDS[1, 1:]].astype(jnp.float32),
    "column": lambda table: table[IDS, 1][..., None],
    "vmapped": lambda table: jax.vmap(lambda id_: table[id_])(IDS[0]),
    "narrow-ids": lambda table: table[IDS[0].astype(np.uint8)],
    "no-ids": lambda table: table[IDS[:0]],
    "unread": lambda table: jnp.ones(2),
}


@pytest.mark.parametrize("lookup", LOOKUPS)
def test_the_sparse_gradient_is_the_dense_one(lookup):
    def loss(params, scale):
        scores = jax.nn.softplus(LOOKUPS[lookup](params["table"]) * params["head"])
        return scale * scores.sum(), {"scores": scores}

    @jax.jit
    def both(params):
        output, gradients = transforms.sparse_value_and_grad(loss, "table", has_aux=True)(params, scale=2.0)
        assert isinstance(gradients["table"], BCOO)
        dense = gradients | {"table": gradients["table"].todense()}
        return (output, dense), jax.value_and_grad(loss, has_aux=True)(params, 2.0)

    jax.tree.map(lambda ours, jaxs: np.testing.assert_allclose(ours, jaxs, rtol=1e-5), *both(params()))


@pytest.mark.parametrize(
    ("use", "message"),
    [
        (lambda table: (table[IDS] @ table.T).sum(), "passes it to transpose"),
        (lambda table: jax.lax.map(lambda ids: table[ids], IDS).sum(), "passes it to scan"),
        (lambda table: table[:, IDS[0] % 2].sum(), "passes it to gather"),
        (lambda table: table, "returns it"),
    ],
)
def test_a_table_that_is_not_just_looked_up_is_refused_by_name(use, message):
    with pytest.raises(ValueError, match=rf"params\['table'\] can have a sparse gradient only .* {message}"):
        jax.eval_shape(transforms.sparse_value_and_grad(lambda params: use(params["table"]), "table"), params())


def by_hand():
    """With a repeat, a pair that cancels, a negative index and padding."""
    data = jnp.array([[1.0, 2], [3, 0], [-1, 2], [5, 5], [0.5, 1], [-3, 0], [jnp.nan, 1]])
    return BCOO((data, jnp.array([[4], [1], [4], [6], [-1], [1], [99]])), shape=TABLE.shape)


DENSE = np.array([[0, 0], [0, 0], [0, 0], [0, 0], [0, 4], [0.5, 1]], np.float32)
LAYOUTS = {
    "rows": by_hand,
    "entries": lambda: BCOO.fromdense(DENSE, nse=5),
    "padded-rows": lambda: BCOO.fromdense(DENSE, nse=4, n_dense=1),
    "batched": lambda: BCOO.fromdense(DENSE, nse=2, n_batch=1),
    "bcsr": lambda: BCSR.fromdense(DENSE, nse=3),
}


@pytest.mark.parametrize("layout", LAYOUTS)
@pytest.mark.slow
def test_any_sparse_array_is_clipped_and_learnt_from_as_its_dense_form_is(layout):
    def step(clip, gradient):
        optimiser = optax.chain(clip(1.0), transforms.lazy_prox(0.5, L1(0.1)))
        updates, _ = optimiser.update(params() | {"table": gradient}, optimiser.init(params()), params())
        return transforms.apply_updates(params(), updates)

    ours = jax.jit(lambda: step(transforms.clip_by_global_norm, LAYOUTS[layout]()))()
    jax.tree.map(
        np.testing.assert_allclose, ours, step(optax.clip_by_global_norm, DENSE), {"table": 1e-6, "head": 1e-6}
    )


@pytest.fixture(scope="module")
def gradients():
    differentiated = transforms.sparse_value_and_grad(
        lambda params: (params["table"][IDS] @ params["head"]).sum(), "table"
    )
    return jax.jit(differentiated)(params())[1]


def test_a_short_gradient_is_not_clipped(gradients):
    clipped, _ = transforms.clip_by_global_norm(1e3).update(gradients, optax.EmptyState())
    jax.tree.map(np.testing.assert_array_equal, clipped, gradients)


CORRUPTIONS = {
    "scale": optax.scale(0.5),
    "clip": optax.clip(1.0),
    "whole-scale": optax.scale(2),
    "negation": optax.scale(-1),
    "schedule": optax.sgd(optax.constant_schedule(0.1)),
}


@pytest.mark.parametrize("corruption", CORRUPTIONS)
def test_a_leaf_that_optax_has_corrupted_is_refused_by_name(corruption, gradients):
    corrupt, _ = CORRUPTIONS[corruption].update(gradients, CORRUPTIONS[corruption].init(params()))
    optimiser = transforms.lazy_prox(0.1, L1(0.1))
    with pytest.raises(ValueError, match=r"gradients\['table'\] is a sparse array with indices"):
        optimiser.update(corrupt, optimiser.init(params()), params())
    with pytest.raises(ValueError, match=r"gradients\['table'\] is a sparse array with indices"):
        transforms.clip_by_global_norm(1.0).update(corrupt, optax.EmptyState())
    if corruption in ("scale", "clip"):
        with pytest.raises(ValueError, match=r"updates\['table'\] is a sparse array with indices of type float32"):
            jax.jit(transforms.apply_updates)(params(), corrupt)
    else:
        assert jnp.isnan(jax.jit(transforms.apply_updates)(params(), corrupt)["table"]).any()


def routed(tables):
    return transforms.partition(tables, transforms.lazy_prox(0.5, L1(0.1)), optax.adam(0.25))


@pytest.mark.parametrize(
    "make",
    [
        lambda: routed("table"),
        lambda: routed({"table": True, "head": False}),
        lambda: routed(lambda params: jax.tree.map(lambda leaf: leaf.ndim == 2, params)),
        lambda: optax.multi_transform(
            {"ours": transforms.lazy_prox(0.5, L1(0.1)), "adam": optax.adam(0.25)}, {"table": "ours", "head": "adam"}
        ),
    ],
)
def test_tables_go_to_ours_and_the_rest_to_adam(make, gradients):
    updates, _ = make().update(gradients, make().init(params()), params())
    np.testing.assert_allclose(updates["head"], -0.25 * np.sign(gradients["head"]), rtol=1e-4)
    moved = TABLE - 0.5 * gradients["table"].todense()
    wanted = np.where(moved == TABLE, TABLE, np.sign(moved) * np.maximum(abs(moved) - 0.05, 0))
    assert isinstance(updates["table"], BCOO)
    np.testing.assert_allclose(transforms.apply_updates(params(), updates)["table"], wanted, atol=1e-6)


def test_tables_that_miss_are_refused(gradients):
    with pytest.raises(ValueError, match=r"gradients\['table'\] is sparse but is not among the tables"):
        routed("head").update(gradients, routed("head").init(params()), params())
    with pytest.raises(ValueError, match=r"'embedding' chooses no leaf; there are params\['head'\]"):
        routed("embedding").init(params())
    with pytest.raises(ValueError, match="tables does not match the params"):
        routed({"table": True}).init(params())
    labels = {"table": "sparse", "head": "dense"}
    with pytest.raises(ValueError, match=r"tables\['head'\] is 'dense'"):
        routed(labels).init(params())
    with pytest.raises(ValueError, match=r"tables\['head'\] is 'dense'"):
        transforms.sparse_value_and_grad(lambda params: params["head"].sum(), lambda params: labels)(params())


def test_an_l2_penalty_on_a_sparse_table_has_the_optimum_of_decayed_weights():
    decayed = optax.chain(optax.add_decayed_weights(0.5), optax.adam(0.05))
    optimiser = transforms.partition("table", transforms.adam(0.05, L2(0.5)), decayed)

    def loss(params):
        return (jnp.sum((params["table"][jnp.arange(6)] - 3) ** 2) + jnp.sum((params["head"] - 3) ** 2)) / 2

    def step(carry, _):
        updates, state = optimiser.update(transforms.sparse_value_and_grad(loss, "table")(carry[0])[1], *carry[::-1])
        return (transforms.apply_updates(carry[0], updates), state), None

    (final, _), _ = jax.lax.scan(step, (params(), optimiser.init(params())), length=1000)
    for leaf in final.values():
        np.testing.assert_allclose(leaf, 3 / (1 + 0.5), rtol=1e-3)


def test_a_sparse_step_leaves_exact_zeros_in_bfloat16():
    table, optimiser = jnp.asarray(TABLE, jnp.bfloat16), transforms.lazy_prox(0.5, L1(10.0))

    @jax.jit
    def step(table):
        _, gradient = transforms.sparse_value_and_grad(lambda table: table[IDS].sum(), True)(table)
        return transforms.apply_updates(table, optimiser.update(gradient, optimiser.init(table), table)[0])

    np.testing.assert_array_equal(step(table), table.at[IDS].set(0))
