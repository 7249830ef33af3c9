"""Frank-Wolfe against copt, on one large problem and on a thousand small ones; and the memory of matrix completion."""

import multiprocessing
import time
from collections.abc import Iterator
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from pathlib import Path
from typing import Any

import jax
import numpy as np
import scipy.sparse
from threadpoolctl import threadpool_limits

import jaxopt_online as jo
from bench import reference
from bench.common import first_if_quick, megabytes, parser, print_setup, print_table, race, sized
from bench.frank_wolfe_copt import SETTINGS, Task, seconds_to

LARGE = {"a9a": ("a9a-ball", 10, (1e-2, 1e-4), 10), "books6000": ("books-l1", 200, (1e-1, 1e-2), 20)}
"""The source of the data, the radius, the gaps, and the seconds that each of copt's settings may take."""

SOLVERS = {
    "`PairwiseFrankWolfe()`": jo.PairwiseFrankWolfe(),
    "`local_steps=False`": jo.PairwiseFrankWolfe(local_steps=False),
    "`FrankWolfe()`": jo.FrankWolfe(),
}
SOLVERS = first_if_quick(SOLVERS)
MOST_STEPS = 400

BATCH, SAMPLED = sized((1000, 50), (4, 2))
"""copt's loop is timed on a sample of the batch, since its problems take their turns."""


def fit(X: Any, y: Any, radius: float, solver: jo.Solver[Any], gap: float) -> tuple[jax.Array, jax.Array, jax.Array]:
    problem = jo.LinearProblem(X, y, jo.losses.Logistic(), jo.sets.L1Ball(radius), fit_intercept=False)
    result = jo.solve(problem, solver, tol=gap, max_steps=MOST_STEPS)
    return result.params.weights, result.steps, result.gap


def best_of_copt(tasks: list[Task], gaps: tuple[float, ...], limit: float) -> dict[float, tuple[float, str]]:
    """The total seconds of the fastest setting. One is given up as soon as it cannot win."""
    best = dict.fromkeys(gaps, (limit, ""))
    for setting in SETTINGS:
        totals = dict.fromkeys(gaps, 0.0)
        for task in tasks:
            if limits := {gap: best[gap][0] - total for gap, total in totals.items() if total < best[gap][0]}:
                with threadpool_limits(1):
                    totals |= {gap: totals[gap] + each for gap, each in seconds_to(task, setting, limits).items()}
        best = {gap: min(best[gap], (totals[gap], setting)) for gap in gaps}
    return best


def compared(runners: dict[str, Any], tasks: list[Task], gap: float, peer: tuple[float, str]) -> list[str]:
    """A cell for copt, and one for each of our solvers. A dash did not reach the gap."""
    steps = {}
    for name, run in runners.items():
        weights, taken, _ = run()
        if all(task.gap(each) <= gap for task, each in zip(tasks, np.atleast_2d(weights), strict=True)):
            steps[name] = int(np.max(taken))
    times = race({name: runners[name] for name in steps}, repeats=3)
    seconds, setting = peer
    bound = "" if setting else "> "
    ours = (
        f"{steps[name]}, {times[name]:.3f}, {bound}{seconds / times[name]:.1f}" if name in steps else "–"
        for name in runners
    )
    return [f"{gap:g}", f"{bound}{seconds:.2f}, {setting or 'every setting'}", *ours]


def large_rows(folder: Path) -> Iterator[list[str]]:
    for name, (source, radius, gaps, limit) in first_if_quick(LARGE).items():
        known = reference.load(folder, source)
        task = Task(known.X, known.y, radius)
        for gap, peer in best_of_copt([task], gaps, sized(limit, 0.2)).items():
            runners = {name: partial(fit, *task, solver, gap) for name, solver in SOLVERS.items()}
            yield [name, *compared(runners, [task], gap, peer)]


def batch_rows() -> Iterator[list[str]]:
    rng, radius = np.random.default_rng(0), 2.0
    X = rng.normal(size=(BATCH, 50, 20))
    planted = rng.normal(size=(BATCH, 20)) * (rng.random((BATCH, 20)) < 0.3)
    y = np.sign(np.einsum("bnd,bd->bn", X, planted) + rng.normal(size=X.shape[:2]))
    tasks = [Task(*pair, radius) for pair in zip(X, y, strict=True)]
    fit_all, on_device = jax.jit(jax.vmap(fit, (0, 0, None, None, None))), jax.device_put((X, y))
    for gap, (seconds, setting) in best_of_copt(tasks[:SAMPLED], (1e-2, 1e-4), 10).items():
        runners = {name: partial(fit_all, *on_device, radius, solver, gap) for name, solver in SOLVERS.items()}
        yield ["1,000 small", *compared(runners, tasks, gap, (seconds * BATCH / SAMPLED, setting))]


def complete(size: int = 20_000, entries: int = 2_000_000, steps: int = 120) -> list[str]:
    """A matrix of rank 5, in a ball of its own nuclear norm. The steps outnumber the factors' columns."""
    jax.config.update("jax_enable_x64", True)
    rng = np.random.default_rng(0)
    left, right = (np.linalg.qr(rng.normal(size=(size, 5)))[0] for _ in range(2))
    scales = size * np.linspace(0.6, 0.3, 5)
    rows, columns = np.divmod(rng.choice(size**2, entries + 10_000, replace=False), size)
    values = sum(scale * u[rows] * v[columns] for u, scale, v in zip(left.T, scales, right.T, strict=True))
    observed = scipy.sparse.coo_array((values[:entries], (rows[:entries], columns[:entries])), shape=(size, size))

    began = time.perf_counter()
    result = jo.solve(jo.CompletionProblem(observed, jo.sets.NuclearBall(scales.sum())), max_steps=steps)
    errors = result.params.at(rows[entries:], columns[entries:]) - values[entries:]
    error, seconds = np.linalg.norm(errors) / np.linalg.norm(values[entries:]), time.perf_counter() - began
    figures = (f"{seconds:.0f}", f"{result.objective:.2g}", f"{result.gap:.2g}", f"{error:.3f}")
    return [str(result.steps), *figures, f"{megabytes('VmHWM') / 1000:.2f}"]


def main() -> None:
    options = parser(__doc__)
    options.add_argument("--only", choices=["large", "batch", "completion"])
    arguments = options.parse_args()
    jax.config.update("jax_enable_x64", True)
    print_setup("copt", data=arguments.data)
    headings = [
        "Problem",
        "Gap",
        "copt's best: seconds, setting",
        *(f"{name}: steps, seconds, ratio" for name in SOLVERS),
    ]
    races = {"large": large_rows(arguments.data), "batch": batch_rows()}
    if arguments.only != "completion":
        print_table(headings, (row for name, rows in races.items() if arguments.only in (None, name) for row in rows))
    if arguments.only in (None, "completion"):
        with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as fresh:
            row = fresh.submit(complete, *sized((), (200, 5000, 5))).result()
        print_table(["Steps", "Seconds", "Objective", "Gap", "Relative error on unseen entries", "Peak GB"], [row])


if __name__ == "__main__":
    main()
