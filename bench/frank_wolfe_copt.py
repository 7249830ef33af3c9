"""copt on logistic regression in an L1 ball, in each of its settings."""

import time
from typing import Any, NamedTuple

import copt
import numpy as np
from scipy.sparse.linalg import svds
from scipy.special import expit

SETTINGS = {
    "pairwise, backtracking": ("pairwise", "backtracking"),
    "backtracking": ("vanilla", "backtracking"),
    "open loop": ("vanilla", "sublinear"),
    "short step": ("vanilla", "DR"),
}


class Task(NamedTuple):
    X: Any
    y: np.ndarray
    radius: float

    def gap(self, weights: Any) -> float:
        """In NumPy, to judge our answers by."""
        weights = np.asarray(weights, np.float64)
        gradient = self.X.T @ (-self.y * expit(-self.y * (self.X @ weights))) / len(self.y)
        return self.gap_by(gradient, weights) if abs(weights).sum() <= self.radius * (1 + 1e-12) else np.inf

    def gap_by(self, gradient: np.ndarray, weights: np.ndarray) -> float:
        return float(gradient @ weights + self.radius * abs(gradient).max())


def seconds_to(task: Task, setting: str, limits: dict[float, float]) -> dict[float, float]:
    """For each gap. It is infinite if the gap is not reached within its limit of seconds.

    The clock leaves out the Lipschitz constant, and our watch on the gap: the pairwise form stops on a larger one.
    """
    variant, step = SETTINGS[setting]
    lipschitz = svds(task.X, 1, tol=1e-3, return_singular_vectors=False)[0] ** 2 / (4 * len(task.y))
    times = dict.fromkeys(limits, np.inf)
    began = time.perf_counter()

    def watch(run: dict[str, Any]) -> bool:
        nonlocal began
        paused = time.perf_counter()
        gap, spent = task.gap_by(run["grad"], run["x"]), paused - began
        times.update({goal: min(times[goal], spent) for goal in times if gap <= goal})
        began += time.perf_counter() - paused
        return any(times[goal] == np.inf and spent < limit for goal, limit in limits.items())

    loss, ball = copt.loss.LogLoss(task.X, (task.y > 0) * 1.0), copt.constraint.L1Ball(task.radius)
    start, vertex, oracle = np.zeros(task.X.shape[1]), None, ball.lmo
    if variant == "pairwise":
        start, vertex, _, _ = ball.lmo(-loss.f_grad(start)[1], start)

        def oracle(downhill: np.ndarray, x: np.ndarray, active: dict[Any, float]) -> Any:
            # copt keeps a dropped vertex at weight zero, and then takes steps of zero away from it for ever.
            return ball.lmo_pairwise(downhill, x, {vertex: share for vertex, share in active.items() if share > 0})

    options = {"variant": variant, "step": step, "lipschitz": lipschitz, "max_iter": 10**7, "callback": watch}
    copt.minimize_frank_wolfe(loss.f_grad, start, oracle, x0_rep=vertex, jac=True, **options)
    return times
