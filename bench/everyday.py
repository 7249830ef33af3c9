"""Dense data, paths, groups and several classes, against adelie, glmnet, LIBLINEAR and scikit-learn.

Each contestant starts from the user's array, warm, in float64, at the loosest tolerance that leaves every strength
within 1e-6 of its optimum, judged in NumPy. The optima come from a run of ours that is certified to 1e-9, and it is an
error if any contestant goes below them. All race on one core, and then on every core.
"""

import json
import math
import os
import select
import subprocess
import sys
import tempfile
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from functools import partial
from pathlib import Path

import numpy as np
from scipy.sparse import issparse

from bench import common, tasks
from bench.fit_worker import OURS
from bench.search import Fit, Knob, Peer, search
from bench.tasks import Task

ERROR, REFERENCE_GAP = 1e-6, 1e-9
TOLERANCE = Knob("tolerance", [10.0**-k for k in range(2, 15)], stride=1)
ON_PYTHON_311 = ("adelie", "glmnet")
_MOST_SECONDS = 45
"""For one fit, after which a peer is given up."""
_SECONDS_A_RACE = 2.5
"""Quick contestants run up to nine times in this."""

Ask = Callable[[str, float], Fit]


def main() -> None:
    parser, python = common.parser(__doc__), os.environ.get("PEERS_PYTHON") or None
    parser.add_argument("--problems", nargs="+", metavar="NAME", choices=tasks.everyday(Path()))
    help_ = "a JSON file that keeps the peers' settings between runs (default: $BENCH_SETTINGS)"
    parser.add_argument("--settings", type=Path, default=os.environ.get("BENCH_SETTINGS"), help=help_)
    help_ = "a Python that has adelie and glmnet, which are left out otherwise (default: $PEERS_PYTHON)"
    parser.add_argument("--peers", metavar="PYTHON", default=python, help=help_)
    arguments = parser.parse_args()
    common.print_setup("scikit-learn", "liblinear-official", data=arguments.data)

    makers = tasks.everyday(arguments.data, common.sized(1, 100))
    names = arguments.problems or common.sized(list(makers), ["wide-lasso-path"])
    rows = {name: compare(name, makers[name](), arguments.peers, arguments.settings) for name in names}
    ratios = np.array([[float(row[place].removeprefix("over ")) for place in (5, 8)] for row in rows.values()])
    means = [f"**{mean:.2f}**" for mean in np.exp(np.log(ratios).mean(axis=0))]
    headings = ["Problem", "First call", "Certified", "Fastest peer", "One core: ours", "peer", "÷ ours"]
    summary = ["Geometric mean", *[""] * 5, means[0], "", "", means[1]]
    common.print_table(
        [*headings, "All cores: ours", "peer", "÷ ours"], [*([name, *row] for name, row in rows.items()), summary]
    )


def rivals(task: Task, *, has_python_311: bool) -> list[str]:
    """The peers that can solve the task, and are built for its kind."""
    is_path, has_one_margin = len(task.strengths) > 1, task.loss != "multinomial"
    if task.penalty == "l2":
        solvers = ["lbfgs", "newton-cg", *["newton-cholesky"] * has_one_margin]
        return [f"scikit-learn {solver}" for solver in solvers]
    names = [*["adelie"] * has_one_margin, *["glmnet"] * (task.penalty == "l1")] * has_python_311
    if task.loss == "squared":
        return names + ["scikit-learn lasso_path"] * (task.penalty == "l1")
    if is_path:
        return names
    solvers = ["newton-cd", *["newton-cd-gram"] * (has_one_margin and not issparse(task.X))]
    return names + ["LIBLINEAR"] * has_one_margin + [f"scikit-learn {solver}" for solver in solvers]


def compare(name: str, task: Task, python_311: str | None, file: Path | None) -> list[str]:
    cores = sorted(os.sched_getaffinity(0))
    with tempfile.TemporaryDirectory() as scratch:
        task.save(folder := Path(scratch))
        with workers(folder, python_311, cores) as on_all, workers(folder, python_311, cores[:1]) as on_one:
            first_call = on_all(OURS, ERROR).seconds
            bounds = task.objectives(on_all(OURS, REFERENCE_GAP).weights) - REFERENCE_GAP

            def is_accurate(models: np.ndarray) -> bool:
                errors = task.objectives(models) - bounds if len(models) == len(bounds) else np.array([np.inf])
                if errors.min() < -1e-12:
                    raise RuntimeError(f"on {name}, a fit lies {-errors.min():.1e} below our certified bound")
                return bool(errors.max() <= ERROR)

            tol = search({OURS: Peer(TOLERANCE, partial(on_all, OURS))}, is_accurate)[OURS].setting
            if tol is None or not is_accurate((certified := on_all(OURS, ERROR)).weights):
                raise RuntimeError(f"on {name}, ours does not reach an error of {ERROR}")
            peers = {
                peer: Peer(TOLERANCE, partial(on_one, peer)) for peer in rivals(task, has_python_311=bool(python_311))
            }
            rival, setting = fastest(name, peers, is_accurate, file)
            on_one(OURS, tol)
            settings = {OURS: tol} | ({rival: setting} if rival else {})
            times = [race(ask, settings, is_accurate) for ask in (on_one, on_all)]
    cells, limit = [], _MOST_SECONDS if peers else math.nan
    for ours, *peer in times:
        seconds, mark = (peer[0], "") if peer else (limit, "over ")
        cells += [f"{ours:.3f}", f"{mark}{seconds:.3g}", f"{mark}{seconds / ours:.2f}"]
    row = [f"{first_call:.1f}", f"{certified.seconds:.3f}", rival or "none in time", *cells]
    print(name, *row, file=sys.stderr, flush=True)
    return row


def fastest(
    name: str, peers: dict[str, Peer], is_accurate: Callable[[np.ndarray], bool], file: Path | None
) -> tuple[str, float]:
    """The peer, and its loosest setting that is accurate; or no name if there is none."""
    kept = json.loads(file.read_text()) if file and file.exists() else {}
    if kept.get(name, {}).keys() != peers.keys():
        brackets = search(peers, is_accurate)
        for peer, found in brackets.items():
            print(f"{name}: {peer} at {found.setting}, in {min(found.reached_in, 1e9):.3g} s", file=sys.stderr)
        kept[name] = {peer: found.setting for peer, found in brackets.items()}
        if file:
            file.write_text(json.dumps(kept, indent=2) + "\n")
    return next(((peer, setting) for peer, setting in kept[name].items() if setting), ("", math.nan))


def race(ask: Ask, settings: dict[str, float], is_accurate: Callable[[np.ndarray], bool]) -> list[float]:
    """Median seconds, by each one's own clock. They take turns, so that a slow spell of the machine falls on all."""
    times: list[list[float]] = []
    while not times or (len(times) < common.sized(9, 1) and np.sum(times) < _SECONDS_A_RACE):
        fits = [ask(name, setting) for name, setting in settings.items()]
        if not times and not all(is_accurate(fit.weights) for fit in fits):
            raise RuntimeError(f"one of {settings} missed the error: search again, without the file of settings")
        times.append([fit.seconds for fit in fits])
    return np.median(times, axis=0).tolist()


@contextmanager
def workers(folder: Path, python_311: str | None, cores: list[int]) -> Iterator[Ask]:
    """A process for each contestant, kept to `cores`. BLAS is left to find this machine's own kernels."""
    settings = {name: value for name, value in os.environ.items() if not name.startswith("OPENBLAS")}
    running: dict[str, subprocess.Popen[str]] = {}

    def ask(name: str, tol: float) -> Fit:
        if name not in running:
            python = python_311 if name in ON_PYTHON_311 else sys.executable
            command = ["taskset", "-c", ",".join(map(str, cores)), python, "-m", "bench.fit_worker", folder]
            pipe = subprocess.PIPE
            worker = subprocess.Popen(command, stdin=pipe, stdout=pipe, text=True, env=settings)
            running[name] = stack.enter_context(worker)
        worker = running[name]
        print(json.dumps([name, tol]), file=worker.stdin, flush=True)
        if name != OURS and not select.select([worker.stdout], [], [], _MOST_SECONDS)[0]:
            running.pop(name).kill()
            return Fit(np.empty(0), math.inf, math.inf)
        if not (answer := worker.stdout.readline()):
            raise RuntimeError(f"{name} did not run: its error is above")
        return Fit(np.load(folder / "models.npy"), *json.loads(answer))

    with ExitStack() as stack:
        yield ask


if __name__ == "__main__":
    main()
