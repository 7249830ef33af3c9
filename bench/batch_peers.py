"""Penalised logistic regression by each of the batch peers, on one thread.

Each starts from the SciPy matrix: LIBLINEAR's copy into its own format and skglm's into columns are counted.
"""

import ctypes
import json
import os
import subprocess
import tempfile
import time
import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from liblinear import liblinearutil
from scipy.sparse import csr_matrix, save_npz
from skglm import datafits, penalties, solvers
from sklearn.exceptions import ConvergenceWarning
from sklearn.linear_model import LogisticRegression
from threadpoolctl import threadpool_limits

from bench.reference import Reference
from bench.search import Fit, Knob, Peer

TOLERANCE = Knob("tolerance", [float(f"{10 ** (-k / 8):.2g}") for k in range(-8, 97)], stride=6)
ITERATIONS = Knob("iterations", sorted({round(2 ** (k / 10)) for k in range(140)}), stride=7)


@contextmanager
def peers(task: Reference, cyanure_python: str | None) -> Iterator[dict[str, Peer]]:
    """Those that can solve the task."""
    is_narrow = task.X.shape[1] ** 2 <= task.X.nnz * 10  # Whether a dense Hessian is affordable.
    found = {}
    warm_up(task)

    def add(name: str, knob: Knob, fit: Callable[..., np.ndarray], *options: Any) -> None:
        found[name] = Peer(knob, partial(timed, fit, task, *options))

    if not task.l1:
        add("LIBLINEAR primal", TOLERANCE, liblinear, 0)
        add("LIBLINEAR dual", TOLERANCE, liblinear, 7)
        add("scikit-learn lbfgs", ITERATIONS, _scikit_learn, "lbfgs", ITERATIONS)
    else:
        if not task.l2:
            add("LIBLINEAR primal", TOLERANCE, liblinear, 6)
        for name, solver in SKGLM.items():
            add(name, TOLERANCE, skglm, solver)
    add("scikit-learn saga", ITERATIONS, _scikit_learn, "saga", ITERATIONS)
    newtons = ["newton-cd", *(["newton-cd-gram" if task.l1 else "newton-cholesky"] if is_narrow else [])]
    for newton in newtons:
        add(f"scikit-learn {newton}", TOLERANCE, _scikit_learn, newton, TOLERANCE)
    with ExitStack() as stack:
        if cyanure_python:
            ask = stack.enter_context(_cyanure_process(task, cyanure_python))
            # Its "auto" is one of the first two. Its SVRG takes dense steps.
            for method in ["catalyst-miso", "qning-miso", *(["acc-svrg"] if is_narrow else [])]:
                found[f"cyanure {method}"] = Peer(ITERATIONS, partial(_cyanure, ask, task, method, False))
            if not task.l2 and not is_narrow:
                found["cyanure active set"] = Peer(ITERATIONS, partial(_cyanure, ask, task, "auto", True))
        yield found


def timed(fit: Callable[..., np.ndarray], *arguments: Any) -> Fit:
    with threadpool_limits(1), warnings.catch_warnings(action="ignore", category=ConvergenceWarning):
        wall, processor = time.perf_counter(), time.process_time()
        weights = fit(*arguments)
        return Fit(weights, time.perf_counter() - wall, time.process_time() - processor)


def liblinear(task: Reference, solver: int, tolerance: float) -> np.ndarray:
    return liblinear_path(task, solver, [task.l1 or task.l2], tolerance)[0]


def liblinear_path(task: Reference, solver: int, strengths: Sequence[float], tolerance: float) -> np.ndarray:
    """One copy of the data, and a fit from zero for each strength."""
    problem = liblinearutil.problem(task.y, csr_matrix(task.X))
    weights = np.empty((len(strengths), task.X.shape[1]))
    for row, strength in zip(weights, strengths, strict=True):
        ctypes.CDLL(None).srand(1)  # It shuffles with C's generator, and a setting must give the same fit each time.
        model = liblinearutil.train(problem, f"-q -s {solver} -c {1 / (len(task.y) * strength)} -e {tolerance}")
        row[:] = model.label[0] * np.ctypeslib.as_array(model.w, row.shape)
    return weights


SKGLM: dict[str, Callable[..., Any]] = {
    "skglm ProxNewton": solvers.ProxNewton,
    "skglm ProxNewton p0=1000": partial(solvers.ProxNewton, p0=1000),
    "skglm AndersonCD": solvers.AndersonCD,
}


def skglm(task: Reference, solver: Callable[..., Any], tolerance: float) -> np.ndarray:
    return skglm_path(task, solver, [task.l1], tolerance)[0]


def skglm_path(task: Reference, solver: Callable[..., Any], strengths: Sequence[float], tolerance: float) -> np.ndarray:
    """Warm starts, as in `AndersonCD.path`, which `ProxNewton` lacks."""
    X = task.X.tocsc()
    method = solver(tol=tolerance, max_iter=200, fit_intercept=False)
    weights, margins = np.zeros(X.shape[1]), np.zeros(X.shape[0])
    path = np.empty((len(strengths), X.shape[1]))
    for row, l1 in zip(path, strengths, strict=True):
        penalty = penalties.L1_plus_L2(l1 + task.l2, l1 / (l1 + task.l2)) if task.l2 else penalties.L1(l1)
        row[:] = method.solve(X, task.y, datafits.Logistic(), penalty, weights, margins)[0]  # Updates both in place.
    return path


def warm_up(task: Reference) -> None:
    """Lets numba compile skglm's loops and LIBLINEAR's copy, on the commonest few columns."""
    corner = task._replace(X=task.X[:, np.argsort(np.bincount(task.X.indices))[-10:]])
    liblinear(corner, 0, 1)
    for solver in SKGLM.values() if task.l1 else ():
        skglm(corner, solver, 1e-5)


def _scikit_learn(task: Reference, solver: str, knob: Knob, setting: float) -> np.ndarray:
    stop = {"tol": 0, "max_iter": setting} if knob is ITERATIONS else {"tol": setting, "max_iter": 1000}
    total = task.l1 + task.l2
    strength = {"alpha": total * len(task.y), "l1_ratio": task.l1 / total}
    model = LogisticRegression(solver=solver, fit_intercept=False, random_state=0, **strength, **stop)
    return model.fit(task.X, task.y).coef_[0]


def _cyanure(ask: Callable[..., Fit], task: Reference, solver: str, active_set: bool, iterations: float) -> Fit:
    """It is spared its duality gaps, as the number of iterations stops it."""
    options: dict[str, Any] = {"lambda_1": task.l1 or task.l2}
    if not active_set:
        options["penalty"] = "l2" if not task.l1 else "elasticnet" if task.l2 else "l1"
        options["lambda_2"] = task.l2 if task.l1 else 0
    stop = {"tol": 1e-12, "max_iter": iterations, "duality_gap_interval": iterations}
    return ask(solver=solver, active_set=active_set, **stop, **options)


@contextmanager
def _cyanure_process(task: Reference, python: str) -> Iterator[Callable[..., Fit]]:
    with tempfile.TemporaryDirectory() as scratch:
        save_npz(Path(scratch, "X.npz"), task.X, compressed=False)
        np.save(Path(scratch, "y.npy"), task.y)
        command = [python, "-P", str(Path(__file__).with_name("cyanure_worker.py")), scratch]
        limits = dict.fromkeys(["OMP_NUM_THREADS", "OMP_THREAD_LIMIT", "OPENBLAS_NUM_THREADS"], "1")
        pipe = subprocess.PIPE
        with subprocess.Popen(command, stdin=pipe, stdout=pipe, text=True, env=os.environ | limits) as worker:

            def ask(**options: Any) -> Fit:
                print(json.dumps(options), file=worker.stdin, flush=True)
                if not worker.stdout or not (answer := worker.stdout.readline()):
                    raise RuntimeError(f"cyanure did not run under {python}: its error is above")
                return Fit(np.load(Path(scratch, "weights.npy")), *json.loads(answer))

            yield ask
