"""What the processes must have in common before they can share a problem."""

import hashlib
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxopt_online.core.processes import ProcessGroup, disagreement
from jaxopt_online.losses import Loss, Multinomial
from jaxopt_online.problems import LinearProblem
from jaxopt_online.sharding.grid import Grid
from jaxopt_online.sharding.pieces import Piece


class Agreement(NamedTuple):
    loss: Loss
    """It knows the classes of all processes."""
    label: float
    """One that the loss can take."""


def agree(group: ProcessGroup, grid: Grid, problem: LinearProblem, rows: Piece) -> Agreement:
    """Every process raises the same error, so that none is left waiting."""
    loss = problem.loss
    if isinstance(loss, Multinomial):
        loss = loss.replace(n_classes=max(group.gather(loss.n_classes)))
    settings = {
        "the number of features": problem.X.shape[1],
        "the precision": str(problem.X.dtype),
        "the layout": grid.by,
        "fit_intercept": problem.fit_intercept,
        "the loss": _description(loss),
        "the penalty": _description(problem.penalty),
    }
    if difference := disagreement(group.gather(settings)):
        name, first, rank, other = difference
        raise ValueError(f"the processes disagree on {name}: {first} in process 0, {other} in process {rank}")

    counted = rows.y[rows.sample_weight > 0]
    extremes = [float(counted.min()), float(counted.max())] if len(counted) else []
    labels = sorted({label for each in group.gather(extremes) for label in each})
    if not labels:
        raise ValueError("sample_weight is zero for every row, so there is nothing to fit")
    if loss.is_classifier and len(labels) == 1 and sum(group.gather(len(rows.y))) > 1:
        raise ValueError(f"y must hold at least two classes, but every row that counts has the label {labels[0]:g}")
    return Agreement(loss, labels[0])


def _description(node: Any) -> str:
    def described(leaf: Any) -> str:
        array = np.asarray(leaf)
        return f"array {hashlib.sha256(array.tobytes()).hexdigest()[:8]}" if array.ndim else str(array)

    return f"{type(node).__name__}({', '.join(map(described, jax.tree.leaves(node)))})"
