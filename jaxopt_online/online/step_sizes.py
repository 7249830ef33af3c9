"""Step sizes: given, taken from the data row by row, or one for each coordinate."""

import abc
from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple, TypeAlias

import jax
import jax.numpy as jnp

from jaxopt_online.core import checks, trees
from jaxopt_online.core.numerics import ratio
from jaxopt_online.core.pytree import Number, Pytree, static, stored
from jaxopt_online.online.counting import Clock

_BOLDNESS = 8
"""For each class but one, the factor on `1/(L·√t)`. Theory has the unknown distance to the optimum in its place."""

_FIRST_DISTANCE = 1e-3


class RowSizes(NamedTuple):
    """What a round of a linear model shows of the data's scale. Each is a weighted mean over its rows."""

    squared_norm: jax.Array
    """Of a row, with the intercept as one more feature."""
    smoothness: jax.Array
    """The squared norm times the loss's curvature."""
    squared_label: jax.Array
    """One for a classifier."""
    is_lipschitz: bool
    weight: jax.Array
    """Of the round, by which its penalty is multiplied too."""


class Point(NamedTuple):
    """What a round of any other function shows."""

    weights: jax.Array
    gradient: jax.Array


class Pace(Pytree, abc.ABC):
    """A rule for the step size. It has a memory that all coordinates share, and perhaps an entry for each."""

    is_per_coordinate: ClassVar[bool] = False

    @property
    def name(self) -> str:
        """Rules of one name can go on from each other's memory."""
        return "a default step size"

    @abc.abstractmethod
    def start(self, weights: jax.Array, is_linear: bool) -> Any:
        """The memory before the first round."""

    @abc.abstractmethod
    def advanced(self, memory: Any, clock: Clock, seen: Any) -> Any:
        """The memory for the round after those on `clock`, which shows `RowSizes` or a `Point`."""

    def entry(self, weights: jax.Array) -> Any:
        return ()

    def revised(self, entry: Any, gradient: jax.Array, memory: Any) -> Any:
        return entry

    def step(self, entry: Any, memory: Any) -> jax.Array:
        """The latest step size of the coordinates that own `entry`."""
        return memory.step


@stored
class _Latest(NamedTuple):
    step: jax.Array


class _Given(Pace):
    @property
    def name(self) -> str:
        return "a given step size"

    def start(self, weights: jax.Array, is_linear: bool) -> _Latest:
        return _Latest(jnp.zeros((), weights.dtype))


class InverseSqrt(_Given):
    """`first / √t` in round `t`."""

    first: Number

    def advanced(self, memory: _Latest, clock: Clock, seen: Any) -> _Latest:
        dtype = memory.step.dtype
        # Two instructions, where XLA would turn a division by a root into thirty.
        return _Latest(jnp.asarray(self.first, dtype) * jnp.sqrt(1 / clock.ticked().as_float(dtype)))


class Scheduled(_Given):
    """An optax schedule, counted from zero."""

    schedule: Callable[[jax.Array], Any] = static()

    def advanced(self, memory: _Latest, clock: Clock, seen: Any) -> _Latest:
        with checks.tracing("a step_size schedule"):
            step = jnp.asarray(self.schedule(clock.as_integer()), memory.step.dtype)
        if step.ndim:
            raise ValueError(f"a step_size schedule must return one number, not an array of shape {step.shape}")
        return _Latest(step)


@stored
class _Smoothness(NamedTuple):
    step: jax.Array
    mean: jax.Array
    largest: jax.Array
    boldness: jax.Array


class FromSmoothness(Pace):
    """The default for linear models: `1/L`, and later a multiple of `1/(L·√t)`, for the mean smoothness `L` so far.

    Under a loss with unbounded slope one step that is too long starts a blow-up, so there the step also stays
    below the inverse of the largest smoothness seen.
    """

    batch_size: int = static()
    penalty_smoothness: Number = 0.0
    """For a method that takes gradient steps on the penalty."""

    def start(self, weights: jax.Array, is_linear: bool) -> _Smoothness:
        zero, n_classes = jnp.zeros((), weights.dtype), weights.shape[1] if weights.ndim == 2 else 2
        return _Smoothness(zero, zero, zero, zero + _BOLDNESS * (n_classes - 1))

    def advanced(self, memory: _Smoothness, clock: Clock, seen: RowSizes) -> _Smoothness:
        t = clock.ticked().as_float(memory.step.dtype)
        mean = memory.mean + (seen.smoothness - memory.mean) / t
        largest = mean if seen.is_lipschitz else jnp.maximum(memory.largest, seen.smoothness)
        # Averaging b rows divides the gradient's noise by √b.
        inverse = jnp.maximum(largest, mean * (jnp.sqrt(t / self.batch_size) / memory.boldness))
        return _Smoothness(ratio(1, inverse + seen.weight * self.penalty_smoothness), mean, largest, memory.boldness)


@stored
class _Travel(NamedTuple):
    step: jax.Array
    origin: jax.Array
    distance: jax.Array
    """The farthest that the weights have been from the origin."""
    squares: jax.Array


class DistanceOverGradients(Pace):
    """The default where nothing is known of the function: DoG (Ivgi, Hinder and Carmon 2023)."""

    def start(self, weights: jax.Array, is_linear: bool) -> _Travel:
        zero = jnp.zeros((), weights.dtype)
        return _Travel(zero, weights, _FIRST_DISTANCE * (1 + trees.norm(weights)), zero)

    def advanced(self, memory: _Travel, clock: Clock, seen: Point) -> _Travel:
        distance = jnp.maximum(memory.distance, trees.norm(seen.weights - memory.origin))
        squares = memory.squares + trees.squared_norm(seen.gradient)
        return _Travel(ratio(distance, jnp.sqrt(squares)), memory.origin, distance, squares)


@stored
class _Scales(NamedTuple):
    squared_norm: jax.Array
    squared_label: jax.Array
    smoothness: jax.Array


@stored
class _Coordinate(NamedTuple):
    squares: jax.Array
    step: jax.Array


class AdaGrad(Pace):
    """A step size for each coordinate, `step_size / (damping + √Σg²)` (Duchi, Hazan and Singer 2011).

    Give it as a solver's `step_size`. Rare features then take longer steps than common ones.

    Args:
        step_size: By default, for a linear model, the typical label over the typical length of a row.
        damping: Bounds a coordinate's first steps. With the default `step_size` it counts in typical gradients.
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

    def start(self, weights: jax.Array, is_linear: bool) -> _Scales | None:
        if self.step_size is not None or not is_linear:
            return None
        return _Scales(*(jnp.zeros((), weights.dtype) for _ in _Scales._fields))

    def advanced(self, memory: _Scales | None, clock: Clock, seen: Any) -> _Scales | None:
        if memory is None:
            return None
        t = clock.ticked().as_float(memory.squared_norm.dtype)
        latest = (seen.squared_norm, seen.squared_label, seen.smoothness)
        return _Scales(*(mean + (value - mean) / t for mean, value in zip(memory, latest, strict=True)))

    def entry(self, weights: jax.Array) -> _Coordinate:
        zeros = jnp.zeros_like(weights)
        return _Coordinate(zeros, self._step_after(zeros, None))

    def revised(self, entry: _Coordinate, gradient: jax.Array, memory: _Scales | None) -> _Coordinate:
        squares = entry.squares + jnp.square(gradient)
        # The lazy methods rely on a step that stays as it is while its coordinate is untouched.
        return _Coordinate(squares, jnp.where(gradient != 0, self._step_after(squares, memory), entry.step))

    def step(self, entry: _Coordinate, memory: Any) -> jax.Array:
        return entry.step

    def _step_after(self, squares: jax.Array, scales: _Scales | None) -> jax.Array:
        # With no damping at all, a coordinate that has seen no gradient would have an infinite step.
        damping = jnp.maximum(jnp.asarray(self.damping, squares.dtype), jnp.finfo(squares.dtype).tiny ** 0.5)
        if scales is None:
            reach = jnp.asarray(1.0 if self.step_size is None else self.step_size, squares.dtype)
            return reach / (damping + jnp.sqrt(squares))
        squared_label = jnp.where(scales.squared_label > 0, scales.squared_label, 1)
        reach = jnp.sqrt(ratio(squared_label, scales.squared_norm))
        return reach / (damping * reach * scales.smoothness + jnp.sqrt(squares))


StepSize: TypeAlias = Number | Callable[[jax.Array], Any] | Pace | None


def checked_step_size(step_size: StepSize) -> StepSize:
    if step_size is None or isinstance(step_size, Pace):
        return step_size
    if isinstance(step_size, type):
        raise ValueError(f"step_size must be a number, a schedule or AdaGrad(), not the class {step_size.__name__}")
    if callable(step_size):
        return Scheduled(step_size)
    return checks.magnitude("step_size", step_size, positive=True, scalar=True)
