"""What the theory promises, and what the defaults deliver."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import jaxopt_online as jo


def wells_g(x, key, noise):
    return jnp.sum(x**4) / 4 + noise * jax.random.normal(key, x.shape, x.dtype) @ x


def wells_h(x, key, noise):
    return 2 * jnp.sum(x**2) + noise * jax.random.normal(key, x.shape, x.dtype) @ x


def wells(noise=0.0):
    """Its minima are at ±2 in each coordinate."""
    return jo.DCProblem(wells_g, wells_h, args=(noise,))


def ripples(noise):
    """`x² + 3·sin²x` is not convex, but meets the Polyak-Łojasiewicz condition. `L_g` is 14."""
    return jo.DCProblem(ripples_g, ripples_h, args=(noise,), draws=1)


def ripples_g(x, key, noise):
    return jnp.sum(4 * x**2 + 3 * jnp.sin(x) ** 2)


def ripples_h(x, key, noise):
    return jnp.sum(3 * x**2) + noise * jax.random.uniform(key, x.shape, x.dtype, -(3**0.5), 3**0.5) @ x


def mean_squared_gradients(solver, noise, steps):
    """At the output after each step, over many runs."""
    problem = ripples(noise)

    def step(state, _):
        state, _ = solver.step(problem, state)
        x = solver.params(problem, state)
        return state, jnp.sum((2 * x + 3 * jnp.sin(2 * x)) ** 2)

    def run(key):
        return jax.lax.scan(step, solver.init(problem, key, jnp.array([4.0])), length=steps)[1]

    return np.mean(jax.jit(jax.vmap(run))(jax.random.split(jax.random.key(0), 10_000)), axis=0)


@pytest.mark.parametrize("inner", [None, jo.ProxGradient()], ids=["built-in", "ProxGradient"])
def test_dca_never_raises_the_objective_even_if_it_cuts_subproblems_short(inner, float64):
    rng = np.random.default_rng(0)
    A, B, start = rng.normal(size=(12, 8)), rng.normal(size=(20, 8)), rng.normal(size=8)
    problem = jo.DCProblem(
        lambda x, key: jnp.sum((A @ x) ** 4) / 4, lambda x, key: jnp.sum(jnp.hypot(B @ x, 1)), jo.penalties.L1(0.5)
    )
    solver = jo.DCA(inner, inner_steps=5)
    state, objectives = solver.init(problem, params=start), []
    for _ in range(30):
        x = np.asarray(state.params)
        objectives.append(np.sum((A @ x) ** 4) / 4 - np.hypot(B @ x, 1).sum() + 0.5 * abs(x).sum())
        state, _ = solver.step(problem, state)
    assert np.diff(objectives).max() < 1e-12
    assert objectives[-1] < -20  # The value at zero.


def test_the_squared_gradient_at_the_random_iterate_falls_as_one_over_the_steps():
    squares = mean_squared_gradients(jo.SPD(optax.sgd(1 / 28), 2, 14.0, output="random"), 0.0, 120)
    steps = np.arange(1, 121)
    assert (squares <= 8 * 14 * (16 + 3 * np.sin(4) ** 2) / steps).all()
    assert np.polyfit(np.log(steps[30:]), np.log(squares[30:]), 1)[0] == pytest.approx(-1, abs=0.15)


@pytest.mark.slow
def test_the_double_loop_converges_linearly_down_to_the_noise():
    noise = 1e-4
    squares = mean_squared_gradients(jo.DoubleLoopSPD(optax.sgd(1 / 28), 2, 14.0, iterations=30), noise, 20)
    first = (8 + 3 * np.sin(8)) ** 2
    assert (squares <= first / 2.0 ** np.arange(1, 21)).all()
    assert noise**2 / 100 < squares[-1] < noise**2


@pytest.mark.slow
def test_the_default_copes_with_any_curvature_and_with_noise_in_float32():
    for start in ([1e-3, -1e-2], [300.0, -0.5]):
        result = jo.solve(wells(), params=np.float32(start))
        assert (result.status, bool(result.certified)) == (jo.Status.CONVERGED, False)
        np.testing.assert_allclose(abs(result.params), 2, atol=1e-4)
    assert jo.solve(wells(), state=result.state).steps == 0
    np.testing.assert_allclose(abs(jo.solve(wells(1.0), params=np.float32([1, -1])).params), 2, atol=0.08)


def test_noise_does_not_pass_for_convergence():
    problem = jo.DCProblem(lambda x, key: (x - jax.random.uniform(key)) ** 2, lambda x, key: 0.0 * x)
    result = jo.solve(problem, params=3.0, tol=1e-2)
    assert result.status == jo.Status.MAX_STEPS
    assert result.params == pytest.approx(0.5, abs=0.03)


def test_adam_finds_the_exact_zeros_of_a_masked_penalty():
    def g(params, key):
        return sum(jnp.sum((leaf - jnp.array([3.0, 0.2])) ** 2) for leaf in params.values())

    def h(params, key):
        return sum(jnp.sum(leaf**2) / 2 for leaf in params.values())

    problem = jo.DCProblem(g, h, jo.penalties.L1(1.0).on({"w": True, "b": False}))
    result = jo.solve(problem, jo.SPD(optax.adam(0.03)), params={"w": np.ones(2), "b": np.ones(2)})
    np.testing.assert_allclose([result.params["w"], result.params["b"]], [[5, 0], [6, 0.4]], rtol=1e-3)


@pytest.mark.slow
def test_an_optimiser_that_searches_along_lines_will_do():
    solver = jo.SPD(optax.lbfgs(), 5, warm_start=False)
    state = solver.init(wells(), params=np.float32([1, -1]))
    for _ in range(10):
        state, _ = solver.step(wells(), state)
    np.testing.assert_allclose(state.params, [2, -2], atol=1e-2)


def test_the_diagonal_of_a_large_hessian_is_estimated():
    scales = jnp.arange(300.0)
    h = jo.DCProblem(wells_g, lambda x, key: jnp.sum(scales * x**2) / 2).h
    np.testing.assert_allclose(jax.jit(h.hessian_diagonal)(jnp.ones(300), None, jax.random.key(0)), scales)
