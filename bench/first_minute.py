"""Whole processes, as a user waits for them: help, a first and a second `train` on a9a, and a scikit-learn script.

Both fit L1 logistic regression with an intercept. The script has the fastest of scikit-learn's solvers, at the loosest
tolerance whose objective is as low as ours. Both packages load from bytecode, as installed ones do.
"""

import json
import lzma
import os
import shutil
import subprocess
import sys
import tempfile
from functools import partial
from pathlib import Path

import numpy as np
from sklearn.datasets import load_svmlight_file
from sklearn.linear_model import LogisticRegression

import jaxopt_online as jo
from bench import common

STRENGTH = 1e-4
SCRIPT = """
import pickle, sys
from sklearn.datasets import load_svmlight_file
from sklearn.linear_model import LogisticRegression
X, y = load_svmlight_file(sys.argv[1])
X.indices, X.indptr = X.indices.astype("int32"), X.indptr.astype("int32")
model = LogisticRegression(alpha={strength} * len(y), l1_ratio=1, solver={solver!r}, tol={tol}, max_iter=1000).fit(X, y)
with open(sys.argv[2], "wb") as file:
    pickle.dump(model, file)
"""


def main() -> None:
    folder = common.parser(__doc__).parse_args().data
    common.print_setup("scikit-learn", data=folder)
    with tempfile.TemporaryDirectory() as scratch:
        data, similar, model, cache = (Path(scratch, name) for name in ("a9a.svm", "similar.svm", "model", "cache"))
        lines = lzma.decompress((folder / "a9a.svm.xz").read_bytes()).splitlines(keepends=True)
        data.write_bytes(b"".join(lines))
        similar.write_bytes(b"".join(lines[len(lines) // 100 :]))
        settings = {name: value for name, value in os.environ.items() if name != "PYTHONDONTWRITEBYTECODE"}
        settings |= {"JAXOPT_ONLINE_CACHE": str(cache), "PYTHONPYCACHEPREFIX": str(Path(scratch, "bytecode"))}

        def python(*arguments: str | Path) -> bytes:
            return subprocess.check_output([sys.executable, *arguments], env=settings)

        def train(file: Path) -> bytes:
            return python("-m", "jaxopt_online", "train", file, "-o", model, "--l1", str(STRENGTH), "--json")

        def train_first() -> bytes:
            shutil.rmtree(cache)
            return train(data)

        if (status := json.loads(train(data))["status"]) != "converged":
            raise RuntimeError(f"train ended with {status}")
        solver, tol = fastest_setting(data, jo.load_model(model))
        script = f"scikit-learn, {solver} at a tolerance of {tol:g}"
        runners = {
            script: partial(python, "-c", SCRIPT.format(strength=STRENGTH, solver=solver, tol=tol), data, model),
            "`--help`": partial(python, "-m", "jaxopt_online", "--help"),
            "The first `train`": train_first,
            "The second": partial(train, data),
            "The second, on a file with 1% fewer rows": partial(train, similar),
        }
        runners[script]()
        times = common.race(runners, common.sized(5, 1))
    rows = ([name, f"{seconds:.2f}", f"{seconds / times[script]:.2f}"] for name, seconds in times.items())
    common.print_table(["Process", "Seconds", "÷ scikit-learn"], rows)


def fastest_setting(data: Path, ours: jo.Model) -> tuple[str, float]:
    X, y = load_svmlight_file(data)
    X.indices, X.indptr = np.int32(X.indices), np.int32(X.indptr)

    def objective(weights: np.ndarray, intercept: np.ndarray) -> float:
        weights = np.float64(weights).ravel()
        return np.logaddexp(0, -y * (X @ weights + intercept)).mean() + STRENGTH * abs(weights).sum()

    times = {}
    for solver in ("newton-cd-gram", "newton-cd"):
        for tol in 10.0 ** -np.arange(1, 10):
            peer = LogisticRegression(alpha=STRENGTH * len(y), l1_ratio=1, solver=solver, tol=tol, max_iter=1000)
            seconds = common.seconds(partial(peer.fit, X, y))
            if objective(peer.coef_, peer.intercept_) <= objective(ours.weights, ours.intercept) + 1e-6:
                times[solver, float(tol)] = seconds
                break
    return min(times, key=times.__getitem__)


if __name__ == "__main__":
    main()
