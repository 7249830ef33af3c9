"""`CompositeProblem`, and `ProxGradient` on it."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize

import jaxopt_online as jo
from tests import reference

SIZE = 12
_rng = np.random.default_rng(0)
_basis = np.linalg.qr(_rng.normal(size=(SIZE, SIZE)))[0]
HESSIAN = _basis * np.logspace(-3, 0, SIZE) @ _basis.T
CENTRE = _rng.normal(size=SIZE)
START = np.zeros(SIZE)


def quadratic(x, hessian, pull, constant):
    return x @ hessian @ x / 2 - pull @ x + constant


def bowl(l1=0.0, scale=1.0, floor=0.0):
    """Multiplied out, so that near the optimum its value is all rounding."""
    terms = (HESSIAN, HESSIAN @ CENTRE, CENTRE @ HESSIAN @ CENTRE / 2 + floor)
    return jo.CompositeProblem(quadratic, jo.penalties.L1(l1), tuple(scale * term for term in terms))


def fista(step_sizes, l1, restart):
    x = y = START
    t = 1.0
    for size in step_sizes:
        old, x = x, reference.soft(y - size * HESSIAN @ (y - CENTRE), size * l1)
        restarted = restart and (y - x) @ (x - old) > 0
        yield y, x, restarted
        before, t = t, (1 + np.sqrt(1 + 4 * t**2)) / 2
        y, t = (x, 1.0) if restarted else (x + (before - 1) / t * (x - old), t)


@pytest.mark.parametrize("solver", [jo.ProxGradient(), jo.ProxGradient(0.9, restart=False)], ids=["default", "plain"])
def test_iterates_match_a_plain_loop_and_every_step_size_is_safe(float64, solver):
    problem = bowl(l1=0.01)
    state, iterates, infos = solver.init(problem, params=START), [], []
    for _ in range(60):
        state, info = solver.step(problem, state)
        iterates.append(state.params)
        infos.append(info)
    passes, sizes, restarts = np.array(infos).T
    origins, expected, expected_restarts = map(np.array, zip(*fista(sizes, 0.01, solver.restart), strict=True))
    np.testing.assert_allclose(iterates, expected, atol=1e-12, rtol=0)
    np.testing.assert_array_equal(restarts, expected_restarts)
    moves = expected - origins
    assert (sizes * np.sum(moves @ HESSIAN * moves, axis=1) <= np.sum(moves**2, axis=1)).all()
    if solver.step_size is None:
        assert restarts.any()
        assert passes.max() > 2
        assert 0.5 <= sizes.min() < 1 < sizes.max()
    else:
        assert (sizes == 0.9).all()
        assert (passes == 1).all()


@pytest.mark.parametrize(("scale", "floor"), [(1, 0), (1e-8, 0), (1e8, 0), (1, 1e6)])
def test_the_rate_is_accelerated_and_linear_whatever_the_scale_and_far_below_the_rounding_of_values(
    float64, scale, floor
):
    result = jo.solve(bowl(scale=scale, floor=floor), jo.ProxGradient(), params=START, tol=0, max_steps=1200)
    # Without momentum, 1200 steps would leave a third of the error.
    np.testing.assert_allclose(result.params, CENTRE, atol=1e-9, rtol=0)


def test_float32_converges_or_says_that_precision_ran_out():
    loose, tight = (jo.solve(bowl(), jo.ProxGradient(), params=START, tol=tol) for tol in (1e-5, 1e-12))
    assert (loose.status, tight.status) == (jo.Status.CONVERGED, jo.Status.STALLED)
    assert not loose.certified
    assert np.linalg.norm(HESSIAN @ (np.asarray(loose.params) - CENTRE)) < 1.1e-5
    assert tight.params.dtype == np.float32
    np.testing.assert_allclose(tight.params, CENTRE, atol=1e-3)


def test_a_fixed_step_that_is_too_large_ends_at_a_finite_iterate():
    result = jo.solve(bowl(), jo.ProxGradient(5.0), params=START)
    assert result.status == jo.Status.DIVERGED
    assert np.isfinite(result.params).all()


@pytest.mark.slow
def test_a_sweep_over_data_finds_the_optima_of_scipy(float64):
    def solve(target):
        problem = jo.CompositeProblem(lambda x, A, b: jnp.sum((A @ x - b) ** 2), jo.sets.Box(0), (matrix, target))
        return jo.solve(problem, jo.ProxGradient(), params=-np.ones(SIZE), tol=1e-9)

    rng = np.random.default_rng(1)
    matrix, targets = rng.normal(size=(20, SIZE)), rng.normal(size=(3, 20))
    results = jax.jit(jax.vmap(solve))(targets)
    expected = np.array([scipy.optimize.nnls(matrix, target)[0] for target in targets])
    assert (results.status == jo.Status.CONVERGED).all()
    np.testing.assert_allclose(results.params, expected, atol=1e-8)
    np.testing.assert_array_equal(results.params == 0, expected == 0)


def test_steps_and_momentum_that_leave_the_domain_are_taken_back():
    def poisson(rates, counts):
        return sum(jnp.sum(rates[name] - counts[name] * jnp.log(rates[name])) for name in rates)

    counts = {"rare": 0.01, "common": np.array([1.0, 5.0])}
    problem = jo.CompositeProblem(poisson, None, (counts,))
    result = jo.solve(problem, jo.ProxGradient(), params={"rare": 10, "common": np.full(2, 10)})
    assert result.status == jo.Status.CONVERGED
    for name in counts:
        np.testing.assert_allclose(result.params[name], counts[name], rtol=1e-3)


def test_the_step_size_stays_finite_on_a_function_with_no_curvature():
    problem = jo.CompositeProblem(jnp.vdot, jo.sets.Simplex(), (CENTRE,))
    result = jo.solve(problem, jo.ProxGradient(), params=START, tol=0, max_steps=2000)
    assert result.status == jo.Status.MAX_STEPS
    np.testing.assert_allclose(result.params, np.eye(SIZE)[CENTRE.argmin()], atol=1e-6)


@pytest.mark.parametrize(
    ("fun", "penalty", "args", "params", "message"),
    [
        ("sum", None, (), START, "fun must be a function"),
        (jnp.sum, 0.1, (), START, "penalty must be like"),
        (jnp.vdot, None, CENTRE, START, "args must be a tuple"),
        (jnp.vdot, None, (np.array([1, np.nan]),), START, r"args\[0\]\[1\] is nan"),
        (jnp.sum, None, (), None, "pass a start"),
        (jnp.square, None, (), START, "fun must return one number"),
    ],
)
def test_bad_arguments_are_refused_by_name(fun, penalty, args, params, message):
    with pytest.raises(ValueError, match=message):
        jo.solve(jo.CompositeProblem(fun, penalty, args), jo.ProxGradient(), params=params)
