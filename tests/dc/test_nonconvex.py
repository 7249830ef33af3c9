import json

import jax
import numpy as np
import pytest
import scipy.sparse
from sklearn.datasets import dump_svmlight_file
from sklearn.linear_model import Lasso

import jaxopt_online as jo
from jaxopt_online.catalog import SOLVERS
from jaxopt_online.cli import main
from jaxopt_online.penalties import L1, MCP, SCAD, CappedL1, LogSum
from jaxopt_online.solving.defaults import default_solver
from jaxopt_online.solving.strengths import falling_strengths
from jaxopt_online.sparse import force_form
from tests.marks import slow_except

RNG = np.random.default_rng(0)
X = RNG.normal(size=(80, 200))
PLANTED = np.where(np.arange(200) < 8, RNG.choice([-1, 1], 200) * RNG.uniform(1, 2, 200), 0)
Y = X @ PLANTED + 0.3 * RNG.normal(size=80)

SLOPES = {
    "capped": (CappedL1(0.5, 1.5), lambda t: 0.5 * (t < 1.5)),
    "MCP": (MCP(0.5, 3.0), lambda t: np.maximum(0.5 - t / 3, 0)),
    "MCP and L2": (MCP(0.5, 3.0, l2=0.2), lambda t: np.maximum(0.5 - t / 3, 0) + 0.2 * t),
    "SCAD": (SCAD(0.5, 3.7), lambda t: np.where(t <= 0.5, 0.5, np.maximum(1.85 - t, 0) / 2.7)),
    "log-sum": (LogSum(0.5, 0.3), lambda t: 0.15 / (0.3 + t)),
}


def regression(penalty):
    return jo.LinearProblem(X, Y, jo.losses.Squared(), penalty)


@pytest.mark.parametrize("name", SLOPES)
def test_value_tangent_and_prox_follow_from_the_slope(name, float64):
    penalty, slope = SLOPES[name]
    grid = np.linspace(0, 5, 5001)
    heights = np.append(0, np.cumsum(slope(grid[1:] - 5e-4)) * 1e-3)
    sizes, steps = grid[7::100], np.array([0.5, 2.0, 9.0])

    @jax.jit
    def measure(points):
        values, proxes = jax.vmap(penalty.value)(points), jax.vmap(penalty.prox, (None, 0))(points, steps)
        return values, penalty.subgradient(points), proxes

    values, slopes, proxes = measure(-sizes)
    np.testing.assert_allclose(values, heights[7::100], atol=1e-6)
    np.testing.assert_allclose(slopes, -slope(sizes), atol=1e-12)
    costs = (grid - sizes[:, None]) ** 2 / 2 + steps[:, None, None] * heights
    np.testing.assert_allclose(proxes, -grid[costs.argmin(axis=2)], atol=2e-3)


def test_steps_are_weighted_lassos(float64):
    problem, solver = regression(LogSum(0.2, 0.5)), jo.DCA(inner_steps=5000, inner_tol=0.0)
    state, weights = solver.init(problem), np.zeros(200)
    for _ in range(3):
        scales = 1 + abs(weights) / 0.5
        weights = Lasso(0.2, tol=1e-13, max_iter=10**5).fit(X * scales, Y).coef_ * scales
        state, _ = solver.step(problem, state)
        np.testing.assert_allclose(state.params.weights, weights, atol=1e-8)


@pytest.mark.slow
def test_train_with_mcp_finds_a_planted_support_with_fewer_false_features_than_l1(tmp_path, capsys):
    data, model = str(tmp_path / "planted.svm"), str(tmp_path / "model")
    dump_svmlight_file(X, Y, data, zero_based=False)
    flags = "--l1 0.15 --l2 1e-4 --penalty mcp --penalty-shape 4 --json"
    assert main(["train", data, "-o", model, *flags.split()]) == 0
    figures, fitted = json.loads(capsys.readouterr().out), jo.load_model(model)
    assert [figures[name] for name in ("solver", "status", "certified")] == ["prox-newton", "converged", False]
    loss = np.mean((fitted.predict(X) - Y) ** 2) / 2
    assert figures["objective"] == pytest.approx(loss + 8 * 2 * 0.15**2 + 5e-5 * np.sum(fitted.weights**2), rel=1e-4)
    np.testing.assert_array_equal(fitted.weights != 0, PLANTED != 0)
    np.testing.assert_allclose(fitted.weights[:8], np.linalg.lstsq(np.c_[X[:, :8], np.ones(80)], Y)[0][:8], atol=2e-3)
    supports = (Lasso(strength).fit(X, Y).coef_ != 0 for strength in np.geomspace(0.05, 1, 20))
    assert min(support[8:].sum() for support in supports if support[:8].all()) > 0


@pytest.mark.slow
def test_a_dual_inner_solver_goes_on_until_it_has_gained(float64):
    problem = jo.LinearProblem(X[:, 8:20], Y, jo.losses.Squared(), MCP(0.2, l2=1e-3))
    assert jo.solve(problem, jo.DCA(jo.SDCA())).status == jo.Status.CONVERGED


def test_the_default_is_newtons_method_unless_it_lacks_working_sets_or_dca_began_the_run():
    problem = regression(MCP(0.1))
    assert isinstance(default_solver(problem), jo.ProxNewton)
    assert isinstance(default_solver(problem, jo.DCA().init(problem)).inner, jo.ProxNewton)
    with force_form("array"):
        assert isinstance(default_solver(problem).inner, jo.ProxNewton)
    with pytest.raises(ValueError, match="needs a smooth loss"):
        jo.solve(jo.LinearProblem(X, np.sign(Y), jo.losses.Hinge(), MCP(0.1)))


def text(n_rows, n_features):
    """Twenty frequent columns, and many that occur once."""
    rare = scipy.sparse.random_array((n_rows, n_features - 20), density=0.3 / n_rows, random_state=0)
    rng = np.random.default_rng(1)
    return scipy.sparse.hstack([rng.normal(size=(n_rows, 20)) * (rng.random((n_rows, 20)) < 0.7), rare], "csr")


@pytest.mark.parametrize(
    ("rows", "loss", "name", "dtype"),
    slow_except(
        [
            (lambda: X, "Squared", "MCP", np.float64),
            (lambda: np.random.default_rng(3).normal(size=(60, 600)), "Squared", "SCAD", np.float32),
            (lambda: text(100, 5000), "Logistic", "log-sum", np.float64),
            (lambda: text(400, 30), "Logistic", "MCP and L2", np.float64),
        ]
    ),
)
def test_newtons_method_descends_to_a_stationary_point(rows, loss, name, dtype):
    (penalty, slope), A = SLOPES[name], 8 * rows()
    signal = A[:, :4] @ np.array([0.3, -0.2, 0.1, 0.05]) + np.random.default_rng(2).normal(size=A.shape[0])
    y, tol = signal if loss == "Squared" else np.sign(signal), 1e-8 if dtype == np.float64 else 1e-4
    with jax.enable_x64(dtype == np.float64):
        result = jo.solve(jo.LinearProblem(A, y, getattr(jo.losses, loss)(), penalty), tol=tol)
    assert isinstance(result.solver, jo.ProxNewton)
    assert (result.status, bool(result.certified)) == (jo.Status.CONVERGED, False)
    assert int(result.steps) < 15
    assert np.diff(np.asarray(result.trace.objective)[: int(result.steps)]).max(initial=0) < tol

    weights, intercept = (np.asarray(each, np.float64) for each in result.params)
    margins, is_used = A @ weights + intercept, weights != 0
    slopes = margins - y if loss == "Squared" else -y / (1 + np.exp(y * margins))
    gradient = A.T @ slopes / len(y)
    assert is_used.any()
    assert abs(slopes.mean()) < 10 * tol
    np.testing.assert_allclose(-gradient[is_used], (np.sign(weights) * slope(abs(weights)))[is_used], atol=10 * tol)
    assert abs(gradient[~is_used]).max() <= 0.5 + 10 * tol


@pytest.mark.parametrize("name", SLOPES)
def test_a_straightened_penalty_is_its_tangent(name, float64):
    penalty, slope = SLOPES[name]
    start, weights = np.array([0.0, 0.7, -9.0]), np.array([4.0, -0.1, 30.0])
    ridge = penalty.l2 or 0
    expected = (slope(abs(start)) - ridge * abs(start)) @ abs(weights) + ridge * weights @ weights / 2
    straightened = jax.jit(lambda condition: penalty.straightened(start, condition).value(weights))
    np.testing.assert_allclose([straightened(True), straightened(False)], [expected, penalty.value(weights)])


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("--penalty mcp", "needs a strength"),
        ("--l1 1 --penalty-shape 2", "goes with a non-convex --penalty"),
        ("--l1 1 --solver dca", "goes with a non-convex --penalty"),
        ("--l1 1 --penalty mcp --solver ftrl", "is solved by dca"),
        ("--l1 1 --penalty mcp --devices 2", "cannot be sharded"),
        ("--l1 1 --penalty mcp --step-size 1", "needs a --solver"),
        ("--l1 1 --penalty mcp --loss hinge", "needs a smooth loss"),
        ("--l1 1 --penalty scad --penalty-shape 1", "above 1"),
    ],
)
def test_train_refuses(flags, message, tmp_path, capsys):
    (data := tmp_path / "two.svm").write_text("1 1:1\n-1 1:2\n")
    assert main(["train", str(data), "-o", str(tmp_path / "model"), *flags.split()]) == 2
    assert message in capsys.readouterr().err


@pytest.mark.parametrize("name", [name for name in SOLVERS.values() if name not in ("DCA", "ProxNewton")])
def test_convex_solvers_refuse_them(name):
    problem, solver = regression(MCP(0.1)), getattr(jo, name)()
    for attempt in (lambda: jo.solve(problem, solver), lambda: solver.init(problem)):
        with pytest.raises(
            ValueError, match=r"needs a convex penalty. Solvers that fit this problem: DCA, ProxNewton\."
        ):
            attempt()


REFUSALS = {
    "composite": lambda: jo.CompositeProblem(np.sum, MCP(1), convex=True),
    "finite sum": lambda: jo.FiniteSumProblem(np.dot, X, MCP(1)),
    "DC": lambda: jo.DCProblem(np.dot, np.dot, MCP(1)),
    "sharded": lambda: jo.shard(regression(MCP(1)), jax.make_mesh((2,), ("d",)), by="rows"),
    "masked": lambda: MCP(1).on(True),
    "boxed": lambda: MCP(1) + jo.sets.Box(0, 1),
    "product": lambda: jo.sets.Product((MCP(1), L1(1))),
}


@pytest.mark.parametrize("name", REFUSALS)
def test_nothing_else_takes_them(name):
    with pytest.raises(ValueError, match=r"MCP|convex"):
        REFUSALS[name]()


def test_a_path_starts_where_zero_stops_being_stationary():
    X = np.random.default_rng(0).normal(size=(30, 4))
    y = 200 * X[:, 0]
    problem = jo.LinearProblem(X, y, jo.losses.Squared(), jo.penalties.CappedL1(1.0), fit_intercept=False)
    np.testing.assert_allclose(falling_strengths(problem, 2).strengths[0], abs(X.T @ y).max() / len(y), rtol=0.01)
