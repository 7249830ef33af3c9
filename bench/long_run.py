"""10^8 rounds of each lazy online solver in float32, against the same rounds in float64. Needs no data.

The rows are short, and their features follow Zipf's law: the intercept and the commonest are updated far more than
2^24 times, and the rarest wait for thousands of rounds. Both models are judged by NumPy in float64.
"""

import jax
import numpy as np
from scipy.sparse import csr_array

import jaxopt_online as jo
from bench import common

ROWS, PASSES = (2000, 2) if common.QUICK else (10**6, 100)
FEATURES, LENGTH = 2000, 3
L1, L2 = 1e-5, 1e-5
TOLERANCE = 1e-3
SOLVERS = {"LazyProx()": jo.LazyProx(), "FTRL()": jo.FTRL(), "RDA()": jo.RDA()}


def short_rows() -> tuple[csr_array, np.ndarray]:
    rng = np.random.default_rng(0)
    columns = (FEATURES ** rng.random(ROWS * LENGTH)).astype(np.int32) - 1
    values = rng.uniform(0.5, 1.5, ROWS * LENGTH).astype(np.float32)
    X = csr_array((values, columns, np.arange(ROWS + 1) * LENGTH), shape=(ROWS, FEATURES))
    X.sum_duplicates()
    truth = rng.normal(size=FEATURES) * (rng.random(FEATURES) < 0.3) * 2
    return X, np.where(X @ truth + rng.logistic(size=ROWS) > 0.5, 1.0, -1.0)


def train(solver: jo.Solver, X: csr_array, y: np.ndarray) -> list[np.ndarray]:
    with jax.enable_x64(X.dtype == np.float64):
        problem = jo.LinearProblem(X, y, jo.losses.Logistic(), jo.penalties.ElasticNet(L1, L2))
        state = solver.init(problem)
        for _ in range(PASSES):
            state, _ = solver.step(problem, state)
        assert state.weights.array.dtype == X.dtype
        return [np.asarray(part, np.float64) for part in solver.params(problem, state)]


def objective(X: csr_array, y: np.ndarray, weights: np.ndarray, intercept: np.ndarray) -> float:
    loss = np.logaddexp(0, -y * (X @ weights + intercept)).mean()
    return loss + L1 * abs(weights).sum() + L2 / 2 * weights @ weights


def main() -> None:
    common.print_setup()
    X, y = short_rows()
    differences = []

    def compare(name: str) -> list[str]:
        models = [train(SOLVERS[name], X.astype(dtype), y) for dtype in (np.float32, np.float64)]
        single, double = (objective(X, y, *model) for model in models)
        differences.append(abs(single - double) / double)
        apart = abs(models[0][0] - models[1][0]).max()
        nonzeros = " / ".join(f"{np.count_nonzero(weights):,}" for weights, _ in models)
        return [f"`{name}`", f"{single:.7f}", f"{double:.7f}", f"{differences[-1]:.1e}", f"{apart:.1e}", nonzeros]

    headings = [
        f"{ROWS * PASSES:,} rounds",
        "float32",
        "float64",
        "Relative difference",
        "Most in a weight",
        "Non-zeros",
    ]
    common.print_table(headings, map(compare, SOLVERS))
    if not np.max(differences) <= TOLERANCE:
        raise SystemExit(f"The objectives differ by more than {TOLERANCE:g}.")


if __name__ == "__main__":
    main()
