"""L1 logistic regression with steps `η0/√t` and rows in order, by each of the peers, as fast as each can go."""

import ctypes
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

import numpy as np
import vowpalwabbit
from scipy.sparse import csr_array
from sklearn.linear_model import SGDClassifier

from bench import common

Model = tuple[np.ndarray, float]


class Task(NamedTuple):
    X: csr_array
    y: np.ndarray
    strength: float
    step_size: float


def plain_c(task: Task, scratch: Path) -> Callable[[int], Model]:
    loop = common.c_library("floor", scratch).lazy_passes
    integers, floats = (np.ctypeslib.ndpointer(dtype, flags="C") for dtype in (np.int32, np.float32))
    loop.argtypes = [*[ctypes.c_int32] * 3, integers, integers, floats, floats, *[ctypes.c_float] * 2, floats]
    loop.restype = ctypes.c_float
    X = task.X

    def fit(passes: int) -> Model:
        features = np.zeros((X.shape[1], 2), np.float32)
        intercept = loop(passes, *X.shape, X.indptr, X.indices, X.data, task.y, task.step_size, task.strength, features)
        return features[:, 0], intercept

    return fit


def scikit_learn(task: Task) -> Callable[[int], Model]:
    def fit(passes: int) -> Model:
        steps = {"learning_rate": "invscaling", "eta0": task.step_size, "power_t": 0.5}
        model = SGDClassifier(
            "log_loss", penalty="l1", alpha=task.strength, max_iter=passes, tol=None, shuffle=False, **steps
        )
        model.fit(task.X, task.y)
        return model.coef_[0], model.intercept_[0]

    return fit


class VowpalWabbit:
    """From its cache, with plain steps: its default adaptive ones are slower."""

    _CONSTANT = 11650396
    """The hash of its intercept."""

    def __init__(self, task: Task, scratch: Path) -> None:
        self.task, self.scratch = task, scratch
        self.bits = task.X.shape[1].bit_length()
        with open(scratch / "rows.vw", "w") as file:
            for label, start, stop in zip(task.y, task.X.indptr[:-1], task.X.indptr[1:], strict=True):
                pairs = zip(task.X.indices[start:stop], task.X.data[start:stop], strict=True)
                print(int(label), "|", *(f"{column}:{value:.9g}" for column, value in pairs), file=file)
        self.run(1, "--data", str(scratch / "rows.vw"), "--kill_cache")

    def run(self, passes: int, *options: str) -> None:
        learning = f"--loss_function logistic --sgd --learning_rate {self.task.step_size} --power_t 0.5 --initial_t 1"
        rest = f"--l1 {self.task.strength} --bit_precision {self.bits} --passes {passes} --holdout_off --quiet"
        cache = ["--cache_file", str(self.scratch / "rows.cache")]
        vowpalwabbit.Workspace(arg_list=[*learning.split(), *rest.split(), *cache, *options]).finish()

    def model(self, passes: int) -> Model:
        listing = self.scratch / "weights.txt"
        self.run(passes, "--readable_model", str(listing), "--predict_only_model")
        weights = np.zeros(2**self.bits)
        for line in listing.read_text().partition("\n:0\n")[2].splitlines():
            index, _, value = line.partition(":")
            weights[int(index)] = float(value)
        intercept, weights[self._CONSTANT % len(weights)] = weights[self._CONSTANT % len(weights)], 0
        return weights[: self.task.X.shape[1]], intercept
