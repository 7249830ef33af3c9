"""Rules for the step size: given, taken from the data row by row, or one for each coordinate."""

import abc
from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple, TypeAlias

import jax
import jax.numpy as jnp

from jaxopt_online.core import checks, trees
from jaxopt_online.core.numerics import ratio
from jaxopt_online.core.pytree import Number, Pytree, static, stored
from jaxopt_online.online.machinery.state import RoundCounter

_MULTIPLIER = 8
"""With `k` classes, the factor on `1/(L·√t)` is `k - 1` times this. Theory has the unknown distance to the optimum."""

_FIRST_DISTANCE = 1e-3


class RowStatistics(NamedTuple):
    """What a round of a linear model tells a rule of the data's scale. Each is a weighted mean over its rows."""

    squared_norm: jax.Array
    """Of a row, with the intercept as one more feature."""
    smoothness: jax.Array
    """The squared norm times the loss's curvature."""
    squared_label: jax.Array
    """One if the margins are not in the labels' units."""
    is_lipschitz: bool
    weight: jax.Array
    """Of the round, by which its penalty is multiplied too."""


class StepSizeRule(Pytree, abc.ABC):
    """Its state is for all coordinates together, and has the latest `step`, unless each has an entry with its own."""

    is_per_coordinate: ClassVar[bool] = False

    @property
    def name(self) -> str:
        """Rules of one name can go on from each other's state. It is stored, as part of `made_by`."""
        return "a default step size"

    @abc.abstractmethod
    def init(self, weights: jax.Array, is_linear: bool) -> Any: ...

    @abc.abstractmethod
    def update(self, state: Any, counter: RoundCounter, observed: Any) -> Any:
        """For the round after those counted. It observes `RowStatistics`, or else the weights and their gradient."""

    def init_entry(self, weights: jax.Array) -> Any:
        return ()

    def update_entry(self, entry: Any, gradient: jax.Array, state: Any) -> Any:
        return entry


@stored
class _LatestStep(NamedTuple):
    step: jax.Array


class _GivenStep(StepSizeRule):
    @property
    def name(self) -> str:
        return "a given step size"

    def init(self, weights: jax.Array, is_linear: bool) -> _LatestStep:
        return _LatestStep(jnp.zeros((), weights.dtype))


class InverseSqrt(_GivenStep):
    """`first / √t` in round `t`."""

    first: Number

    def update(self, state: _LatestStep, counter: RoundCounter, observed: Any) -> _LatestStep:
        dtype = state.step.dtype
        # Two instructions, where XLA would turn a division by a root into thirty.
        return _LatestStep(jnp.asarray(self.first, dtype) * jnp.sqrt(1 / counter.incremented().as_float(dtype)))


class Scheduled(_GivenStep):
    """An optax schedule, counted from zero."""

    schedule: Callable[[jax.Array], Any] = static()

    def update(self, state: _LatestStep, counter: RoundCounter, observed: Any) -> _LatestStep:
        with checks.tracing("a step_size schedule"):
            step = jnp.asarray(self.schedule(counter.as_integer()), state.step.dtype)
        if step.ndim:
            raise ValueError(f"a step_size schedule must return one number, not an array of shape {step.shape}")
        return _LatestStep(step)


@stored
class _SmoothnessState(NamedTuple):
    step: jax.Array
    mean: jax.Array
    largest: jax.Array
    multiplier: jax.Array


class InverseSmoothness(StepSizeRule):
    """The default for linear models: `1/L`, and later a multiple of `1/(L·√t)`, for the mean smoothness `L` so far.

    Under a loss with unbounded slope one step that is too long starts a blow-up, so there the step also stays
    below the inverse of the largest smoothness seen.
    """

    batch_size: int = static()
    penalty_smoothness: Number = 0.0
    """For a method that takes gradient steps on the penalty."""

    def init(self, weights: jax.Array, is_linear: bool) -> _SmoothnessState:
        zero, n_classes = jnp.zeros((), weights.dtype), weights.shape[1] if weights.ndim == 2 else 2
        return _SmoothnessState(zero, zero, zero, zero + _MULTIPLIER * (n_classes - 1))

    def update(self, state: _SmoothnessState, counter: RoundCounter, observed: RowStatistics) -> _SmoothnessState:
        t = counter.incremented().as_float(state.step.dtype)
        mean = state.mean + (observed.smoothness - state.mean) / t
        largest = mean if observed.is_lipschitz else jnp.maximum(state.largest, observed.smoothness)
        # Averaging b rows divides the gradient's noise by √b.
        inverse = jnp.maximum(largest, mean * (jnp.sqrt(t / self.batch_size) / state.multiplier))
        step = ratio(1, inverse + observed.weight * self.penalty_smoothness)
        return _SmoothnessState(step, mean, largest, state.multiplier)


@stored
class _DoGState(NamedTuple):
    step: jax.Array
    origin: jax.Array
    distance: jax.Array
    """The farthest that the weights have been from the origin."""
    squares: jax.Array


class DistanceOverGradients(StepSizeRule):
    """The default where nothing is known of the function: DoG (Ivgi, Hinder and Carmon 2023)."""

    def init(self, weights: jax.Array, is_linear: bool) -> _DoGState:
        zero = jnp.zeros((), weights.dtype)
        return _DoGState(zero, weights, _FIRST_DISTANCE * (1 + trees.norm(weights)), zero)

    def update(self, state: _DoGState, counter: RoundCounter, observed: tuple[jax.Array, jax.Array]) -> _DoGState:
        weights, gradient = observed
        distance = jnp.maximum(state.distance, trees.norm(weights - state.origin))
        squares = state.squares + trees.squared_norm(gradient)
        return _DoGState(ratio(distance, jnp.sqrt(squares)), state.origin, distance, squares)


@stored
class _RowMeans(NamedTuple):
    """Of the `RowStatistics` so far."""

    squared_norm: jax.Array
    squared_label: jax.Array
    smoothness: jax.Array


@stored
class AdaGradEntry(NamedTuple):
    squares: jax.Array
    step: jax.Array


class AdaGrad(StepSizeRule):
    """A step size for each coordinate, `step_size / (damping + √Σg²)` (Duchi, Hazan and Singer 2011).

    Give it as a solver's `step_size`. Rare features then take longer steps than common ones.

    Args:
        step_size: By default, for a linear model, the typical label over the typical length of a row.
        damping: Bounds a coordinate's first steps. With the default `step_size` it counts in typical gradients.

    References:
        Duchi, Hazan and Singer, "Adaptive subgradient methods for online learning and stochastic optimization", 2011.

    >>> X = np.random.default_rng(0).normal(size=(200, 4))
    >>> problem = jo.LinearProblem(X, np.sign(X[:, 0]), jo.losses.Logistic(), jo.penalties.L1(0.1))
    >>> weights = jo.solve(problem, jo.RDA(step_size=jo.AdaGrad())).params.weights
    >>> print(np.flatnonzero(abs(weights) > 0.2))
    [0]
    """

    step_size: Number | None = None
    damping: Number = 1.0
    is_per_coordinate = True

    def __post_init__(self) -> None:
        self._normalise(damping=checks.magnitude("damping", self.damping, scalar=True))
        if self.step_size is not None:
            self._normalise(step_size=checks.magnitude("step_size", self.step_size, positive=True, scalar=True))

    @property
    def name(self) -> str:
        return "AdaGrad's default steps" if self.step_size is None else "AdaGrad's steps"

    def init(self, weights: jax.Array, is_linear: bool) -> _RowMeans | None:
        if self.step_size is not None or not is_linear:
            return None
        return _RowMeans(*(jnp.zeros((), weights.dtype) for _ in _RowMeans._fields))

    def update(self, state: _RowMeans | None, counter: RoundCounter, observed: Any) -> _RowMeans | None:
        if state is None:
            return None
        t = counter.incremented().as_float(state.squared_norm.dtype)
        latest = (observed.squared_norm, observed.squared_label, observed.smoothness)
        return _RowMeans(*(mean + (value - mean) / t for mean, value in zip(state, latest, strict=True)))

    def init_entry(self, weights: jax.Array) -> AdaGradEntry:
        zeros = jnp.zeros_like(weights)
        return AdaGradEntry(zeros, self._step(zeros, None))

    def update_entry(self, entry: AdaGradEntry, gradient: jax.Array, state: _RowMeans | None) -> AdaGradEntry:
        squares = entry.squares + jnp.square(gradient)
        # The lazy methods rely on a step that stays as it is while its coordinate is untouched.
        return AdaGradEntry(squares, jnp.where(gradient != 0, self._step(squares, state), entry.step))

    def _step(self, squares: jax.Array, means: _RowMeans | None) -> jax.Array:
        # With no damping at all, a coordinate that has seen no gradient would have an infinite step.
        damping = jnp.maximum(jnp.asarray(self.damping, squares.dtype), jnp.finfo(squares.dtype).tiny ** 0.5)
        if means is None:
            rate = jnp.asarray(1.0 if self.step_size is None else self.step_size, squares.dtype)
            return rate / (damping + jnp.sqrt(squares))
        squared_label = jnp.where(means.squared_label > 0, means.squared_label, 1)
        rate = jnp.sqrt(ratio(squared_label, means.squared_norm))
        return rate / (damping * rate * means.smoothness + jnp.sqrt(squares))


StepSize: TypeAlias = Number | Callable[[jax.Array], Any] | StepSizeRule | None


def checked_step_size(step_size: StepSize) -> StepSize:
    if step_size is None or isinstance(step_size, StepSizeRule):
        return step_size
    if isinstance(step_size, type):
        raise ValueError(f"step_size must be a number, a schedule or AdaGrad(), not the class {step_size.__name__}")
    if callable(step_size):
        return Scheduled(step_size)
    return checks.magnitude("step_size", step_size, positive=True, scalar=True)
