"""Columns that occur in one row alone, as most words of a text do. One of them can stand for all those of its row.

They move the same margin and nothing else. Under L1 the largest does that at the least cost, so the others can stay at
zero. Under L2 the cheapest weights are in proportion to the values, and cost what one column of their length would.
Either way the objective and the duality gap are those of the whole problem.
"""

from typing import NamedTuple

import numpy as np


class Merger(NamedTuple):
    """Of entries of a matrix in compressed rows, given by their positions."""

    entries: np.ndarray
    """Those that are alone in their columns."""
    leaders: np.ndarray
    """For each of them, the one that stands for it."""
    factors: np.ndarray | None
    """For each of them, its weight over its leader's. None if only the leaders have weights."""


def merger(starts: np.ndarray, entries: np.ndarray, values: np.ndarray, *, is_l2: bool) -> Merger:
    """`entries` is in rising order, and `values` holds theirs."""
    bounds = np.unique(np.searchsorted(entries, starts))
    firsts, lengths, sizes = bounds[:-1], np.diff(bounds), abs(values)
    largest = np.repeat(np.maximum.reduceat(sizes, firsts), lengths)
    candidates = np.flatnonzero(sizes == largest)
    leaders = np.repeat(entries[candidates[np.searchsorted(candidates, firsts)]], lengths)
    if not is_l2:
        return Merger(entries, leaders, None)
    scaled = values / largest  # so that no square overflows
    return Merger(entries, leaders, scaled / np.repeat(np.sqrt(np.add.reduceat(scaled * scaled, firsts)), lengths))
