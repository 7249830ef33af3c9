"""Plain dense NumPy versions of the losses, penalties and online methods. Nothing here uses the package.

Nothing is lazy either: a postponed prox step is put on a list, and later applied by itself.
"""

from dataclasses import dataclass, field

import numpy as np
from scipy.optimize import brentq
from scipy.special import expit, logsumexp, softmax

LOSSES = {
    "logistic": (lambda y, m: np.logaddexp(0, -y * m), lambda y, m: -y * expit(-y * m)),
    "hinge": (lambda y, m: max(0, 1 - y * m), lambda y, m: -y * (y * m < 1)),
    "squared hinge": (lambda y, m: max(0, 1 - y * m) ** 2, lambda y, m: -2 * y * max(0, 1 - y * m)),
    "squared": (lambda y, m: (m - y) ** 2 / 2, lambda y, m: m - y),
    "huber": (
        lambda y, m: (m - y) ** 2 / 2 if abs(m - y) < 1 else abs(m - y) - 0.5,
        lambda y, m: np.clip(m - y, -1, 1),
    ),
    "multinomial": (lambda y, m: logsumexp(m) - m[int(y)], lambda y, m: softmax(m) - np.eye(len(m))[int(y)]),
    "log cosh": (lambda y, m: np.log(np.cosh(m - y)), lambda y, m: np.tanh(m - y)),
}


def soft(u, t):
    return np.sign(u) * np.maximum(abs(u) - t, 0)


def column(values, like):
    return np.reshape(values, (-1,) + (1,) * (like.ndim - 1)) if np.ndim(values) else values


def simplex_threshold(sizes, total):
    return brentq(lambda t: np.maximum(sizes - t, 0).sum() - total, sizes.min() - total - 1, sizes.max(), xtol=1e-16)


class Penalty:
    def value(self, w):
        return 0.0

    def subgradient(self, w):
        return np.zeros_like(w)

    def project(self, w):
        return w

    def prox(self, w, t):
        return self.project(w)

    def coupled_with(self, touched):
        return touched


@dataclass
class Net(Penalty):
    l1: object = 0.0
    l2: object = 0.0
    lower: object = -np.inf
    upper: object = np.inf

    def value(self, w):
        return np.sum(column(self.l1, w) * abs(w) + column(self.l2, w) * w**2 / 2)

    def subgradient(self, w):
        return column(self.l1, w) * np.sign(w) + column(self.l2, w) * w

    def project(self, w):
        return np.clip(w, column(self.lower, w), column(self.upper, w))

    def prox(self, w, t):
        return self.project(soft(w, t * column(self.l1, w)) / (1 + t * column(self.l2, w)))


@dataclass
class Groups(Penalty):
    strength: object
    labels: np.ndarray

    def parts(self):
        names = np.unique(self.labels)
        return zip(np.broadcast_to(self.strength, names.shape), (self.labels == name for name in names), strict=True)

    def value(self, w):
        return sum(strength * np.linalg.norm(w[group]) for strength, group in self.parts())

    def subgradient(self, w):
        out = np.zeros_like(w)
        for strength, group in self.parts():
            if w[group].any():
                out[group] = strength * w[group] / np.linalg.norm(w[group])
        return out

    def prox(self, w, t):
        out = np.zeros_like(w)
        for strength, group in self.parts():
            if (norm := np.linalg.norm(w[group])) > t * strength:
                out[group] = w[group] * (1 - t * strength / norm)
        return out

    def coupled_with(self, touched):
        return np.isin(self.labels, self.labels[touched])


@dataclass
class Linf(Penalty):
    strength: float

    def value(self, w):
        return self.strength * abs(w).max()

    def subgradient(self, w):
        top = abs(w) == abs(w).max()
        return self.strength * np.sign(w) * top / top.sum()

    def prox(self, w, t):
        return w - Ball(1, t * self.strength).project(w)


@dataclass
class Ball(Penalty):
    p: int
    radius: float

    def project(self, w):
        norm = np.linalg.norm(w.ravel(), self.p)
        if norm <= self.radius:
            return w
        return w * self.radius / norm if self.p == 2 else soft(w, simplex_threshold(abs(w), self.radius))


class Simplex(Penalty):
    def project(self, w):
        return np.maximum(w - simplex_threshold(w, 1.0), 0)


class Method:
    """`w` is what the next round is scored at. The intercept is learnt by a second instance, with no penalty."""

    def start(self, w, penalty):
        self.w, self.penalty = penalty.project(w), penalty
        return self

    def caught_up(self):
        return self.w


class Fobos(Method):
    def learn(self, g, step, weight):
        self.w = self.penalty.prox(self.w - step * g, step * weight)


class Subgradient(Method):
    def learn(self, g, step, weight):
        self.w = self.penalty.project(self.w - step * (g + weight * self.penalty.subgradient(self.w)))


@dataclass
class Delayed(Method):
    every: int
    postponed: list = field(default_factory=list)

    def learn(self, g, step, weight):
        self.w = self.w - step * g
        self.postponed.append(step * weight)
        if len(self.postponed) == self.every:
            self.w, self.postponed = self.caught_up(), []

    def caught_up(self):
        w = self.w
        for step in self.postponed:
            w = self.penalty.prox(w, step)
        return w


@dataclass
class LazyAfter(Method):
    flush_every: int | None = None
    postponed: list = field(default_factory=list)
    rounds: int = 0

    def learn(self, g, step, weight):
        touched = self.penalty.coupled_with((g != 0).reshape(len(g), -1).any(axis=1))
        self.w = np.where(column(touched, g), self.penalty.prox(self.w - step * g, step * weight), self.w)
        self.w = self.replayed(touched)
        self.postponed = [(size, behind & ~touched) for size, behind in self.postponed] + [(step * weight, ~touched)]
        self.rounds += 1
        if self.flush_every and self.rounds % self.flush_every == 0:
            self.w, self.postponed = self.caught_up(), []

    def replayed(self, chosen):
        w = self.w
        for size, behind in self.postponed:
            w = np.where(column(chosen & behind, w), self.penalty.prox(w, size), w)
        return w

    def caught_up(self):
        return self.replayed(True)


class Rda(Method):
    def start(self, w, penalty):
        self.origin, self.total, self.t = penalty.project(w), 0, 0
        return super().start(w, penalty)

    def learn(self, g, step, weight):
        self.total, self.t = self.total + g, self.t + weight
        beta = self.t * step
        self.w = self.penalty.prox(self.origin - beta * self.total / self.t, beta)


@dataclass
class Ftrl(Method):
    alpha: float
    beta: float = 1.0
    squares: object = 0
    t: float = 0

    def start(self, w, penalty):
        self.u = -penalty.project(w) * self.beta / self.alpha
        return super().start(w, penalty)

    def learn(self, g, step, weight):
        squares, self.t = self.squares + g**2, self.t + weight
        self.u = self.u + g - self.w * (np.sqrt(squares) - np.sqrt(self.squares)) / self.alpha
        self.squares = squares
        l1, l2 = column(self.penalty.l1, g), column(self.penalty.l2, g)
        free = -soft(self.u, self.t * l1) / ((self.beta + np.sqrt(squares)) / self.alpha + self.t * l2)
        self.w = self.penalty.project(free)


@dataclass
class AdaGrad:
    """Wraps a method, and replaces its step size."""

    method: Method
    first: float
    squares: object = 0

    def start(self, w, penalty):
        self.method.start(w, penalty)
        return self

    def learn(self, g, step, weight):
        self.squares = self.squares + g**2
        self.method.learn(g, self.first / (1 + np.sqrt(self.squares)), weight)

    def __getattr__(self, name):
        return getattr(self.method, name)


@dataclass
class Run:
    models: list
    """Weights and intercept after each pass."""
    losses: list
    penalties: list
    nonzeros: list


def run(
    make_method, X, y, loss, penalty, step, *, passes=2, batch_size=1, sample_weight=None, intercept=True, start=None
):
    """`step(t)` is the step size of round `t`, counted from one."""
    value, slope = LOSSES[loss]
    classes = (int(y.max()) + 1,) if loss == "multinomial" else ()
    weights = make_method().start(np.zeros((X.shape[1], *classes)) if start is None else start, penalty)
    offset = make_method().start(np.zeros((1, *classes)), Net())
    s = np.ones(len(y)) if sample_weight is None else sample_weight
    used, t, result = np.flatnonzero(s), 0, Run([], [], [], [])
    for _ in range(passes):
        for first in range(0, len(used), batch_size):
            rows, t = used[first : first + batch_size], t + 1
            margins = X[rows] @ weights.w + offset.w
            slopes = np.array([s[i] * slope(y[i], m) for i, m in zip(rows, margins, strict=True)]) / len(rows)
            result.losses.append(np.mean([s[i] * value(y[i], m) for i, m in zip(rows, margins, strict=True)]))
            result.penalties.append(s[rows].mean() * penalty.value(weights.w))
            result.nonzeros.append(np.count_nonzero(weights.w))
            weights.learn(X[rows].T @ slopes, step(t), s[rows].mean())
            if intercept:
                offset.learn(slopes.sum(axis=0, keepdims=True), step(t), s[rows].mean())
        result.models.append((weights.caught_up(), offset.caught_up()[0]))
    return result
