"""MCP against skglm: the objective that each reaches, and the time. Then a planted support, against L1."""

import warnings
from collections.abc import Iterator
from functools import partial
from pathlib import Path
from typing import Any

import jax
import numpy as np
import scipy.sparse
from scipy.sparse.linalg import norm
from skglm import GeneralizedLinearEstimator, datafits, penalties, solvers

import jaxopt_online as jo
from bench import common

GAMMA = 3.0
FRACTIONS = (0.5, 0.2, 0.1, 0.05)
"""Of the strength that zeroes every weight."""


def load(folder: Path, name: str) -> tuple[Any, np.ndarray]:
    """Leukemia's columns have a mean square of one, as MCP's theory assumes. Text has rows of length one."""
    X, y = common.two_classes(folder, name, np.float64)
    if name == "leukemia":
        X = X.toarray()
        return X / np.sqrt(np.mean(X**2, axis=0)), y
    X.data /= np.repeat(norm(X, axis=1), np.diff(X.indptr))
    return X, y


def objective(X: Any, y: np.ndarray, weights: np.ndarray, strength: float) -> float:
    sizes = np.minimum(abs(weights), GAMMA * strength)
    return float(np.mean((X @ weights - y) ** 2) / 2 + np.sum(strength * sizes - sizes**2 / (2 * GAMMA)))


def ours(X: Any, y: np.ndarray, strength: float) -> np.ndarray:
    problem = jo.LinearProblem(X, y, jo.losses.Squared(), jo.penalties.MCP(strength, GAMMA), fit_intercept=False)
    result = jo.solve(problem)
    if result.status != jo.Status.CONVERGED:
        print(f"ours ended with {result.status.name}")
    return np.asarray(result.params.weights)


def theirs(X: Any, y: np.ndarray, strength: float) -> np.ndarray:
    solver = solvers.AndersonCD(tol=1e-6, max_iter=200, fit_intercept=False)
    return (
        GeneralizedLinearEstimator(datafits.Quadratic(), penalties.MCPenalty(strength, GAMMA), solver).fit(X, y).coef_
    )


def compare(folder: Path, name: str) -> Iterator[list[str]]:
    X, y = load(folder, name)
    by_columns = scipy.sparse.csc_matrix(X) if scipy.sparse.issparse(X) else np.asfortranarray(X)
    strongest = abs(X.T @ y).max() / len(y)
    for fraction in FRACTIONS:
        strength = fraction * strongest
        runners = {"ours": partial(ours, X, y, strength), "theirs": partial(theirs, by_columns, y, strength)}
        our_weights, their_weights = (run() for run in runners.values())
        our_time, their_time = common.race(runners, 9).values()
        found = [objective(X, y, weights, strength) for weights in (our_weights, their_weights)]
        counts = [np.count_nonzero(weights) for weights in (our_weights, their_weights)]
        figures = [f"{found[0]:.5f}", f"{found[0] / found[1]:.3f}", "{} and {}".format(*counts)]
        yield [name, f"{fraction:g}", *figures, f"{our_time:.3f}", f"{their_time / our_time:.2f}"]


def planted(penalty: Any, seed: int) -> tuple[int, int]:
    """The true and the false features at the point of a path that predicts best on held-out rows."""
    rng = np.random.default_rng(seed)
    X = rng.normal(size=(400, 1000))
    truth = np.where(np.arange(1000) < 20, rng.choice([-1, 1], 1000) * rng.uniform(0.5, 1.5, 1000), 0)
    y = X @ truth + rng.normal(size=400)
    problem = jo.LinearProblem(X[:200], y[:200], jo.losses.Squared(), penalty, fit_intercept=False)
    weights = np.asarray(jo.path(problem, 20, ratio=0.02, tol=1e-4).params.weights)
    is_kept = weights[np.mean((weights @ X[200:].T - y[200:]) ** 2, axis=1).argmin()] != 0
    return is_kept[:20].sum(), is_kept[20:].sum()


def main() -> None:
    folder = common.parser(__doc__).parse_args().data
    jax.config.update("jax_enable_x64", True)
    warnings.filterwarnings("ignore", module="skglm|numba")
    common.print_setup("skglm", data=folder)
    headings = ["Data", "Strength ÷ the largest", "Objective", "÷ skglm's", "Non-zeros, ours and skglm's"]
    rows = (row for name in ("leukemia", "books6000")[: common.sized(None, 1)] for row in compare(folder, name))
    common.print_table([*headings, "Seconds", "Times as fast"], rows)
    found = (
        [type(penalty).__name__, *np.mean([planted(penalty, seed) for seed in range(common.sized(5, 1))], axis=0)]
        for penalty in (jo.penalties.L1(1.0), jo.penalties.MCP(1.0))[: common.sized(None, 1)]
    )
    common.print_table(["Penalty", "True features, of 20", "False features"], found)


if __name__ == "__main__":
    main()
