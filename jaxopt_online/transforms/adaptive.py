"""Proximal Adam and AdaGrad: `w ← argmin_x ½‖x - (w - η·d/h)‖²_h + η·R(x)`, for a direction `d` and a metric `h`.

The gradient step and the prox have one metric, so at a fixed point `-d` is a subgradient of `R`, whatever `h` is.

`Γ` is the sum of the learning rates, and a row's stamp `z` is what that was when the row last had a gradient. The row
takes its next prox with `Γ - z` in place of `η`, since the penalty counts in every step and its loss only in some.
"""

import abc
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax import lax

from jaxopt_online.core.pytree import Number, Params, stored
from jaxopt_online.online.machinery.state import KahanSum
from jaxopt_online.penalties import Penalty, Zero
from jaxopt_online.penalties.base import BoundedPenalty
from jaxopt_online.transforms.adapters import Adapter, Context, Slots, Step, strength_factored_out, zeros_by_row


@stored
class AdamSettings(NamedTuple):
    b1: Number
    b2: Number
    eps: Number
    eps_root: Number


@stored
class AdaGradSettings(NamedTuple):
    initial_accumulator_value: Number
    eps: Number


@stored
class Progress(NamedTuple):
    count: jax.Array  # type: ignore[assignment]
    elapsed: KahanSum
    """`Γ`. A stamp keeps both of its parts, so that a tiny rate still counts after many large ones."""
    settings: Any


class AdaptiveAdapter(Adapter):
    """Its slots are the moments and then, unless missed prox steps would change nothing, the two parts of the stamp."""

    uses_stored_weights = touches_whole_rows = True
    moments_by_row: tuple[bool, ...]

    @abc.abstractmethod
    def init_moments(self, weights: jax.Array, settings: Any) -> Slots: ...

    @abc.abstractmethod
    def next_moments(self, moments: Slots, gradient: jax.Array, now: Progress) -> tuple[Slots, jax.Array]:
        """With the direction `d`."""

    @abc.abstractmethod
    def inverse_metric(self, squares: jax.Array, now: Progress) -> jax.Array:
        """`1/h`, from the last of the moments."""

    def update(self, step: Step, weights: jax.Array, slots: Slots, gradient: jax.Array) -> tuple[jax.Array, Slots]:
        moments, stamp = self._parts(slots)
        moments, direction = self.next_moments(moments, gradient, step.after.shared)
        change = self._change(step, weights, moments[-1], direction, self._missed(stamp, step.before.shared))
        return change, (*moments, *map(jnp.full_like, stamp, step.after.shared.elapsed))

    def update_together(self, step: Step, params: Params, slots: Slots, gradients: Params) -> tuple[Params, Slots]:
        by_leaf = jax.tree.map(lambda g, *moments: self.next_moments(moments, g, step.after.shared), gradients, *slots)
        moments, directions = jax.tree.transpose(jax.tree.structure(params), None, by_leaf)
        return self._change(step, params, moments[-1], directions, 0), moments

    def caught_up(self, weights: jax.Array, slots: Slots, context: Context) -> jax.Array:
        moments, stamp = self._parts(slots)
        if not stamp:  # `init` cannot move the params, so a row that never had a gradient may still be outside a set.
            return context.penalty.project(weights)
        scales = self._scales(context, weights, moments[-1])
        return context.penalty.diagonal_prox(weights, self._missed(stamp, context.shared), scales)

    def _change(self, step: Step, params: Params, squares: Params, directions: Params, missed: Any) -> Params:
        rate, scales = step.after.step, self._scales(step.after, params, squares)
        moves = jax.tree.map(lambda scale, direction: -rate * (scale * direction), scales, directions)
        points = jax.tree.map(jnp.add, params, moves)
        shrunk = step.after.penalty.diagonal_prox(points, rate * step.weight + missed, scales)

        def change(new: jax.Array, point: jax.Array, move: jax.Array, old: jax.Array) -> jax.Array:
            """Where the prox does nothing, the move keeps the digits that the weight has no room for."""
            return jnp.where((new == point) & (new != 0), move, new - old)

        return jax.tree.map(change, shrunk, points, moves, params)

    def _scales(self, context: Context, params: Params, squares: Params) -> Params:
        squares = jax.tree.map(lambda each, weights: jnp.broadcast_to(each, weights.shape), squares, params)
        largest = jnp.finfo(context.step.dtype).max ** 0.375  # With no `eps`, a weight with no gradient has no metric.
        pooled = context.penalty.pooled(squares)
        return jax.tree.map(lambda each: jnp.minimum(self.inverse_metric(each, context.shared), largest), pooled)

    @staticmethod
    def _missed(stamp: Slots, now: Progress) -> Any:
        """`Γ - z`."""
        return jnp.maximum((now.elapsed.total - stamp[0]) - (now.elapsed.excess - stamp[1]), 0) if stamp else 0

    def _parts(self, slots: Slots) -> tuple[Slots, Slots]:
        return slots[: len(self.moments_by_row)], slots[len(self.moments_by_row) :]

    def slots_by_row(self, penalty: Penalty | None, ndim: int) -> tuple[bool, ...]:
        is_set = isinstance(penalty, BoundedPenalty) and penalty.is_indicator
        needs_stamp = not (is_set or isinstance(penalty, Zero | None))
        return self.moments_by_row + ((True, True) if needs_stamp else ())

    def init_shared(self, dtype: Any, settings: Any) -> Progress:
        return Progress(jnp.zeros((), jnp.int32), KahanSum.zero(dtype), settings)

    def init_slots(self, weights: jax.Array, context: Context, settings: Any) -> Slots:
        return *self.init_moments(weights, settings), zeros_by_row(weights), zeros_by_row(weights)

    def init_together(self, params: Params, context: Context, settings: Any) -> Slots:
        by_leaf = jax.tree.map(lambda weights: self.init_moments(weights, settings), params)
        return jax.tree.transpose(jax.tree.structure(params), None, by_leaf)  # type: ignore[no-any-return]

    def begin_step(self, context: Context, weight: jax.Array, settings: Any) -> tuple[None, Progress]:
        count, elapsed, _ = context.shared
        return None, Progress(optax.safe_increment(count), elapsed.plus(context.step * weight), settings)

    def factored(self, penalty: Penalty, former: Penalty, rate: jax.Array) -> tuple[Penalty, jax.Array]:
        return strength_factored_out(penalty, former, rate)


class AdamAdapter(AdaptiveAdapter):
    moments_by_row = (False, False)

    def __init__(self, *, nesterov: bool) -> None:
        self.nesterov = nesterov

    def init_moments(self, weights: jax.Array, settings: AdamSettings) -> Slots:
        return jnp.zeros_like(weights), jnp.zeros_like(weights)

    def next_moments(self, moments: Slots, gradient: jax.Array, now: Progress) -> tuple[Slots, jax.Array]:
        (m, v), (b1, b2, _, _), t = moments, now.settings, now.count.astype(gradient.dtype)
        m, v = b1 * m + (1 - b1) * gradient, b2 * v + (1 - b2) * jnp.square(gradient)
        if self.nesterov:  # Dozat 2016
            return (m, v), b1 * m / (1 - b1 ** (t + 1)) + (1 - b1) * gradient / (1 - b1**t)
        return (m, v), m / (1 - b1**t)

    def inverse_metric(self, squares: jax.Array, now: Progress) -> jax.Array:
        (_, b2, eps, eps_root), t = now.settings, jnp.maximum(now.count, 1).astype(squares.dtype)
        return 1 / (jnp.sqrt(squares / (1 - b2**t) + eps_root) + eps)


class AdaGradAdapter(AdaptiveAdapter):
    def __init__(self, *, row_wise: bool) -> None:
        self.is_row_wise, self.moments_by_row = row_wise, (row_wise,)

    def init_moments(self, weights: jax.Array, settings: AdaGradSettings) -> Slots:
        return (jnp.full_like(zeros_by_row(weights) if self.is_row_wise else weights, settings[0]),)

    def next_moments(self, moments: Slots, gradient: jax.Array, now: Progress) -> tuple[Slots, jax.Array]:
        squares = jnp.square(gradient)
        if self.is_row_wise:
            squares = squares.mean(tuple(range(1, squares.ndim)), keepdims=True)
        return (moments[0] + squares,), gradient

    def inverse_metric(self, squares: jax.Array, now: Progress) -> jax.Array:
        return lax.rsqrt(squares + now.settings.eps)
