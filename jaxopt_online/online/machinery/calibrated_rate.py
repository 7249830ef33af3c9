"""The learning rate `α` of a method on normalised features: how far a weight may move in a step.

It is the distance that a margin has to travel, shared among the features of a typical row. It then rises while the
predictions are too timid, and falls while they fit noise.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from jaxopt_online.core.numerics import ratio
from jaxopt_online.core.pytree import Number, stored
from jaxopt_online.losses import Loss
from jaxopt_online.online.machinery.state import RoundCounter
from jaxopt_online.online.machinery.step_sizes import StepSizeRule
from jaxopt_online.problems import LinearProblem

_CLASS_DISTANCE, _LOG_DISTANCE, _REGRESSION_DISTANCE = 0.7, 0.3, 0.45
"""For a classifier's margin, for the logarithm of a mean, and for a quantity in mean absolute deviations of the labels.
Theory has the unknown distance to the optimum in their place."""
_MOST_CORRECTION = 2.0
_RECENCY = 4
"""Polynomial-decay averaging: round `t` weighs about `t**(_RECENCY - 1)`, so the untrained model is soon forgotten."""


def curvature_towards(loss: Loss, label: jax.Array, margin: jax.Array) -> Number:
    """The most that there is between the margin and one that fits the label."""
    if loss.has_bounded_curvature or loss.is_lipschitz:
        return loss.curvature(label)
    return jnp.maximum(loss.curvature(label), loss.hessian(label, margin)[0].max())


class ScoredRow(NamedTuple):
    """The slope and the curvatures have the row's sample weight as a factor."""

    problem: LinearProblem
    label: jax.Array
    """Less the offset; of several targets, the mean."""
    margin: jax.Array
    squared_norm: jax.Array
    """Of the normalised row, with the intercept as one more feature."""
    slope: jax.Array
    curvature: jax.Array
    information: jax.Array
    """The curvature at the margin. For a classifier it is the squared slope, which a hinge has too."""

    @classmethod
    def of(
        cls, problem: LinearProblem, label: jax.Array, margin: jax.Array, weight: jax.Array, squared_norm: jax.Array
    ) -> "ScoredRow":
        loss = problem.loss
        slope, curvature = loss.derivative(label, margin), curvature_towards(loss, label, margin)
        information = jnp.square(slope) if loss.is_classifier else curvature
        y, offset = loss.split(label)
        label = jnp.mean(y - offset)
        return cls(problem, label, margin, squared_norm, weight * slope, weight * curvature, weight * information)


@stored
class _RunningMeans(NamedTuple):
    squared_norm: jax.Array
    squared_slope: jax.Array
    label: jax.Array
    spread: jax.Array
    """The labels' absolute deviation from their mean; from zero, if there is no intercept."""
    margin: jax.Array
    stretch_slope: jax.Array
    stretch_curvature: jax.Array
    """The loss's two derivatives, of late, in a factor that stretches the margins about their mean."""


@stored
class RateState(NamedTuple):
    step: jax.Array
    """`α`."""
    first_step: jax.Array
    """The step size of a new feature, which is as if it had seen one typical gradient."""
    means: _RunningMeans


class CalibratedRate(StepSizeRule):
    """`factor·distance·exp(δ)/√N`, where `N` is the mean squared norm of the normalised rows.

    `δ` is Newton's step for a factor on the margins, each of which was made before its row was learnt. It is zero for
    a model that is calibrated.
    """

    factor: Number

    @property
    def name(self) -> str:
        return "a calibrated rate"

    def init(self, weights: jax.Array, is_linear: bool) -> RateState:
        zero = jnp.zeros((), weights.dtype)
        return RateState(zero, zero + 1, _RunningMeans(*(zero for _ in _RunningMeans._fields)))

    def update(self, state: RateState, counter: RoundCounter, observed: ScoredRow) -> RateState:
        dtype, loss = state.step.dtype, observed.problem.loss
        means = _updated(state.means, counter.incremented().as_float(dtype), observed)
        if loss.is_classifier or loss.has_log_link:
            distance: Number = _CLASS_DISTANCE if loss.is_classifier else _LOG_DISTANCE
        else:
            distance = _REGRESSION_DISTANCE * jnp.where(means.spread > 0, means.spread, 1)
        correction = jnp.exp(-ratio(means.stretch_slope, means.stretch_curvature))
        correction = jnp.clip(correction, 1 / _MOST_CORRECTION, _MOST_CORRECTION)
        step = jnp.asarray(self.factor, dtype) * distance * correction * jnp.sqrt(ratio(1, means.squared_norm))
        first_step = ratio(step, jnp.sqrt(means.squared_slope))
        return RateState(step, jnp.where(first_step > 0, first_step, 1), means)


def _updated(means: _RunningMeans, t: jax.Array, row: ScoredRow) -> _RunningMeans:
    evenly, recently = 1 / t, _RECENCY / (t + (_RECENCY - 1))

    def towards(mean: jax.Array, value: jax.Array, share: jax.Array = evenly) -> jax.Array:
        return mean + share * (value - mean)

    label = towards(means.label, row.label) if row.problem.fit_intercept else means.label
    margin = towards(means.margin, row.margin.mean())
    centred = row.margin - margin
    return _RunningMeans(
        squared_norm=towards(means.squared_norm, row.squared_norm),
        squared_slope=towards(means.squared_slope, jnp.square(row.slope).mean()),
        label=label,
        spread=towards(means.spread, abs(row.label - label)),
        margin=margin,
        stretch_slope=towards(means.stretch_slope, jnp.sum(row.slope * centred), recently),
        stretch_curvature=towards(means.stretch_curvature, jnp.sum(row.information * jnp.square(centred)), recently),
    )
