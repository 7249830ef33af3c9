"""Small data, and each loss and penalty beside its NumPy twin."""

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse

import jaxopt_online as jo
from jaxopt_online import losses, penalties, sets
from tests import reference

N_ROWS, N_FEATURES = 41, 13
LABELS = np.array([3, 0, 0, 7, 7, 7, 0, 5, 5, 3, 9, 9, 11])
EACH = np.linspace(0.0, 0.08, N_FEATURES)
EACH_GROUP = np.linspace(0.01, 0.08, 6)
LOWER = np.linspace(-0.3, 0.1, N_FEATURES)

LOSSES = {
    "logistic": losses.Logistic(),
    "hinge": losses.Hinge(),
    "squared hinge": losses.SquaredHinge(),
    "squared": losses.Squared(),
    "huber": losses.Huber(),
    "multinomial": losses.Multinomial(),
    "log cosh": lambda label, margin: jnp.log(jnp.cosh(margin - label)),
}

# Ours are made on demand, so that their arrays have the precision of the test.
PENALTIES = {
    "zero": (penalties.Zero, reference.Net()),
    "l1": (lambda: penalties.L1(0.03), reference.Net(l1=0.03)),
    "l2": (lambda: penalties.L2(3.0), reference.Net(l2=3.0)),
    "elastic net": (lambda: penalties.ElasticNet(0.02, 0.3), reference.Net(0.02, 0.3)),
    "l1 for each": (lambda: penalties.ElasticNet(EACH, 0.1), reference.Net(EACH, 0.1)),
    "l2 for each": (lambda: penalties.L2(10 * EACH), reference.Net(l2=10 * EACH)),
    "box": (lambda: sets.Box(LOWER, 0.2), reference.Net(lower=LOWER, upper=0.2)),
    "boxed net": (lambda: penalties.ElasticNet(0.02, 0.3) + sets.Box(LOWER, 0.2), reference.Net(0.02, 0.3, LOWER, 0.2)),
    "non-negative l1": (lambda: penalties.L1(0.02) + sets.Box(0), reference.Net(l1=0.02, lower=0)),
    "groups": (lambda: penalties.GroupLasso(EACH_GROUP, LABELS), reference.Groups(EACH_GROUP, LABELS)),
    "rows": (lambda: penalties.GroupLasso(0.05), reference.Groups(0.05, np.arange(N_FEATURES))),
    "l2 norm": (lambda: penalties.L2Norm(0.1), reference.Groups(0.1, np.zeros(N_FEATURES))),
    "linf norm": (lambda: penalties.LinfNorm(0.1), reference.Linf(0.1)),
    "l1 ball": (lambda: sets.L1Ball(0.7), reference.Ball(1, 0.7)),
    "l2 ball": (lambda: sets.L2Ball(0.4), reference.Ball(2, 0.4)),
    "simplex": (sets.Simplex, reference.Simplex()),
}


def data(loss="logistic", seed=0):
    """With an empty row, a full row, an empty column, and a feature that is seen once."""
    rng = np.random.default_rng(seed)
    X = rng.normal(size=(N_ROWS, N_FEATURES)) * (rng.random((N_ROWS, N_FEATURES)) < 0.3)
    X[7], X[20] = 0, rng.normal(size=N_FEATURES)
    X[:, [2, 12]] = 0
    X[3, 12] = 2.5
    scores = X @ rng.normal(size=(N_FEATURES, 3)) + rng.normal(size=(N_ROWS, 3))
    if loss == "multinomial":
        return X, scores.argmax(axis=1)
    return X, np.sign(scores[:, 0] + 0.5) if "hinge" in loss or loss == "logistic" else scores[:, 0]


def sample_weights():
    weights = np.random.default_rng(1).uniform(0.2, 2.5, N_ROWS)
    weights[[0, 9, 10, 40]] = 0
    return weights


def problem(loss="logistic", penalty="l1", matrix=scipy.sparse.csr_array, **options):
    X, y = data(loss)
    return jo.LinearProblem(matrix(X), y, LOSSES[loss], PENALTIES[penalty][0](), **options)


def mesh(devices):
    return jax.make_mesh((devices,), ("devices",), devices=jax.devices()[:devices])


def models_by_pass(problem, solver, passes=2, **start):
    """Weights and intercepts, stacked over the passes. One compilation, as inside a user's own loop."""

    @jax.jit
    def run(problem, solver, start):
        def one_pass(state, _):
            state, _ = solver.step(problem, state)
            return state, solver.params(problem, state)

        return jax.lax.scan(one_pass, solver.init(problem, **start), length=passes)[1]

    return run(problem, solver, start)
