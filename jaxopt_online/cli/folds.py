"""Which fold holds out each row."""

import warnings

import numpy as np

from jaxopt_online.cli.targets import Targets
from jaxopt_online.cli.terminal import counted
from jaxopt_online.io import DataWarning

NEVER = -1
"""The fold of the only row of a class. Without it, training would not know the class."""


def assign_folds(targets: Targets, count: int, seed: int) -> np.ndarray:
    """At random, but so that folds differ by one row at most, in all and in each class."""
    n_rows = len(targets.values)
    order = np.random.default_rng(seed).permutation(n_rows)
    if targets.classes is not None:
        _, classes, sizes = np.unique(targets.values, return_inverse=True, return_counts=True)
        if np.count_nonzero(sizes > 1) < 2:
            raise ValueError("cross-validation needs two classes with two rows or more each; use train")
        order = order[sizes[classes[order]] > 1]
        order = order[np.argsort(classes[order], kind="stable")]
    if count > len(order):
        remedy = f"use at most {len(order):,}" if len(order) > 1 else "use train"
        raise ValueError(f"--folds {count} is more than the {counted(len(order), 'row')} to hold out; {remedy}")
    if alone := n_rows - len(order):
        notice = f"never held out: {counted(alone, 'row')} with a label that no other row has"
        warnings.warn(notice, DataWarning, stacklevel=1)
    folds = np.full(n_rows, NEVER)
    folds[order] = np.arange(len(order)) % count
    return folds
