"""How often a run is saved, unless the user says."""

import time

_LEAST_SECONDS = 10
_WORK_PER_SAVE = 20
"""Saving takes at most a twentieth of the time."""


def next_due(save_start: float) -> float:
    """On the monotonic clock, after a save that has just ended."""
    now = time.monotonic()
    return now + max(_LEAST_SECONDS, _WORK_PER_SAVE * (now - save_start))
