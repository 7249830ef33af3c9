"""Losses of a linear model, as functions of one row's label and margin `⟨a, w⟩ + c`.

A loss of your own needs only its value; the derivative comes by autodiff:

>>> import jax.numpy as jnp
>>> class LogCosh(Loss):
...     def value(self, label, margin):
...         return jnp.log(jnp.cosh(margin - label))
>>> print(round(float(LogCosh().derivative(0.0, 1.0)), 4))
0.7616
"""

import abc
from collections.abc import Callable
from typing import ClassVar, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import xlogy

from jaxopt_online.core import checks
from jaxopt_online.core.numerics import bisect
from jaxopt_online.core.pytree import Number, Pytree, static

__all__ = ["Hinge", "Huber", "Logistic", "Loss", "Multinomial", "Poisson", "Squared", "SquaredHinge"]

FAR_MARGIN = 40
"""Here the logistic loss is below the last digit of float64."""

_MOST_NEWTON_STEPS = 100

_LEAST_CHANCE = 1e-6
"""The derivative of the logistic conjugate is infinite at chances of zero and one."""


class Loss(Pytree, abc.ABC):
    """A convex function of the margin. Every method but `value` has a default."""

    is_smooth: ClassVar[bool] = True
    is_lipschitz: ClassVar[bool] = False
    """Whether the derivative is bounded, so that one long step cannot start a blow-up."""
    is_classifier: ClassVar[bool] = False
    has_bounded_curvature: ClassVar[bool] = False
    """Whether `curvature` holds at every margin, as safe screening needs."""

    def __init_subclass__(cls) -> None:
        super().__init_subclass__()
        if "value" in vars(cls) and "conjugate" not in vars(cls):  # That of another function would prove a falsehood.
            cls.conjugate = Loss.conjugate  # type: ignore[method-assign]
        if "conjugate" in vars(cls) and "conjugate_derivative" not in vars(cls):
            cls.conjugate_derivative = Loss.conjugate_derivative  # type: ignore[method-assign]

    @abc.abstractmethod
    def value(self, label: jax.Array, margin: jax.Array) -> jax.Array:
        """The loss of one row."""

    def derivative(self, label: jax.Array, margin: jax.Array) -> jax.Array:
        """The slope in the margin; any subgradient at a kink."""
        return jax.grad(self.value, argnums=1)(label, margin)

    def hessian(self, label: jax.Array, margin: jax.Array) -> tuple[jax.Array, jax.Array | None]:
        """The second derivative and None. For a vector of margins, `h` and `q` in `diag(h) - q·qᵀ`."""
        return jnp.fmax(jax.grad(self.derivative, argnums=1)(label, margin), 0), None

    def curvature(self, label: jax.Array) -> Number:
        """The second derivative that default step sizes allow for: its bound, where that is known."""
        at_zero = jax.grad(self.derivative, argnums=1)(label, jnp.zeros_like(label))
        return jnp.where(jnp.isfinite(at_zero), jnp.maximum(at_zero, 1), 1)

    def conjugate(self, label: jax.Array, slope: jax.Array) -> jax.Array | None:
        """The convex conjugate at a slope in its domain. Without one, there is no duality gap."""
        return None

    @property
    def has_conjugate(self) -> bool:
        """Only that vouches for a convex loss: a user's own may be anything."""
        return type(self).conjugate is not Loss.conjugate

    def conjugate_derivative(self, label: jax.Array, slope: jax.Array) -> jax.Array:
        """The margin at which the loss has this slope."""
        return jax.grad(self.conjugate, argnums=1)(label, slope)

    def dual_step(self, label: jax.Array, slope: jax.Array, margin: jax.Array, stiffness: jax.Array) -> jax.Array:
        """The `s` that maximises `s·margin - conjugate(s) - (stiffness/2)·(s - slope)²`.

        It is the derivative at `margin - stiffness·(s - slope)`, so bisection finds it with no conjugate.
        """
        way = self.derivative(label, margin) - slope

        def is_short(share: jax.Array) -> jax.Array:
            move = share * way
            return jnp.sum(way * (self.derivative(label, margin - stiffness * move) - slope - move)) > 0

        return slope + way * bisect(is_short, jnp.zeros((), way.dtype), jnp.ones((), way.dtype))[1]

    def attainable(self, label: jax.Array, slope: jax.Array) -> jax.Array:
        """`slope`, brought into the conjugate's domain, which is the range of the derivative."""
        if self.margin_shape:
            return slope
        far = jnp.sqrt(jnp.finfo(slope.dtype).max).astype(slope.dtype)
        return jnp.fmin(jnp.fmax(slope, self.derivative(label, -far)), self.derivative(label, far))

    def slope_range(self, label: jax.Array) -> tuple[jax.Array, jax.Array]:
        """The least and the greatest slope at which the conjugate has a finite derivative."""
        unbounded = jnp.full_like(label, jnp.inf)
        return self.attainable(label, -unbounded), self.attainable(label, unbounded)

    @property
    def margin_shape(self) -> tuple[int, ...]:
        return ()

    def for_labels(self, labels: np.ndarray) -> Self:
        """This loss, ready for `labels`; a `ValueError` if it cannot take them."""
        return self

    def best_constant(self, labels: jax.Array, shares: jax.Array) -> jax.Array:
        """The one margin with the least mean loss over all rows, by bisection on the slope."""
        limit = jnp.maximum(abs(labels).max(), FAR_MARGIN)

        def slope(margin: jax.Array) -> jax.Array:
            return jnp.sum(shares * jax.vmap(self.derivative, (0, None))(labels, margin))

        downhill = -jnp.sign(slope(jnp.zeros_like(limit)))
        # The near end lies short of a kink, where the slopes still make a tight dual point.
        return bisect(lambda margin: slope(margin) * downhill < 0, jnp.zeros_like(limit), downhill * limit, 8)[0]

    def balance(self, labels: jax.Array, slopes: jax.Array, shares: jax.Array) -> jax.Array:
        """Slopes near those given whose weighted mean is zero, as the dual of a free intercept demands.

        Subtracting the mean would leave the conjugate's domain, so the heavier sign is scaled down.
        """
        up, down = jnp.sum(shares * jnp.maximum(slopes, 0)), jnp.sum(shares * jnp.maximum(-slopes, 0))
        return slopes * jnp.where(slopes > 0, _at_most_one(down, up), _at_most_one(up, down))


class FromFunction(Loss):
    """What `LinearProblem` makes of a plain `function(label, margin)`."""

    function: Callable[[jax.Array, jax.Array], jax.Array] = static()

    def value(self, label: jax.Array, margin: jax.Array) -> jax.Array:
        return self.function(label, margin)


class _Binary(Loss):
    is_classifier = True

    def for_labels(self, labels: np.ndarray) -> Self:
        checks.require("y", labels, abs(labels) == 1, f"-1 or +1 for the {type(self).__name__} loss")
        return self


class Logistic(_Binary):
    """`log(1 + exp(-y·m))`, for labels ±1."""

    is_lipschitz = True
    has_bounded_curvature = True

    def value(self, label: jax.Array, margin: jax.Array) -> jax.Array:
        return jax.nn.softplus(-label * margin)

    def derivative(self, label: jax.Array, margin: jax.Array) -> jax.Array:
        return -label * jax.nn.sigmoid(-label * margin)

    def curvature(self, label: jax.Array) -> Number:
        return 0.25

    def best_constant(self, labels: jax.Array, shares: jax.Array) -> jax.Array:
        positive, negative = (jnp.sum(jnp.where(labels == sign, shares, 0)) for sign in (1, -1))
        return jnp.clip(jnp.log(positive / negative), -FAR_MARGIN, FAR_MARGIN)

    def conjugate(self, label: jax.Array, slope: jax.Array) -> jax.Array:
        wrong = jnp.clip(-label * slope, 0, 1)
        return xlogy(wrong, wrong) + xlogy(1 - wrong, 1 - wrong)

    def conjugate_derivative(self, label: jax.Array, slope: jax.Array) -> jax.Array:
        wrong = -label * slope
        return label * jnp.log((1 - wrong) / wrong)

    def slope_range(self, label: jax.Array) -> tuple[jax.Array, jax.Array]:
        least = jnp.where(label > 0, -1, 0).astype(label.dtype)
        return least + _LEAST_CHANCE, least + (1 - _LEAST_CHANCE)

    def dual_step(self, label: jax.Array, slope: jax.Array, margin: jax.Array, stiffness: jax.Array) -> jax.Array:
        # The log-odds of `-y·s` solve `t + stiffness·sigmoid(t) = target`. By symmetry the root is made negative;
        # the left side is convex there, so Newton's method cannot cycle.
        wrong, agreement = -label * slope, label * margin
        is_flipped = stiffness * (wrong - 0.5) > agreement
        start = jnp.where(is_flipped, agreement, -agreement)
        target = start + stiffness * jnp.where(is_flipped, 1 - wrong, wrong)
        ceiling = jnp.minimum(target, 0)

        def improve(odds: jax.Array) -> jax.Array:
            chance = jax.nn.sigmoid(odds)
            excess = odds + stiffness * chance - target
            return jnp.minimum(odds - excess / (1 + stiffness * chance * (1 - chance)), ceiling)

        odds = _newton(improve, jnp.minimum(start, ceiling))
        return -label * jax.nn.sigmoid(jnp.where(is_flipped, -odds, odds))


class Hinge(_Binary):
    """`max(0, 1 - y·m)`, for labels ±1."""

    is_smooth = False
    is_lipschitz = True

    def value(self, label: jax.Array, margin: jax.Array) -> jax.Array:
        return jax.nn.relu(1 - label * margin)

    def derivative(self, label: jax.Array, margin: jax.Array) -> jax.Array:
        return jnp.where(label * margin < 1, -label, 0.0)

    def curvature(self, label: jax.Array) -> Number:
        return 1.0  # The slope changes by one, over a margin of about one.

    def conjugate(self, label: jax.Array, slope: jax.Array) -> jax.Array:
        return label * slope

    def dual_step(self, label: jax.Array, slope: jax.Array, margin: jax.Array, stiffness: jax.Array) -> jax.Array:
        move = (1 - label * margin) / jnp.maximum(stiffness, jnp.finfo(margin.dtype).tiny)
        return -label * jnp.clip(move - label * slope, 0, 1)


class SquaredHinge(_Binary):
    """`max(0, 1 - y·m)²`, for labels ±1."""

    has_bounded_curvature = True

    def value(self, label: jax.Array, margin: jax.Array) -> jax.Array:
        return jnp.square(jax.nn.relu(1 - label * margin))

    def curvature(self, label: jax.Array) -> Number:
        return 2.0

    def conjugate(self, label: jax.Array, slope: jax.Array) -> jax.Array:
        return label * slope + jnp.square(slope) / 4

    def dual_step(self, label: jax.Array, slope: jax.Array, margin: jax.Array, stiffness: jax.Array) -> jax.Array:
        return -label * jnp.maximum((1 - label * (margin + stiffness * slope)) / (stiffness + 0.5), 0)


class Squared(Loss):
    """`½(m - y)²`."""

    has_bounded_curvature = True

    def value(self, label: jax.Array, margin: jax.Array) -> jax.Array:
        return jnp.square(margin - label) / 2

    def curvature(self, label: jax.Array) -> Number:
        return 1.0

    def conjugate(self, label: jax.Array, slope: jax.Array) -> jax.Array:
        return label * slope + jnp.square(slope) / 2

    def dual_step(self, label: jax.Array, slope: jax.Array, margin: jax.Array, stiffness: jax.Array) -> jax.Array:
        return slope + (margin - label - slope) / (1 + stiffness)


class Huber(Loss):
    """`½(m - y)²` within `delta` of the label, and linear beyond."""

    delta: Number = 1.0
    is_lipschitz = True
    has_bounded_curvature = True

    def __post_init__(self) -> None:
        self._normalise(delta=checks.magnitude("delta", self.delta, positive=True, scalar=True))

    def value(self, label: jax.Array, margin: jax.Array) -> jax.Array:
        slope = self.derivative(label, margin)
        return slope * (margin - label - slope / 2)

    def derivative(self, label: jax.Array, margin: jax.Array) -> jax.Array:
        delta = jnp.asarray(self.delta, jnp.result_type(margin, float))
        return jnp.clip(margin - label, -delta, delta)

    def curvature(self, label: jax.Array) -> Number:
        return 1.0

    def conjugate(self, label: jax.Array, slope: jax.Array) -> jax.Array:
        return label * slope + jnp.square(slope) / 2

    def dual_step(self, label: jax.Array, slope: jax.Array, margin: jax.Array, stiffness: jax.Array) -> jax.Array:
        delta = jnp.asarray(self.delta, margin.dtype)
        return jnp.clip(slope + (margin - label - slope) / (1 + stiffness), -delta, delta)


class Poisson(Loss):
    """`exp(m) - y·m`, less its least value, for counts or rates `y ≥ 0` whose mean is `exp(m)`: half the deviance."""

    def for_labels(self, labels: np.ndarray) -> Self:
        checks.require("y", labels, labels >= 0, "zero or more for the Poisson loss")
        return self

    def value(self, label: jax.Array, margin: jax.Array) -> jax.Array:
        excess = margin - jnp.log(jnp.where(label > 0, label, 1))  # In these terms, large counts lose no digits.
        return jnp.where(label > 0, label * (jnp.expm1(excess) - excess), jnp.exp(excess))

    def derivative(self, label: jax.Array, margin: jax.Array) -> jax.Array:
        return jnp.exp(margin) - label

    def curvature(self, label: jax.Array) -> Number:
        return jnp.maximum(label, 1)  # There is no bound. This holds from a margin of zero to one that fits the row.

    def best_constant(self, labels: jax.Array, shares: jax.Array) -> jax.Array:
        return jnp.maximum(jnp.log(jnp.sum(shares * labels)), -FAR_MARGIN)

    def conjugate(self, label: jax.Array, slope: jax.Array) -> jax.Array:
        mean = jnp.maximum(label + slope, 0)
        return xlogy(mean, mean / jnp.where(label > 0, label, 1)) + slope * (jnp.log(label + (label == 0)) - 1)

    def conjugate_derivative(self, label: jax.Array, slope: jax.Array) -> jax.Array:
        return jnp.log(label + slope)

    def slope_range(self, label: jax.Array) -> tuple[jax.Array, jax.Array]:
        return _LEAST_CHANCE * jnp.maximum(label, 1) - label, jnp.full_like(label, jnp.inf)

    def dual_step(self, label: jax.Array, slope: jax.Array, margin: jax.Array, stiffness: jax.Array) -> jax.Array:
        # The log-mean solves `t + stiffness·exp(t) = target`. That is convex, so Newton's method falls to the root.
        target = margin + stiffness * (slope + label)

        def improve(log_mean: jax.Array) -> jax.Array:
            pull = stiffness * jnp.exp(log_mean)
            return log_mean - (log_mean + pull - target) / (1 + pull)

        return jnp.exp(_newton(improve, jnp.fmin(target, jnp.log(jnp.fmax(target / stiffness, 1))))) - label


class Multinomial(Loss):
    """Softmax cross-entropy, for labels `0 … n_classes - 1`. Weights have one column for each class.

    `n_classes` defaults to the largest label plus one. Give it if the labels are traced, or if the first
    chunk of a stream may lack a class.
    """

    n_classes: int | None = static(default=None)
    is_lipschitz = True
    is_classifier = True
    has_bounded_curvature = True

    def __post_init__(self) -> None:
        if self.n_classes is not None:
            self._normalise(n_classes=checks.count("n_classes", self.n_classes, least=2))

    def value(self, label: jax.Array, margin: jax.Array) -> jax.Array:
        return jax.nn.logsumexp(margin) - jnp.sum(_one_hot(label, margin) * margin)

    def derivative(self, label: jax.Array, margin: jax.Array) -> jax.Array:
        return jax.nn.softmax(margin) - _one_hot(label, margin)

    def hessian(self, label: jax.Array, margin: jax.Array) -> tuple[jax.Array, jax.Array]:
        chances = jax.nn.softmax(margin)
        return chances, chances

    def curvature(self, label: jax.Array) -> Number:
        return 0.5

    def conjugate(self, label: jax.Array, slope: jax.Array) -> jax.Array:
        chances = jnp.clip(slope + _one_hot(label, slope), 0, 1)
        return jnp.sum(xlogy(chances, chances))

    def dual_step(self, label: jax.Array, slope: jax.Array, margin: jax.Array, stiffness: jax.Array) -> jax.Array:
        # The log-chances solve `t + stiffness·exp(t) = target + constant`, where the chances sum to one.
        truth = _one_hot(label, margin)
        target = margin + stiffness * (slope + truth)

        def improve(logs: jax.Array) -> jax.Array:
            chances = jnp.exp(logs)
            excess, gain = logs + stiffness * chances - target, 1 / (1 + stiffness * chances)
            constant = jnp.sum(chances * gain * excess) / jnp.sum(chances * gain)
            # A rising chance is stepped itself and a falling one by its logarithm, so that neither overshoots far.
            move = gain * (constant - excess)
            rise = jnp.maximum(move, 0)
            return jax.nn.log_softmax(logs + jnp.where(move > 0, jnp.log1p(rise), move))

        return jnp.exp(_newton(improve, jax.nn.log_softmax(margin))) - truth

    def attainable(self, label: jax.Array, slope: jax.Array) -> jax.Array:
        truth = _one_hot(label, slope)
        others = jnp.maximum(slope, 0) * (1 - truth)
        others /= jnp.maximum(others.sum(), 1)
        return others - truth * others.sum()

    @property
    def margin_shape(self) -> tuple[int, ...]:
        if self.n_classes is None:
            raise ValueError("the classes of traced labels cannot be counted: give Multinomial(n_classes)")
        return (self.n_classes,)

    def for_labels(self, labels: np.ndarray) -> Self:
        limit = self.n_classes or 2**24  # float32 holds whole numbers exactly up to here.
        valid = (labels >= 0) & (labels < limit) & (labels == np.floor(labels))
        last = self.n_classes - 1 if self.n_classes else "the number of classes less one"
        checks.require("y", labels, valid, f"a whole number from 0 to {last} for the Multinomial loss")
        return self if self.n_classes else self.replace(n_classes=max(int(labels.max()) + 1, 2))

    def best_constant(self, labels: jax.Array, shares: jax.Array) -> jax.Array:
        truth = jax.vmap(_one_hot, (0, None))(labels, jnp.zeros(self.margin_shape, labels.dtype))
        return jnp.log(jnp.maximum(shares @ truth, jnp.finfo(labels.dtype).tiny))

    def balance(self, labels: jax.Array, slopes: jax.Array, shares: jax.Array) -> jax.Array:
        """Each row gives up chance on the classes predicted too often, to those predicted too seldom."""
        truth = jax.vmap(_one_hot)(labels, slopes)
        chances = slopes + truth
        seen, predicted = (jnp.sum(shares[:, None] * each, axis=0, keepdims=True) for each in (truth, chances))
        surplus = chances * (1 - _at_most_one(seen, predicted))
        shortfall = jnp.maximum(seen - predicted, 0)
        return slopes - surplus + surplus.sum(axis=1, keepdims=True) * _at_most_one(shortfall, shortfall.sum(), 0)


def _newton(improve: Callable[[jax.Array], jax.Array], start: jax.Array) -> jax.Array:
    """Iterate until a step is so short that the error after it, about its square, has half the digits."""
    short = float(jnp.finfo(start.dtype).eps) ** 0.25

    def step(progress: tuple[jax.Array, jax.Array]) -> tuple[jax.Array, jax.Array]:
        point, left = progress
        better = improve(point)
        return better, jnp.where(abs(better - point).max() > short, left - 1, 0)

    return jax.lax.while_loop(lambda progress: progress[1] > 0, step, (start, jnp.int32(_MOST_NEWTON_STEPS)))[0]


def _one_hot(label: jax.Array, like: jax.Array) -> jax.Array:
    return (jnp.arange(like.shape[-1], dtype=like.dtype) == label).astype(like.dtype)


def _at_most_one(part: jax.Array, whole: jax.Array, if_empty: float = 1) -> jax.Array:
    return jnp.where(whole > 0, jnp.minimum(part / jnp.where(whole > 0, whole, 1), 1), if_empty)
