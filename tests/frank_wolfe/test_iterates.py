import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
import scipy.sparse
import scipy.special

import jaxopt_online as jo
from jaxopt_online import step_rules
from tests import cases
from tests.frank_wolfe import loops

pytestmark = pytest.mark.usefixtures("float64")

STEPS = 25
ZERO, UNIFORM = np.zeros(16), np.full(16, 1 / 16)


def iterates(problem, solver, start=ZERO, steps=STEPS):
    return cases.models_by_pass(problem, solver, steps, params=start)


@pytest.mark.parametrize(
    ("rule", "twin", "norm"),
    [
        (step_rules.Adaptive(3.0), loops.adaptive(3.0), 1),
        (step_rules.OpenLoop(), loops.open_loop, 2),
        (step_rules.LineSearch(), loops.exact, 2),
        (step_rules.Holder(0.7, 1.5), loops.holder(0.7, 1.5), 3),
    ],
    ids=["adaptive", "open loop", "line search", "holder"],
)
def test_each_rule_takes_the_steps_of_a_numpy_loop(rule, twin, norm):
    found = iterates(loops.problem(jo.sets.L1Ball(3)), jo.FrankWolfe(rule, norm=norm))
    np.testing.assert_allclose(found, loops.frank_wolfe(ZERO, loops.l1_vertex(3), twin, STEPS, norm=norm), atol=1e-10)


def test_the_adaptive_rule_counts_the_penalty_and_takes_any_norm():
    solver = jo.FrankWolfe(step_rules.Adaptive(1e-3), norm=lambda direction: abs(direction).max())
    found = iterates(loops.problem(jo.sets.EntropySimplex(0.01)), solver, UNIFORM, 12)
    expected = loops.frank_wolfe(
        UNIFORM,
        lambda slope: scipy.special.softmax(-slope / 0.01),
        loops.adaptive(1e-3),
        12,
        g=lambda x: -0.01 * scipy.special.entr(x).sum(),
        norm=np.inf,
    )
    np.testing.assert_allclose(found, expected, atol=1e-10)


def test_line_search_finds_the_least_of_a_sum_with_kinks():
    def by_scipy(phi, x, direction, *_):
        return scipy.optimize.minimize_scalar(
            lambda tau: phi(x + tau * direction), (0, 1), method="golden", tol=1e-12
        ).x

    problem = loops.problem(jo.penalties.L1(0.3) + jo.sets.Box(-2, 2))
    found = iterates(problem, jo.FrankWolfe(step_rules.LineSearch()), steps=6)
    expected = loops.frank_wolfe(
        ZERO, lambda slope: -2 * np.sign(slope) * (abs(slope) > 0.3), by_scipy, 6, g=lambda x: 0.3 * abs(x).sum()
    )
    np.testing.assert_allclose(found, expected, atol=1e-6)


@pytest.mark.parametrize("solver", [jo.PairwiseFrankWolfe, jo.AwayFrankWolfe])
@pytest.mark.parametrize("is_stored", [False, True], ids=["simplex", "hull"])
def test_an_active_set_takes_the_steps_of_a_numpy_loop(solver, is_stored):
    vertices = 3 * np.eye(16)
    start = vertices[loops.gradient(ZERO).argmax()]  # A bad vertex, which must be dropped.
    problem = loops.problem(jo.sets.ConvexHull(vertices) if is_stored else jo.sets.Simplex(3))
    found = iterates(problem, solver(step_rules.Adaptive(1.0)), start)
    expected = loops.with_active_set(
        start,
        lambda slope: vertices[slope.argmin()],
        loops.adaptive(1.0),
        STEPS,
        pairwise=solver is jo.PairwiseFrankWolfe,
    )
    np.testing.assert_allclose(found, expected, atol=1e-10)
    assert found[-1] @ start == 0


@pytest.mark.slow
def test_kept_margins_and_skipped_columns_change_no_iterate():
    rng = np.random.default_rng(0)
    X = rng.normal(size=(80, 300)) * (rng.random((80, 300)) < 3 / np.arange(3, 303))
    y = np.sign(X[:, :9].sum(axis=1) + rng.normal(size=80))
    problem = jo.LinearProblem(
        scipy.sparse.csr_array(X), y, jo.losses.Logistic(), jo.sets.L1Ball(8), fit_intercept=False
    )
    solver = jo.FrankWolfe(step_rules.Adaptive(1.0))
    result = jo.solve(problem, solver, tol=0, max_steps=200)
    expected = loops.frank_wolfe(
        np.zeros(300),
        loops.l1_vertex(8),
        loops.adaptive(1.0),
        200,
        f=lambda w: np.logaddexp(0, -y * (X @ w)).mean(),
        gradient=lambda w: X.T @ (-y * scipy.special.expit(-y * (X @ w))) / 80,
    )
    np.testing.assert_allclose(result.params.weights, expected[-1], atol=1e-10)
    np.testing.assert_allclose(result.trace.objective, np.logaddexp(0, -y * (expected @ X.T)).mean(axis=1), atol=1e-12)


def test_a_step_on_a_dense_linear_model_multiplies_by_the_matrix_nowhere():
    problem, solver = cases.problem("huber", "l1 ball", np.asarray, fit_intercept=False), jo.FrankWolfe()
    state = jax.eval_shape(solver.init, problem)
    prepared = jax.eval_shape(solver.prepare, problem)
    evaluate = jax.make_jaxpr(solver.evaluate_state, return_shape=True)(problem, prepared, state)
    assert "dot_general" in str(evaluate[0])
    assert "dot_general" not in str(jax.make_jaxpr(solver.step_from)(problem, prepared, state, evaluate[1].evaluation))


def test_a_batch_under_vmap_is_solved_as_each_alone():
    def fit(radius):
        return jo.solve(loops.problem(jo.sets.L2Ball(radius)), jo.FrankWolfe(), params=ZERO, tol=1e-5, max_steps=200)

    radii = jnp.array([0.5, 2.0, 3.0])
    batch = jax.jit(jax.vmap(fit))(radii)
    assert (batch.status == jo.Status.CONVERGED).all()
    assert len(set(batch.steps.tolist())) == 3
    for radius, found, steps in zip(radii.tolist(), batch.params, batch.steps.tolist(), strict=True):
        first = 2.0 ** np.floor(np.log2(np.linalg.norm(loops.gradient(ZERO)) / radius))
        on_sphere = lambda slope, radius=radius: -radius * slope / np.linalg.norm(slope)  # noqa: E731
        np.testing.assert_allclose(
            found, loops.frank_wolfe(ZERO, on_sphere, loops.adaptive(first), steps)[-1], atol=1e-10
        )
