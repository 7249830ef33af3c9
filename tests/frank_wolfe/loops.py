"""The methods as plain NumPy loops, for a least-squares `f`."""

import jax.numpy as jnp
import numpy as np

import jaxopt_online as jo

_rng = np.random.default_rng(0)
A, B = _rng.normal(size=(30, 16)) / 30**0.5, _rng.normal(size=30)


def f(x):
    return np.sum((A @ x - B) ** 2) / 2


def gradient(x):
    return A.T @ (A @ x - B)


def least_squares(params, matrix, target):
    return jnp.sum((matrix @ params.ravel() - target) ** 2) / 2


def problem(penalty, dtype=np.float64):
    return jo.CompositeProblem(least_squares, penalty, (A.astype(dtype), B.astype(dtype)), convex=True)


def adaptive(smoothness):
    def rule(phi, x, direction, gap, length, limit, t):
        nonlocal smoothness
        smoothness /= 4
        while True:
            smoothness *= 2
            tau = min(limit, gap / (2 * smoothness * length**2))
            if phi(x + tau * direction) <= phi(x) - tau * gap / 2 + smoothness * tau**2 * length**2 / 2:
                return tau

    return rule


def open_loop(phi, x, direction, gap, length, limit, t):
    return min(limit, 2 / (t + 2))


def exact(phi, x, direction, gap, length, limit, t):
    return min(limit, gap / np.sum((A @ direction) ** 2))


def holder(nu, constant):
    return lambda phi, x, direction, gap, length, limit, t: min(
        limit, (gap / constant / length ** (1 + nu)) ** (1 / nu)
    )


def l1_vertex(radius):
    return lambda slope: -radius * np.sign(slope) * (np.arange(slope.size) == abs(slope).argmax())


def frank_wolfe(x, oracle, rule, steps, *, f=f, gradient=gradient, g=lambda x: 0, norm=2):
    iterates = []
    for t in range(steps):
        vertex = oracle(gradient(x))
        gap = gradient(x) @ (x - vertex) + g(x) - g(vertex)
        tau = rule(lambda x: f(x) + g(x), x, vertex - x, gap, np.linalg.norm(vertex - x, norm), 1, t)
        iterates.append(x := x + tau * (vertex - x))
    return np.array(iterates)


def with_active_set(x, oracle, rule, steps, *, pairwise):
    shares, iterates = {tuple(x): 1.0}, []
    for t in range(steps):
        slope = gradient(x)
        best, worst = tuple(oracle(slope)), max(shares, key=slope.dot)
        if pairwise:
            direction, limit, keep, changes = np.subtract(best, worst), shares[worst], 0, {best: 1, worst: -1}
        elif slope @ (worst - x) > slope @ (x - best):
            direction, limit, keep, changes = x - worst, shares[worst] / (1 - shares[worst]), 1, {worst: -1}
        else:
            direction, limit, keep, changes = best - x, 1, -1, {best: 1}
        tau = rule(f, x, direction, -slope @ direction, np.linalg.norm(direction), limit, t)
        shares = {v: (1 + keep * tau) * shares.get(v, 0) + tau * changes.get(v, 0) for v in {*shares, best}}
        shares = {vertex: share for vertex, share in shares.items() if share > 1e-14}
        iterates.append(x := x + tau * direction)
    return np.array(iterates)
