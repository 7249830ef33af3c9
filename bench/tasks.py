"""Everyday fits, and an objective in NumPy that judges every solver alike. It needs no JAX, as the peers have none."""

import itertools
import lzma
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from scipy.sparse import csr_matrix, issparse, load_npz, save_npz
from scipy.special import logsumexp
from sklearn.datasets import load_digits, load_svmlight_file
from sklearn.preprocessing import normalize, scale

_IN_THE_MODEL = 30


class Task(NamedTuple):
    """The mean loss, with an intercept, plus a penalty at each of the falling `strengths`."""

    X: Any
    y: np.ndarray
    """Numbers for "squared", ±1 for "logistic", and 0, 1, … for "multinomial"."""
    loss: str
    penalty: str
    """One of "l1", "l2" and "groups"."""
    strengths: np.ndarray
    group_size: int = 1

    def objectives(self, models: np.ndarray) -> np.ndarray:
        """Each model has a row for each feature and one for the intercept, and a column for each margin."""
        values = []
        for model, strength in zip(models, self.strengths, strict=True):
            weights, margins = model[:-1], self.X @ model[:-1] + model[-1]
            if self.loss == "multinomial":
                losses = logsumexp(margins, axis=1) - margins[np.arange(len(margins)), self.y.astype(int)]
            else:
                m = margins[:, 0]
                losses = (m - self.y) ** 2 / 2 if self.loss == "squared" else np.logaddexp(0, -self.y * m)
            size = np.square(weights).sum() / 2 if self.penalty == "l2" else self._norms(weights).sum()
            values.append(losses.mean() + strength * size)
        return np.array(values)

    def zeroing_strength(self) -> float:
        """The least that zeroes every weight."""
        targets = {"squared": self.y, "logistic": self.y > 0}.get(self.loss)
        targets = self.y[:, None] == np.unique(self.y) if targets is None else targets[:, None]
        return float(self._norms(self.X.T @ (targets - targets.mean(axis=0))).max() / len(self.y))

    def save(self, folder: Path) -> None:
        save_npz(folder / "X", self.X, compressed=False) if issparse(self.X) else np.save(folder / "X", self.X)
        np.savez(folder / "task", **dict(zip(self._fields[1:], self[1:], strict=True)))

    @classmethod
    def load(cls, folder: Path) -> "Task":
        X = np.load(folder / "X.npy") if (folder / "X.npy").exists() else load_npz(folder / "X.npz")
        y, loss, penalty, strengths, group_size = np.load(folder / "task.npz").values()
        return cls(X, y, str(loss), str(penalty), strengths, int(group_size))

    def _norms(self, weights: np.ndarray) -> np.ndarray:
        return np.linalg.norm(weights.reshape(-1, self.group_size), axis=1)


def gaussian(n_rows: int, n_features: int, loss: str, correlation: float, seed: int = 0) -> tuple[Any, np.ndarray]:
    """Neighbouring features have this correlation. For "squared", the noise is a third of the signal's size."""
    rng = np.random.default_rng(seed)
    columns = rng.normal(size=(n_features, n_rows))
    for before, column in itertools.pairwise(columns):
        column[:] = correlation * before + np.sqrt(1 - correlation**2) * column
    used = rng.choice(n_features, min(_IN_THE_MODEL, n_features), replace=False)
    signal = rng.normal(size=len(used)) @ columns[used]
    signal *= 3 / signal.std()
    y = signal + rng.normal(size=n_rows) if loss == "squared" else np.sign(signal + rng.logistic(size=n_rows))
    return np.ascontiguousarray(columns.T), y


def from_file(folder: Path, name: str) -> tuple[Any, np.ndarray]:
    with lzma.open(folder / f"{name}.svm.xz") as file:
        X, y = load_svmlight_file(file)
    return csr_matrix((X.data, np.int32(X.indices), np.int32(X.indptr)), X.shape), y


def mnist(folder: Path) -> tuple[np.ndarray, np.ndarray]:
    with np.load(folder / "mnist.npz") as arrays:
        return arrays["images"].reshape(len(arrays["labels"]), -1) / 255, arrays["labels"].astype(float)


def news20(folder: Path) -> tuple[Any, np.ndarray]:
    X, y = from_file(folder, "news20")
    return normalize(X), y - y.min()


def everyday(folder: Path, shrink: int = 1) -> dict[str, Callable[[], Task]]:
    """By name, each made on demand. `shrink` divides the sizes of generated data, and the lengths of paths."""

    def generated(n_rows: int, n_features: int, loss: str, correlation: float) -> tuple[Any, np.ndarray, str]:
        return *gaussian(max(n_rows // shrink, 50), max(n_features // shrink, 20), loss, correlation), loss

    def path(X: Any, y: np.ndarray, loss: str, count: int, ratio: float, group_size: int = 1) -> Task:
        task = Task(X, y, loss, "groups" if group_size > 1 else "l1", np.empty(0), group_size)
        fractions = np.geomspace(1, ratio, max(count // shrink, 3)) if count > 1 else np.array([ratio])
        return task._replace(strengths=task.zeroing_strength() * fractions)

    def ridge(X: Any, y: np.ndarray, loss: str, strength: float) -> Task:
        return Task(X, y, loss, "l2", np.array([strength]))

    def leukemia() -> Task:
        X, y = from_file(folder, "leukemia")
        return path(scale(X.toarray()), y, "logistic", 100, 0.01)

    def books() -> Task:
        X, y = from_file(folder, "books6000")
        return path(normalize(X), y, "logistic", 50, 0.01)

    def digits() -> Task:
        X, y = load_digits(return_X_y=True)
        return path(scale(X), y.astype(float), "multinomial", 30, 3e-3)

    def odd_against_even() -> Task:
        X, y = mnist(folder)
        return path(X, np.where(y % 2, 1.0, -1.0), "logistic", 1, 0.003)

    return {
        "tall-lasso-path": lambda: path(*generated(50_000, 300, "squared", 0.7), 100, 1e-3),
        "group-lasso-path": lambda: path(*generated(500, 10_000, "squared", 0.6), 50, 0.05, group_size=10),
        "wide-lasso-path": lambda: path(*generated(500, 20_000, "squared", 0.6), 100, 0.02),
        "digits-path": digits,
        "tall-logistic-path": lambda: path(*generated(20_000, 200, "logistic", 0.8), 50, 1e-3),
        "leukemia-path": leukemia,
        "square-logistic-l1": lambda: path(*generated(4000, 4000, "logistic", 0.7), 1, 0.03),
        "mnist-binary-l1": odd_against_even,
        "mnist-l1": lambda: path(*mnist(folder), "multinomial", 1, 0.01),
        "tall-logistic-l2": lambda: ridge(*generated(200_000, 100, "logistic", 0.7), 1e-5),
        "mnist-l2": lambda: ridge(*mnist(folder), "multinomial", 1e-3),
        "news20-l2": lambda: ridge(*news20(folder), "multinomial", 1e-5),
        "books-path": books,
        "news20-l1": lambda: path(*news20(folder), "multinomial", 1, 0.01),
    }
