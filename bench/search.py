"""The search for each contestant's loosest setting that is accurate."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

PATIENCE = 3
"""A peer is given up once it has missed the error in this many times the best time."""


class Knob(NamedTuple):
    name: str
    settings: Sequence[float]
    """From loose to tight."""
    stride: int
    """How many settings the search climbs at once."""


class Fit(NamedTuple):
    weights: np.ndarray
    seconds: float
    processor_seconds: float


class Peer(NamedTuple):
    knob: Knob
    fit: Callable[[float], Fit]


@dataclass
class Bracket:
    """The tightest setting known to miss the error and the loosest known to reach it, by their place on the knob."""

    knob: Knob
    missed: int = -1
    missed_in: float = 0.0
    reached: int | None = None
    reached_in: float = math.inf

    @property
    def setting(self) -> float | None:
        return None if self.reached is None else self.knob.settings[self.reached]

    def next_trial(self) -> int | None:
        if self.reached is not None:
            return (self.missed + self.reached) // 2 if self.reached - self.missed > 1 else None
        trial = self.missed + self.knob.stride if self.missed >= 0 else 0
        return trial if trial < len(self.knob.settings) else None


def search(found: Mapping[str, Peer], is_accurate: Callable[[np.ndarray], bool]) -> dict[str, Bracket]:
    """Each peer's loosest setting that is accurate, fastest first by the processor's clock.

    The next trial goes to the peer whose last miss was the quickest, so a slow one never runs for long. Settings
    climb in strides, and are then bisected for as long as the peer may be one of the fastest two.
    """
    brackets = {name: Bracket(peer.knob) for name, peer in found.items()}
    while True:
        best, second = [*sorted(bracket.reached_in for bracket in brackets.values()), math.inf, math.inf][:2]
        climb_limit = PATIENCE * best * (2 if second == math.inf else 1)
        trials = [
            (bracket.missed_in, name, trial)
            for name, bracket in brackets.items()
            if (trial := bracket.next_trial()) is not None
            and bracket.missed_in < (climb_limit if bracket.reached is None else 1.2 * second)
        ]
        if not trials:
            return dict(sorted(brackets.items(), key=lambda item: item[1].reached_in))
        _, name, trial = min(trials)
        bracket = brackets[name]
        fit = found[name].fit(bracket.knob.settings[trial])
        if is_accurate(fit.weights):
            bracket.reached, bracket.reached_in = trial, fit.processor_seconds
        else:
            bracket.missed, bracket.missed_in = trial, fit.processor_seconds
