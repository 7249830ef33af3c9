"""Every method against a plain dense NumPy loop.

Each case costs a compilation, so the cases cover the methods, losses and penalties without crossing them. Whatever a
method may ask of a penalty is checked for all of them in `tests/penalties`. Dense rows compile twice as fast.
"""

import jax.numpy as jnp
import numpy as np
import optax
import pytest
import scipy.sparse

import jaxopt_online as jo
from tests import cases, reference
from tests.marks import slow_except

pytestmark = pytest.mark.usefixtures("float64")

STEP = 0.4
SEPARABLE = ["zero", "l1", "l2", "elastic net", "l1 for each", "box", "boxed net", "non-negative l1"]
LAZY = [*SEPARABLE, "groups", "rows"]
EVERY = list(cases.PENALTIES)
ADAGRAD = jo.AdaGrad(STEP)

# Ours, its twin, and the penalties that it takes.
METHODS = {
    "after": (jo.LazyProx(STEP), reference.LazyAfter, LAZY),
    "before": (jo.LazyProx(STEP, "before"), reference.Fobos, LAZY),
    "delayed": (jo.DelayedProx(STEP, 6), lambda: reference.Delayed(6), [p for p in EVERY if p != "l2 for each"]),
    "general delay": (jo.GeneralDelay(STEP, 6), lambda: reference.Delayed(6), EVERY),
    "fobos": (jo.FOBOS(STEP), reference.Fobos, EVERY),
    "rda": (jo.RDA(STEP), reference.Rda, EVERY),
    "subgradient": (jo.Subgradient(STEP), reference.Subgradient, EVERY),
    "ftrl": (jo.FTRL(STEP, 0.7), lambda: reference.Ftrl(STEP, 0.7), [*SEPARABLE, "l2 for each"]),
}
VARIANTS = {
    "ftrl, undamped": (jo.FTRL(STEP, 0), lambda: reference.Ftrl(STEP, 1e-300)),
    "after, flushed": (jo.LazyProx(STEP, flush_every=6), lambda: reference.LazyAfter(6)),
    "before, flushed": (jo.LazyProx(STEP, "before", 6), reference.Fobos),
    "after, adagrad": (jo.LazyProx(ADAGRAD, flush_every=30), lambda: reference.AdaGrad(reference.LazyAfter(30), STEP)),
    "before, adagrad": (jo.LazyProx(ADAGRAD, "before"), lambda: reference.AdaGrad(reference.Fobos(), STEP)),
    "fobos, adagrad": (jo.FOBOS(ADAGRAD), lambda: reference.AdaGrad(reference.Fobos(), STEP)),
    "rda, adagrad": (jo.RDA(ADAGRAD), lambda: reference.AdaGrad(reference.Rda(), STEP)),
}


def check(
    method,
    loss,
    penalty,
    *,
    matrix=scipy.sparse.csr_array,
    atol=1e-10,
    start=None,
    batch_size=1,
    **options,
):
    solver, twin = {**METHODS, **VARIANTS}[method][:2]
    problem = cases.problem(loss, penalty, matrix, **options)
    weights, intercepts = cases.models_by_pass(problem, solver.replace(batch_size=batch_size), params=start)
    expected = reference.run(
        twin,
        *cases.data(loss),
        loss,
        cases.PENALTIES[penalty][1],
        lambda t: STEP / np.sqrt(t),
        batch_size=batch_size,
        sample_weight=options.get("sample_weight"),
        intercept=options.get("fit_intercept", True),
        start=start,
    )
    assert expected.models[-1][0].any()
    np.testing.assert_allclose(weights, [model[0] for model in expected.models], rtol=0, atol=atol)
    np.testing.assert_allclose(intercepts, [model[1] for model in expected.models], rtol=0, atol=atol)
    return weights


OTHER_LOSSES = {
    "l2": "huber",
    "elastic net": "log cosh",
    "l1 for each": "squared",
    "box": "hinge",
    "non-negative l1": "squared hinge",
    "rows": "multinomial",
}


@pytest.mark.parametrize(
    ("penalty", "loss"), slow_except([(penalty, OTHER_LOSSES.get(penalty, "logistic")) for penalty in LAZY])
)
def test_the_lazy_prox_with_each_penalty_and_each_loss(penalty, loss):
    check("after", loss, penalty, fit_intercept=loss == "logistic")


def test_catching_up_before_on_the_lasso():
    check("before", "logistic", "l1")


@pytest.mark.parametrize("method", METHODS)
def test_the_other_penalties_are_refused(method):
    solver, _, taken = METHODS[method]
    assert [p for p in EVERY if solver.unmet_need(cases.problem(penalty=p)) is None] == [p for p in EVERY if p in taken]


@pytest.mark.parametrize("method", slow_except(VARIANTS))
def test_flushes_and_adagrad(method):
    check(method, "hinge", "boxed net" if "before" in method else "elastic net")


@pytest.mark.parametrize(
    ("method", "loss", "penalty", "batch_size", "matrix"),
    slow_except(
        [
            ("after", "squared hinge", "elastic net", 4, scipy.sparse.csr_array),
            ("after", "hinge", "groups", 100, scipy.sparse.csr_array),
            ("after, adagrad", "squared hinge", "l1", 4, np.asarray),
            ("before", "multinomial", "groups", 5, scipy.sparse.csr_array),
            ("delayed", "squared hinge", "boxed net", 4, scipy.sparse.csr_array),
            ("general delay", "squared hinge", "l2 for each", 4, np.asarray),
            ("fobos", "multinomial", "l2 norm", 4, scipy.sparse.csr_array),
            ("rda", "squared hinge", "groups", 4, scipy.sparse.csr_array),
            ("subgradient", "squared hinge", "boxed net", 4, np.asarray),
            ("ftrl", "multinomial", "l2 for each", 3, scipy.sparse.csr_array),
        ]
    ),
)
def test_minibatches_sample_weights_and_a_start(method, loss, penalty, batch_size, matrix):
    start = np.random.default_rng(2).normal(size=(cases.N_FEATURES, 3) if loss == "multinomial" else cases.N_FEATURES)
    check(
        method, loss, penalty, matrix=matrix, batch_size=batch_size, sample_weight=cases.sample_weights(), start=start
    )


@pytest.mark.parametrize(
    ("method", "loss", "penalty", "batch_size"),
    slow_except(
        [
            ("after, flushed", "multinomial", "rows", 1),
            ("before", "multinomial", "groups", 5),
            ("ftrl", "hinge", "non-negative l1", 3),
            ("fobos", "multinomial", "l2 ball", 1),
        ]
    ),
)
def test_the_array_form(method, loss, penalty, batch_size):
    with jo.force_form("array"):
        check(method, loss, penalty, batch_size=batch_size, sample_weight=cases.sample_weights())


@pytest.mark.parametrize(
    ("method", "loss", "penalty", "batch_size"),
    slow_except(
        [
            ("after", "hinge", "elastic net", 1),
            ("after, flushed", "multinomial", "groups", 4),
            ("delayed", "huber", "linf norm", 1),
            ("general delay", "logistic", "l1 ball", 1),
            ("ftrl", "logistic", "l1", 2),
        ]
    ),
)
def test_dense_rows(method, loss, penalty, batch_size):
    check(method, loss, penalty, matrix=np.asarray, batch_size=batch_size)


def test_dual_averaging_with_a_penalty_that_ties_all_weights():
    check("rda", "logistic", "simplex")


@pytest.mark.optimised
@pytest.mark.parametrize("method", slow_except(METHODS))
def test_float32(method):
    weights = check(
        method, "logistic", "elastic net", matrix=lambda X: scipy.sparse.csr_array(X, dtype="f4"), atol=1e-5
    )
    assert weights.dtype == np.float32


def test_catching_up_before_is_fobos_with_the_default_step_size_too():
    lazy = cases.models_by_pass(cases.problem("squared", "elastic net"), jo.LazyProx(catch_up="before"))
    plain = cases.models_by_pass(cases.problem("squared", "elastic net", np.asarray), jo.FOBOS())
    np.testing.assert_allclose(lazy.weights, plain.weights, rtol=0, atol=1e-12)


def test_a_schedule_is_counted_from_zero():
    solver = jo.LazyProx(optax.linear_schedule(0.5, 0.0, 64))
    weights, _ = cases.models_by_pass(cases.problem(matrix=np.asarray), solver)
    twin = cases.PENALTIES["l1"][1]
    expected = reference.run(reference.LazyAfter, *cases.data(), "logistic", twin, lambda t: max(65 - t, 0) / 128)
    np.testing.assert_allclose(weights[-1], expected.models[-1][0], rtol=0, atol=1e-10)


@pytest.mark.parametrize(
    ("method", "batch_size"), [("after, flushed", 1), ("before, adagrad", 1), ("rda", 3), ("general delay", 2)]
)
def test_any_function_of_a_pytree(method, batch_size):
    """A linear model, spelt as a user's own function with a bias that the penalty leaves free."""

    def fun(params, example):
        return jnp.logaddexp(0, -example["y"] * (example["x"] @ params["layer"]["kernel"] + params["bias"]))

    X, y = cases.data()
    solver, twin = {**METHODS, **VARIANTS}[method][:2]
    penalty, twin_penalty = cases.PENALTIES["l1 for each" if "adagrad" in method else "groups"]
    problem = jo.FiniteSumProblem(fun, {"x": X, "y": y}, penalty().on({"layer": True, "bias": False}))
    start = {"layer": {"kernel": np.zeros(cases.N_FEATURES)}, "bias": 0}
    found = cases.models_by_pass(problem, solver.replace(batch_size=batch_size), params=start)
    expected = reference.run(twin, X, y, "logistic", twin_penalty, lambda t: STEP / np.sqrt(t), batch_size=batch_size)
    np.testing.assert_allclose(found["layer"]["kernel"][-1], expected.models[-1][0], rtol=0, atol=1e-10)
    np.testing.assert_allclose(found["bias"][-1], expected.models[-1][1], rtol=0, atol=1e-10)


@pytest.mark.slow
@pytest.mark.parametrize("split", ["fractions", "terms"])
def test_general_delay_with_part_of_the_loss_postponed(split):
    X, y = cases.data("squared")
    if split == "fractions":
        solver = jo.GeneralDelay(STEP, 6, delayed_loss=0.3, delayed_penalty=0.25)
        now, later = reference.Net(0.015, 0.225), reference.Net(0.005, 0.075)
    else:  # Of ½(m - y)², the term -y·m.
        parts = (jo.penalties.L1(0.02), jo.penalties.L2(0.3))
        solver = jo.GeneralDelay(STEP, 6, lambda params, example: -example[1] * (example[0] @ params.weights), parts)
        now, later = reference.Net(l1=0.02), reference.Net(l2=0.3)

    def postponed_gradient(w, i):
        return 0.3 * (X[i] @ w - y[i]) * X[i] if split == "fractions" else -y[i] * X[i]

    def replayed(w, stored):
        for i, step in stored:
            w = later.prox(w - step * postponed_gradient(w, i), step)
        return w

    w, stored = np.zeros(cases.N_FEATURES), []
    for t, i in enumerate(2 * list(range(cases.N_ROWS)), start=1):
        step = STEP / np.sqrt(t)
        w = now.prox(w - step * ((X[i] @ w - y[i]) * X[i] - postponed_gradient(w, i)), step)
        stored.append((i, step))
        if len(stored) == 6:
            w, stored = replayed(w, stored), []

    found, _ = cases.models_by_pass(cases.problem("squared", "elastic net", fit_intercept=False), solver)
    np.testing.assert_allclose(found[-1], replayed(w, stored), rtol=0, atol=1e-10)
