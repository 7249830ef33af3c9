"""The L1 ball and the simplex. Their vertices lie on the axes, so a point is its own active set."""

from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
from jax.flatten_util import ravel_pytree

from jaxopt_online.core import trees
from jaxopt_online.core.numerics import ratio
from jaxopt_online.core.pytree import Number, Params
from jaxopt_online.frank_wolfe.headings import Heading, Sketch, Spike, to_vertex
from jaxopt_online.penalties import Penalty
from jaxopt_online.penalties.operators import joined
from jaxopt_online.problems.frank_wolfe_gap import FrankWolfeGap
from jaxopt_online.sets import L1Ball, LpBall, Simplex

_DUST = 16
"""A sum within this many roundings of the radius counts as equal to it."""


class Axes(NamedTuple):
    """A non-zero `x_j` is the share `|x_j|/radius` of a vertex. In a ball, the origin has the share that is left."""

    radius: Number
    is_ball: bool

    @classmethod
    def of(cls, penalty: Penalty) -> Self | None:
        if isinstance(penalty, LpBall) and type(penalty) in (L1Ball, LpBall) and penalty.p == 1:
            return cls(penalty.radius, True)
        return cls(penalty.total, False) if type(penalty) is Simplex else None

    def pulls(self, gradient: jax.Array) -> jax.Array:
        """How fast `f` falls along each axis, towards its better vertex."""
        return abs(gradient) if self.is_ball else -gradient

    def signs(self, gradient: jax.Array) -> jax.Array:
        """Of those vertices."""
        return -jnp.sign(gradient) if self.is_ball else jnp.ones_like(gradient)

    def spare(self, used: jax.Array) -> jax.Array:
        """The origin's share of the radius."""
        radius = trees.per_row(self.radius, used)
        return jnp.where(self.is_ball & (used < radius * (1 - _DUST * jnp.finfo(used.dtype).eps)), radius - used, 0)

    def mended(self, point: jax.Array) -> jax.Array:
        """Scaled back if rounding has moved it off the set."""
        used = abs(point).sum()
        excess = ratio(used, trees.per_row(self.radius, used)) - 1
        is_off = (excess if self.is_ball else abs(excess)) > _DUST * jnp.finfo(used.dtype).eps
        return point * jnp.where(is_off & (used > 0), 1 / (1 + excess), 1)

    def answer(self, gradient: jax.Array, level: jax.Array, place: jax.Array | None = None) -> FrankWolfeGap:
        """At a point whose product with the gradient is `level`. `place` is that of the largest pull."""
        place = (self.pulls(gradient).argmax() if place is None else place).astype(jnp.int32)
        value = trees.per_row(self.radius, level) * self.signs(gradient[place])
        least = value * gradient[place]
        return FrankWolfeGap(Spike(place, value), level - least, abs(level) + abs(least))


class Support(NamedTuple):
    """The active set of a point of `Axes`."""

    axes: Axes
    params: Params
    gradient: Params
    answer: FrankWolfeGap

    def forward(self) -> Heading:
        return to_vertex(self.params, self.answer)

    def away(self) -> Heading:
        point, split = ravel_pytree(self.params)
        worst, mass, others = self._worst()
        spare = jnp.where(worst.value == 0, 0, self.axes.spare(abs(point).sum()))
        rest = abs(others).sum() + spare
        direction = point - worst.dense(point)
        gap = jnp.where(rest > 0, -trees.dot(joined(self.gradient), direction), 0)
        end = others * ratio(trees.per_row(self.axes.radius, rest), rest)
        sketch = Sketch(jnp.ones_like(gap), (worst._replace(value=-worst.value),))
        return Heading(split(direction), split(end), ratio(mass, rest), gap, sketch)

    def swap(self) -> Heading:
        point, split = ravel_pytree(self.params)
        gradient, best = joined(self.gradient), self.answer.vertex
        worst, mass, others = self._worst()
        limit = ratio(mass, trees.per_row(self.axes.radius, mass))
        gap = gradient[worst.place] * worst.value - gradient[best.place] * best.value
        end = self.axes.mended(others + limit * best.dense(point))
        sketch = Sketch(jnp.zeros_like(gap), (best, worst._replace(value=-worst.value)))
        return Heading(split(best.dense(point) - worst.dense(point)), split(end), limit, gap, sketch)

    def after(self, heading: Heading, step_size: jax.Array) -> None:
        """There is nothing to store."""

    def _worst(self) -> tuple[Spike, jax.Array, jax.Array]:
        """The active vertex along which `f` rises most, its part of the radius, and the point without that part."""
        point = joined(self.params)
        rises = jnp.where(point == 0, -jnp.inf, jnp.sign(point) * joined(self.gradient))
        place, spare = rises.argmax().astype(jnp.int32), self.axes.spare(abs(point).sum())
        is_origin = (spare > 0) & (rises[place] < 0)
        entry = jnp.where(is_origin, 0, point[place])
        worst = Spike(place, trees.per_row(self.axes.radius, entry) * jnp.sign(entry))
        return worst, jnp.where(is_origin, spare, abs(entry)), point - Spike(place, entry).dense(point)
