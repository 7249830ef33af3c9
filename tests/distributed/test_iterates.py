"""Each method against a plain serial loop over the same blocks."""

import jax
import numpy as np
import pytest

import jaxopt_online as jo
from tests import cases
from tests.distributed.serial import Serial
from tests.marks import slow_except

pytestmark = pytest.mark.usefixtures("float64")

EPOCHS = 4
WEIGHTS = cases.sample_weights()


def laid_out(devices, loss, penalty, by="blocks", **options):
    sharded = jo.shard(cases.problem(loss, penalty, **options), cases.mesh(devices), by)
    return sharded, Serial(sharded, loss, penalty, options.get("sample_weight"))


def states(sharded, solver):
    state = solver.init(sharded)
    for _ in range(EPOCHS):
        state, _ = solver.step(sharded, state)
        yield state


def assert_same(sharded, model, expected):
    np.testing.assert_allclose(np.append(*sharded.from_working(model)), expected, rtol=0, atol=1e-10)


@pytest.mark.parametrize(
    ("devices", "loss", "penalty", "schedule", "batch_size", "options"),
    slow_except(
        [
            (1, "hinge", "l2", "inverse-sqrt", None, {"fit_intercept": False}),
            (2, "logistic", "elastic net", "adagrad", None, {"sample_weight": WEIGHTS}),
            (3, "squared hinge", "l1", "adagrad", None, {}),
            (4, "squared", "l1 for each", "inverse-sqrt", None, {}),
            (8, "hinge", "l2 for each", "adagrad", None, {"sample_weight": WEIGHTS}),
            (3, "logistic", "elastic net", "adagrad", 4, {"sample_weight": WEIGHTS}),
            (2, "hinge", "l2", "inverse-sqrt", 1000, {}),
        ]
    ),
)
def test_dso(devices, loss, penalty, schedule, batch_size, options):
    sharded, serial = laid_out(devices, loss, penalty, **options)
    method = "sweep" if batch_size is None else "block-gradient"
    steps = (0.2, 0.1) if schedule == "adagrad" else (0.3, 4.0)
    solver = jo.DSO(*steps, method=method, schedule=schedule, batch_size=batch_size, shuffle=False)
    expected = list(serial.dso(*steps, schedule == "adagrad", EPOCHS, batch_size))
    positions = np.argsort(np.asarray(sharded.rows))[: cases.N_ROWS]
    for state, (w, alpha) in zip(states(sharded, solver), expected, strict=True):
        assert_same(sharded, state.params, w)
        np.testing.assert_allclose(-np.asarray(state.slopes)[positions], alpha, rtol=0, atol=1e-10)
    w, alpha = (np.average(each, 0, np.arange(1, EPOCHS + 1)) for each in zip(*expected, strict=True))
    assert_same(sharded, state.average, w)
    np.testing.assert_allclose(-np.asarray(state.average_slopes)[positions], alpha, rtol=0, atol=1e-10)
    assert abs(w).max() > 0.01


@pytest.mark.parametrize(
    ("devices", "loss", "form"), slow_except([(3, "logistic", "cpu"), (2, "squared hinge", "array")])
)
def test_variance_reduced_dso(devices, loss, form):
    sharded, serial = laid_out(devices, loss, "elastic net", sample_weight=WEIGHTS)
    with jo.force_form(form):
        ours = list(states(sharded, jo.DSO(0.2, method="variance-reduced", shuffle=False)))
    for state, w in zip(ours, serial.variance_reduced(0.2, EPOCHS), strict=True):
        assert_same(sharded, state.params, w)


@pytest.mark.parametrize(
    ("by", "loss", "penalty"), slow_except([("blocks", "hinge", "l2"), ("rows", "logistic", "elastic net")])
)
def test_psgd(by, loss, penalty):
    sharded, serial = laid_out(3, loss, penalty, by, sample_weight=WEIGHTS)
    for state, w in zip(states(sharded, jo.PSGD(0.3, shuffle=False)), serial.psgd(0.3, EPOCHS), strict=True):
        assert_same(sharded, state.params, w)


@pytest.mark.parametrize(
    ("by", "loss", "penalty", "lazy"),
    [
        ("rows", "multinomial", "groups", None),
        ("columns", "logistic", "l1 for each", True),
        ("columns", "huber", "rows", False),
    ],
)
@pytest.mark.slow
def test_dasvrda_has_the_iterates_that_it_has_on_one_device(by, loss, penalty, lazy):
    problem = cases.problem(loss, penalty, sample_weight=WEIGHTS)
    sharded = jo.shard(problem, cases.mesh(3), by, row_cuts=[9, 30])
    solver = jo.DASVRDA(batch_size=5, inner_steps=12, lazy=lazy)
    for ours, plain in zip(states(sharded, solver), states(problem, solver), strict=True):
        jax.tree.map(
            lambda *both: np.testing.assert_allclose(*both, rtol=0, atol=1e-10),
            sharded.from_working(ours.params),
            plain.params,
        )
