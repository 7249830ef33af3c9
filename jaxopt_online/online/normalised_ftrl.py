"""FTRL-Proximal on features that are normalised as they come (Ross, Mineiro and Langford 2013).

The method sees `x/s`, for a feature's scale `s`, and keeps `v`, which is `s` times the weight's distance from its
start. Neither has the feature's units, so only the penalty ever meets them.

The paper's scale is the largest size so far, which slows the common features beside the rare ones. Here it is the mean
size of the first non-zeros. It then rests, so that the weight can converge, unless a value is far beyond it.
"""

from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp

from jaxopt_online.core.protocol import Problem
from jaxopt_online.core.pytree import Number, stored
from jaxopt_online.online.machinery.access import DenseAccess, WeightAccess
from jaxopt_online.online.machinery.batches import Batch
from jaxopt_online.online.machinery.calibrated_rate import CalibratedRate, RateState, ScoredRow, curvature_towards
from jaxopt_online.online.machinery.state import CoordinateContext, OnlineState
from jaxopt_online.online.machinery.step_sizes import StepSizeRule
from jaxopt_online.online.rda import DualAveraging
from jaxopt_online.penalties import Penalty
from jaxopt_online.problems import LinearProblem
from jaxopt_online.sparse import Form
from jaxopt_online.sparse.loops import read

_VALUES_IN_SCALE = 64
_LARGEST_VALUE = 64
"""Of a normalised feature. A lower limit would shrink the weights of heavy-tailed ones, such as prices, too often."""
_GROWTH = 1 / 3
"""A weight's learning rate is at least this share of the way that it has come, which hints at the way that is left."""


@stored
class NormalisedEntry(NamedTuple):
    start: jax.Array
    displacement: jax.Array
    """`v`, before the penalty."""
    step: jax.Array
    """`η`, for `v`."""
    scale: jax.Array
    """`s`."""
    share: jax.Array
    """Of the feature's next value in its scale: 1, 1/2, 1/3 and so on, and then zero."""

    def with_updated_scale(self, value: jax.Array, first_step: jax.Array) -> "NormalisedEntry":
        """With the scale that takes in `value`. As `v` stays, a scale that rises shrinks the weight."""
        mean = self.scale + self.share * (abs(value) - self.scale)
        least = abs(value) / _LARGEST_VALUE + jnp.finfo(value.dtype).tiny
        return self._replace(
            step=jnp.where(self.share == 1, first_step, self.step),
            scale=jnp.where(mean > least, mean, least),
            # A choice after the division would compile to a branch, which rare features make unpredictable.
            share=jnp.where(self.share > 1 / (_VALUES_IN_SCALE - 0.5), self.share, 0) / (1 + self.share),
        )

    @property
    def unpenalised(self) -> jax.Array:
        return self.start + self.displacement * (1 / self.scale)

    def weights(self, penalty: Penalty, t: jax.Array) -> jax.Array:
        """`prox_{t·(η/s²)·R}(w_start + v/s)`."""
        step = t * self.step * (1 / self.scale) * (1 / self.scale)
        largest = jnp.finfo(step.dtype).max  # Infinity times a strength of zero would be NaN.
        return penalty.prox(self.unpenalised, jnp.where(step < largest, step, largest))


class NormalisedFTRL(DualAveraging):
    """FTRL-Proximal whose predictions do not depend on the units of any feature. It is the default for streams.

    Each feature is divided by its typical size (after Ross, Mineiro and Langford, "Normalized online learning",
    2013). The penalty still acts on the weights in the user's units, and L1 makes exact zeros. A round learns from
    one row of a linear model, and costs its non-zeros. It takes any penalty that acts on each weight alone.

    Its update is that of `FTRL`, on the features so divided. Choose it for a stream of raw features.

    Args:
        step_size: A factor on the learning rate, which is taken from the data. By default 1.
        shuffle: Whether each pass takes the rows in a new random order.

    References:
        Ross, Mineiro and Langford, "Normalized online learning", 2013.

    >>> X = np.random.default_rng(0).normal(size=(500, 2))
    >>> problem = jo.LinearProblem(X * [1e6, 1e-6], X.sum(axis=1), jo.losses.Squared(), jo.penalties.Zero())
    >>> weights = jo.solve(problem, jo.NormalisedFTRL(), max_steps=3).params.weights
    >>> print(*(f"{weight:.0e}" for weight in weights))
    1e-06 1e+06
    """

    step_size: Number | None = None
    batch_size: ClassVar[int] = 1
    is_unit_free: ClassVar[bool] = True

    def learn(self, form: Form, access: WeightAccess, state: OnlineState, batch: Batch) -> tuple[OnlineState, Any]:
        assert isinstance(access, DenseAccess)
        (row,), (weight,), loss = batch.rows, batch.row_weights, access.problem.loss
        label, t, first_step = read(access.problem.y, row), state.shared.total, state.step_rule.first_step

        def score(entry: NormalisedEntry, x: jax.Array, penalty: Penalty) -> tuple[jax.Array, jax.Array, jax.Array]:
            entry = entry.with_updated_scale(x, first_step)
            square = jnp.square(x * (1 / entry.scale))
            return x * entry.weights(penalty, t), square, square * entry.step

        prediction, squared_norm, sensitivity = access.sum_along(form, state, row, score)
        state, margin = _recentred(state, access.problem, label, prediction, weight)
        scored = ScoredRow.of(access.problem, label, margin, weight, squared_norm.mean())
        rate: RateState = access.step_rule.update(state.step_rule, state.counter, scored)
        slope = scored.slope
        if not loss.is_lipschitz:  # No step carries the margin past its label, which would start a blow-up.
            slope = slope / jnp.maximum(scored.curvature * sensitivity, 1)
        squared_rate = jnp.maximum(jnp.square(rate.step), jnp.finfo(slope.dtype).tiny)

        def update(entry: NormalisedEntry, x: jax.Array, penalty: Penalty) -> NormalisedEntry:
            entry = entry.with_updated_scale(x, first_step)
            v, eta, s = entry.displacement, entry.step, entry.scale
            x, shrinkage = x * (1 / s), (entry.weights(penalty, t) - entry.unpenalised) * s
            g, cut = (x * jnp.broadcast_to(each, x.shape) for each in (scored.slope, slope))
            own_rate = squared_rate + jnp.square(_GROWTH * (v + shrinkage))  # α²
            decay = jnp.sqrt(own_rate / (own_rate + jnp.square(eta * g)))  # 1/η² ← 1/η² + g²/α²
            v = v + ((1 - decay) * shrinkage - decay * eta * cut)  # u ← u + g - σ·w, where u = -v/η
            return entry._replace(displacement=v, step=decay * eta)

        state = access.update_along(form, state, row, (slope != 0).any(), update)
        state = state.replace(shared=state.shared.plus(weight), step_rule=rate, counter=state.counter.incremented())
        return state, prediction[None]

    def current_weights(self, entry: NormalisedEntry, context: CoordinateContext[Penalty]) -> jax.Array:
        """A feature that was never seen has no scale, and so no step for the penalty to take."""
        return jnp.where(entry.share < 1, entry.weights(context.penalty, context.shared.total), entry.start)

    def init_entry(self, weights: jax.Array, context: CoordinateContext[Penalty]) -> NormalisedEntry:
        zeros = jnp.zeros_like(weights)
        return NormalisedEntry(weights, zeros, zeros + 1, zeros + jnp.finfo(weights.dtype).tiny, zeros + 1)

    def step_rule(self, problem: Any) -> StepSizeRule:
        return CalibratedRate(1.0 if self.step_size is None else self.step_size)

    @property
    def _is_per_coordinate(self) -> bool:
        return True

    def unmet_need(self, problem: Problem) -> str | None:
        return super().unmet_need(problem) if isinstance(problem, LinearProblem) else "a linear model on one device"

    def __post_init__(self) -> None:
        super().__post_init__()
        if isinstance(self.step_size, StepSizeRule):
            raise ValueError("NormalisedFTRL adapts its own step sizes, so step_size must be a number or None")


def _recentred(
    state: OnlineState, problem: LinearProblem, label: jax.Array, margin: jax.Array, weight: jax.Array
) -> tuple[OnlineState, jax.Array]:
    """A regression's steps suit the labels' spread, not their level. So its intercept also averages the residuals.

    That takes Newton steps of length `2/(t + 1)`. From a start of zero, the first goes all the way to the label.
    """
    loss, before = problem.loss, state.shared.total
    if state.intercept is None or loss.is_classifier:
        return state, margin
    y, offset = loss.split(label)
    first = jnp.where(margin == 0, (jnp.log(jnp.maximum(y, 1)) if loss.has_log_link else y) - offset, 0)
    newton = -loss.derivative(label, margin) / curvature_towards(loss, label, margin)
    move = jnp.where(before == 0, first, newton * 2 * weight / (before + 2 * weight))
    entry = state.intercept.method._replace(start=state.intercept.method.start + move)
    return state.replace(intercept=state.intercept._replace(method=entry)), margin + move
