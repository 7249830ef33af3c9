"""Against plain NumPy loops that are given the same noise."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from scipy.special import logsumexp, softmax

import jaxopt_online as jo

pytestmark = pytest.mark.usefixtures("float64")

RNG = np.random.default_rng(0)
A, B, START = RNG.normal(size=(6, 4)), RNG.normal(size=(5, 4)), RNG.normal(size=4)
G_NOISE, H_NOISE = 0.3 * RNG.normal(size=(2, 40, 4))
ITERATIONS, INNER_STEPS, MU, RATE = 6, 4, 0.7, 0.05


def g(x, key=None):
    return jnp.sum((A @ x - 1) ** 2) / 2


def h(x, key=None):
    return jnp.sum(jax.nn.softplus(B @ x))


class Tabled(jo.GradientEstimator):
    """Its state is its place in a table of noise."""

    fun: jax.tree_util.Partial
    noise: np.ndarray

    def init(self, params, key):
        return 0

    def gradient(self, params, state, key):
        return jax.grad(self.fun)(params) + self.noise[state], state + 1

    def hessian_diagonal(self, params, state, key):
        return jnp.diag(jax.hessian(self.fun)(params))


def tabled(penalty=None):
    return jo.DCProblem(Tabled(jax.tree_util.Partial(g), G_NOISE), Tabled(jax.tree_util.Partial(h), H_NOISE), penalty)


def spd(*, hessian=False, momentum=0.0, warm=True, l1=0.0, inner_steps=INNER_STEPS, mu=MU, noise=1.0):
    x, velocity, g_noise = START, 0, iter(noise * G_NOISE)
    for k in range(ITERATIONS):
        centre, p = x, 1 / (1 + np.exp(-B @ x))
        v, metric = B.T @ p + noise * H_NOISE[k], mu + hessian * (p * (1 - p)) @ B**2
        velocity = velocity * warm
        for _ in range(inner_steps):
            velocity = momentum * velocity + A.T @ (A @ x - 1) + next(g_noise) - v + metric * (x - centre)
            x = x - RATE * velocity
            x = np.sign(x) * np.maximum(abs(x) - RATE * l1, 0)
        yield x


def iterates(solver, problem, start=START, count=ITERATIONS):
    state = solver.init(problem, params=start)
    for _ in range(count):
        state, _ = solver.step(problem, state)
        yield state.params


HEAVY = optax.sgd(RATE, momentum=0.5)
CASES = {
    "warm": (jo.SPD(HEAVY, INNER_STEPS, MU), tabled, {"momentum": 0.5}),
    "cold, Hessian": (
        jo.SPD(HEAVY, INNER_STEPS, MU, metric="hessian", warm_start=False),
        tabled,
        {"momentum": 0.5, "warm": False, "hessian": True},
    ),
    "prox": (jo.SPD(optax.sgd(RATE), INNER_STEPS, MU), lambda: tabled(jo.penalties.L1(3.0)), {"l1": 3.0}),
    "functions, Hessian": (
        jo.SPD(optax.sgd(RATE), INNER_STEPS, MU, metric="hessian"),
        lambda: jo.DCProblem(g, h),
        {"hessian": True, "noise": 0.0},
    ),
    "RSG": (jo.RSG(optax.constant_schedule(RATE)), tabled, {"inner_steps": 1, "mu": 0.0}),
    "double loop": (jo.DoubleLoopSPD(optax.sgd(RATE), INNER_STEPS, MU, iterations=1), tabled, {}),
}


@pytest.mark.parametrize("name", CASES)
def test_the_iterates_are_those_of_a_numpy_loop(name):
    solver, problem, options = CASES[name]
    expected = np.array(list(spd(**options)))
    np.testing.assert_allclose(list(iterates(solver, problem())), expected, atol=1e-12)
    assert (expected == 0).any() == (name == "prox")


@pytest.mark.parametrize(("output", "first"), [("random", 1), ("random-start", 0)])
def test_the_random_iterate_is_uniform(output, first):
    solver, problem = jo.SPD(optax.sgd(RATE), INNER_STEPS, MU, output=output), tabled()

    def run(key):
        state = solver.init(problem, key, START)
        return solver.params(problem, jax.lax.scan(lambda s, _: solver.step(problem, s), state, length=ITERATIONS)[0])

    outputs = np.asarray(jax.jit(jax.vmap(run))(jax.random.split(jax.random.key(0), 3000)))
    candidates = np.array([START, *spd()])[first : first + ITERATIONS]
    counts = (abs(outputs[:, None] - candidates).max(axis=2) < 1e-10).sum(axis=0)
    assert counts.sum() == 3000
    np.testing.assert_allclose(counts, 500, atol=70)


def test_dca_on_a_mixture_is_em():
    data = np.concatenate([RNG.normal(-2, 1, 60), RNG.normal(1.5, 1, 140)])
    problem = jo.DCProblem(
        lambda p, key, x: jax.nn.logsumexp(p["a"] + p["m"] ** 2 / 2),
        lambda p, key, x: jax.nn.logsumexp(p["a"][None] + p["m"][None] * x[:, None], axis=1).mean(),
        args=(data,),
    )
    proportions, means = np.array([0.5, 0.5]), np.array([-0.5, 0.2])
    for params in iterates(jo.DCA(), problem, {"a": np.log(proportions) - means**2 / 2, "m": means}):
        joint = np.log(proportions) - (data[:, None] - means) ** 2 / 2
        posterior = np.exp(joint - logsumexp(joint, axis=1, keepdims=True))
        proportions, means = posterior.mean(axis=0), data @ posterior / posterior.sum(axis=0)
        np.testing.assert_allclose(params["m"], means, atol=1e-10)
        np.testing.assert_allclose(softmax(params["a"] + params["m"] ** 2 / 2), proportions, atol=1e-10)
