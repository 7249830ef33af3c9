"""Seconds from a SciPy matrix to `objective - optimum ≤ 1e-6`, in float64, against the fastest peers.

The error is judged in NumPy. Each peer is at the loosest setting that gets there, and ours takes the fewest steps
that do, compiled, with the building of its problem counted. "Certified" runs on until the duality gap proves the
error. "First call" is the certified run in a fresh process, with compiling but without imports or reading the file.
"""

import argparse
import json
import os
import pickle
import subprocess
import sys
from collections.abc import Callable, Mapping
from functools import partial
from pathlib import Path

import jax
import numpy as np

import jaxopt_online as jo
from bench import batch_peers, common, reference
from bench.reference import Reference
from bench.search import Fit, Peer, search

ERROR = 1e-6
PROBLEMS = ["a9a-l1", "a9a-enet", "a9a-l2", "books-l1", "books-enet", "books-l2", "news-l1", "news-l2"]
HEADINGS = [
    "Problem",
    "Solver",
    "Steps",
    "Seconds",
    "Certified",
    "First call",
    "Fastest peer",
    "Next peer",
    "Fastest peer ÷ ours",
]
FIRST_CALL = f"""
import pickle, sys, time, jax, jaxopt_online as jo
jax.config.update("jax_enable_x64", True)
jax.config.update("jax_enable_compilation_cache", False)
task, solver = pickle.load(sys.stdin.buffer)
solve, solver = jo.solve, solver and getattr(jo, solver)()
start = time.perf_counter()
jax.block_until_ready(solve(task.problem(), solver, tol={ERROR}).params)
print(time.perf_counter() - start)
"""

Settings = dict[str, float | None]
"""For each peer, fastest first. None if it was given up."""


def main() -> None:
    options = parser(__doc__)
    options.add_argument(
        "--problems", nargs="+", default=common.sized(PROBLEMS, ["a9a-enet"]), choices=PROBLEMS, metavar="NAME"
    )
    arguments = options.parse_args()
    jax.config.update("jax_enable_x64", True)
    common.print_setup("scikit-learn", "liblinear-official", "skglm", data=arguments.data)

    rows = []
    for name in arguments.problems:
        task = reference.load(arguments.data, name)
        with batch_peers.peers(task, arguments.cyanure) as peers:
            settings = find_settings(name, task, peers, arguments.settings)
            solvers = [None, "DASVRDA"] if name.startswith("a9a") and not common.QUICK else [None]
            rows += [[name, *row] for row in compare(task, solvers, peers, settings, arguments.repeats)]
    common.print_table(HEADINGS, rows)


def parser(description: str | None) -> argparse.ArgumentParser:
    parser, python = common.parser(description), os.environ.get("CYANURE_PYTHON") or None
    parser.add_argument("--repeats", type=int, default=9)
    help_ = "a JSON file that keeps the peers' settings between runs (default: $BENCH_SETTINGS)"
    parser.add_argument("--settings", type=Path, default=os.environ.get("BENCH_SETTINGS"), help=help_)
    help_ = "a Python that has cyanure, which is left out otherwise (default: $CYANURE_PYTHON)"
    parser.add_argument("--cyanure", metavar="PYTHON", default=python, help=help_)
    return parser


def find_settings(name: str, task: Reference, peers: Mapping[str, Peer], file: Path | None) -> Settings:
    kept = json.loads(file.read_text()) if file and file.exists() else {}
    if kept.get(name, {}).keys() == peers.keys():
        return kept[name]
    brackets = search(peers, lambda weights: task.error(weights) <= ERROR)
    rows = [
        [peer, "", f"not in {found.missed_in:.2f}"]
        if found.setting is None
        else [peer, f"{found.knob.name} {found.setting:g}", f"{found.reached_in:.2f}"]
        for peer, found in brackets.items()
    ]
    common.print_table([f"Search on {name}", "Setting", "Processor seconds, one run"], rows, sys.stderr)
    kept[name] = {peer: found.setting for peer, found in brackets.items()}
    if file:
        file.write_text(json.dumps(kept, indent=2) + "\n")
    return kept[name]


def compare(
    task: Reference, solvers: list[str | None], peers: Mapping[str, Peer], settings: Settings, repeats: int
) -> list[list[str]]:
    """A row for each of our solvers, where None is the default."""
    rivals = [(name, setting) for name, setting in settings.items() if setting is not None][:2]
    fits: dict[str, list[Fit]] = {name: [] for name, _ in rivals}

    def run_peer(name: str, setting: float) -> None:
        fits[name].append(peers[name].fit(setting))

    runners: dict[object, Callable[[], object]] = {name: partial(run_peer, name, setting) for name, setting in rivals}
    labels = {}
    for solver in solvers:
        certified = solve(task, solver, ERROR)
        if certified.status != jo.Status.CONVERGED or not certified.certified or not is_accurate(task, certified):
            raise RuntimeError(f"{type(certified.solver).__name__} ended with no true certificate: {certified}")
        steps = fewest_steps(task, solver, certified)
        labels[solver] = [f"`{solver}`" if solver else f"Default, `{type(certified.solver).__name__}`", str(steps)]
        runners[solver, "fewest"] = partial(solve, task, solver, 0.0, steps)
        runners[solver, "certified"] = partial(solve, task, solver, ERROR)
    times = common.race(runners, repeats)

    for name, runs in fits.items():
        if not all(task.error(fit.weights) <= ERROR for fit in runs):
            raise RuntimeError(f"{name} missed the error at its setting: search again, without the file of settings")
    # By their own clocks, which leave out the talk with cyanure's process and the limiting of threads.
    ranked = sorted((float(np.median([fit.seconds for fit in runs])), name) for name, runs in fits.items())
    shown = [*(f"{name}, {seconds:.3f}" for seconds, name in ranked), "none close"][:2]
    return [
        [
            *labels[solver],
            *(f"{times[solver, kind]:.3f}" for kind in ("fewest", "certified")),
            f"{first_call(task, solver):.1f}",
            *shown,
            f"{ranked[0][0] / times[solver, 'fewest']:.2f}",
        ]
        for solver in solvers
    ]


def solve(task: Reference, solver: str | None, tol: float, max_steps: int | None = None) -> jo.Result:
    return jo.solve(task.problem(), getattr(jo, solver)() if solver else None, tol=tol, max_steps=max_steps)


def is_accurate(task: Reference, result: jo.Result) -> bool:
    return task.error(result.params.weights) <= ERROR


def fewest_steps(task: Reference, solver: str | None, certified: jo.Result) -> int:
    """The trace proposes the count, since each count that is tried compiles anew, and NumPy confirms it."""
    proposed = 1 + int(np.argmax(np.asarray(certified.trace.objective) - task.optimum <= ERROR))
    for steps in range(proposed, int(certified.steps) + 4):
        if is_accurate(task, solve(task, solver, 0.0, steps)):
            return steps
    raise RuntimeError(f"{type(certified.solver).__name__} is accurate with tol={ERROR}, but not with tol=0")


def first_call(task: Reference, solver: str | None) -> float:
    request = pickle.dumps((task, solver))
    return float(subprocess.check_output([sys.executable, "-c", FIRST_CALL], input=request))


if __name__ == "__main__":
    main()
