"""The problems of `optima.json`, and an objective in NumPy that judges every solver alike."""

import json
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np
from scipy.sparse import csr_array
from scipy.sparse.linalg import norm

import jaxopt_online as jo

_LOSSES = {
    "logistic": lambda y, margins: np.logaddexp(0, -y * margins),
    "hinge": lambda y, margins: np.maximum(0, 1 - y * margins),
    "squared": lambda y, margins: (margins - y) ** 2 / 2,
}


class Reference(NamedTuple):
    """`mean loss(y, Xw) + l1·‖w‖₁ + (l2/2)·‖w‖²` with no intercept, within an L1 ball if there is a radius."""

    X: csr_array
    y: np.ndarray
    loss: str
    l1: float
    l2: float
    optimum: float
    l1_radius: float | None = None

    def problem(self) -> "jo.LinearProblem":
        """In float64 only if JAX's `jax_enable_x64` is on."""
        loss = getattr(jo.losses, self.loss.capitalize())()
        return jo.LinearProblem(self.X, self.y, loss, self._penalty(), fit_intercept=False)

    def objective(self, weights: Any) -> float:
        weights = np.asarray(weights, np.float64)
        size = np.abs(weights).sum()
        if self.l1_radius is not None and size > self.l1_radius * (1 + 1e-9):
            return np.inf
        loss = _LOSSES[self.loss](self.y, self.X @ weights).mean()
        return float(loss + self.l1 * size + self.l2 / 2 * np.square(weights).sum())

    def error(self, weights: Any) -> float:
        return self.objective(weights) - self.optimum

    def _penalty(self) -> Any:
        if self.l1_radius is not None:
            return jo.sets.L1Ball(self.l1_radius)
        if self.l1 and self.l2:
            return jo.penalties.ElasticNet(self.l1, self.l2)
        return jo.penalties.L1(self.l1) if self.l1 else jo.penalties.L2(self.l2)


def load(folder: Path | str, name: str) -> Reference:
    entries = json.loads(Path(folder, "optima.json").read_text())
    if name not in entries:
        raise ValueError(f"optima.json has no problem {name!r}, only {', '.join(entries)}")
    return _described(folder, entries[name])


def solved(folder: Path | str, entry: dict[str, Any]) -> Reference:
    """A problem whose optimum is not on record. A certificate pins it down, and NumPy evaluates it."""
    task = _described(folder, {"loss": "logistic", "optimum": np.nan} | entry)
    tol = 1e-6 if task.loss == "hinge" or task.l1_radius else 1e-9
    with jax.enable_x64(True):
        result = jo.solve(task.problem(), tol=tol)
    if not (result.certified and result.gap <= 100 * tol):
        raise RuntimeError(f"the optimum of {entry} is not proved: the gap is {result.gap:.1e}")
    return task._replace(optimum=task.objective(result.params.weights))


def _described(folder: Path | str, entry: dict[str, Any]) -> Reference:
    X, y = jo.load_svmlight(Path(folder, entry["file"]))
    if entry.get("unit_rows"):
        X.data /= np.repeat(norm(X, axis=1), np.diff(X.indptr))
    if "positive_up_to" in entry:
        y = np.where(y <= entry["positive_up_to"], 1.0, -1.0)
    l1, l2 = (float(entry.get(key, 0)) for key in ("l1", "l2"))
    return Reference(X, y, entry["loss"], l1, l2, entry["optimum"], entry.get("l1_radius"))
