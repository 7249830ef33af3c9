"""The methods as plain dense loops in float64. Each yields the stored and the caught-up weights after every step."""

from typing import NamedTuple

import numpy as np


def soft(weights, threshold):
    return np.sign(weights) * np.maximum(abs(weights) - threshold, 0)


class Net(NamedTuple):
    l1: float = 0.0
    l2: float = 0.0
    bound: float = np.inf

    def prox(self, weights, step):
        return np.clip(soft(weights, step * self.l1) / (1 + step * self.l2), -self.bound, self.bound)

    def touched(self, gradient):
        return gradient != 0


class Groups(NamedTuple):
    strength: float

    def prox(self, weights, step):
        norms = np.linalg.norm(weights, axis=1, keepdims=True)
        return weights * soft(norms, step * self.strength) / np.maximum(norms, 1e-300)

    def touched(self, gradient):
        return np.broadcast_to((gradient != 0).any(axis=1, keepdims=True), gradient.shape)


def fobos(weights, rounds):
    for gradient_at, rate, penalty in rounds:
        weights = penalty.prox(weights - rate * gradient_at(weights), rate)
        yield weights, weights


def lazy_prox(weights, rounds):
    """The thesis's order. It keeps no clock: a weight replays, one by one, the prox steps that it missed."""
    missed = []

    def caught_up(weights):
        for rate, penalty, behind in missed:
            weights = np.where(behind, penalty.prox(weights, rate), weights)
        return weights

    for gradient_at, rate, penalty in rounds:
        gradient = gradient_at(weights)
        touched = penalty.touched(gradient)
        weights = np.where(touched, caught_up(penalty.prox(weights - rate * gradient, rate)), weights)
        missed = [(*past, behind & ~touched) for *past, behind in missed] + [(rate, penalty, ~touched)]
        yield weights, caught_up(weights)


def rda(weights, rounds):
    start, total = weights, 0
    for t, (gradient_at, rate, penalty) in enumerate(rounds, 1):
        total = total + gradient_at(weights)
        weights = penalty.prox(start - rate * total, t * rate)
        yield weights, weights


def ftrl(weights, rounds, beta=1.0):
    """For a constant rate."""
    squares, total = 0, -weights * beta / rounds[0][1]
    for t, (gradient_at, rate, penalty) in enumerate(rounds, 1):
        gradient = gradient_at(weights)
        total = total + gradient - weights * (np.sqrt(squares + gradient**2) - np.sqrt(squares)) / rate
        squares = squares + gradient**2
        weights = -soft(total, t * penalty.l1) / ((beta + np.sqrt(squares)) / rate + t * penalty.l2)
        yield weights, weights
