"""Where a step may go."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from jaxopt_online.core import trees
from jaxopt_online.core.pytree import Params
from jaxopt_online.problems.frank_wolfe_gap import FrankWolfeGap


class Spike(NamedTuple):
    """A point with one non-zero. `place` counts along the leaves, laid end to end."""

    place: jax.Array
    value: jax.Array

    def dense(self, like: Params) -> Params:
        leaves, structure = jax.tree.flatten(like)
        parts, offset = [], 0
        for leaf in leaves:
            places = jnp.arange(offset, offset := offset + leaf.size, dtype=self.place.dtype).reshape(leaf.shape)
            parts.append(jnp.where(places == self.place, self.value, 0))
        return jax.tree.unflatten(structure, parts)


class Sketch(NamedTuple):
    """A direction as `factor·x + Σ spikes`, from which margins follow with no pass over the data."""

    factor: jax.Array
    spikes: tuple[Spike, ...]


class Heading(NamedTuple):
    """The segment from `x` to `end`, which is `x + limit·direction`, but feasible in spite of rounding."""

    direction: Params
    end: Params
    limit: jax.Array
    gap: jax.Array
    """`φ` falls at least this fast at first."""
    sketch: Sketch | None = None
    shares: jax.Array | None = None
    """Of the stored vertices, at `end`."""
    shift: Any = None
    """`X @ direction`, if known."""
    length: jax.Array | None = None
    """In a norm of the heading's own, if it has one."""

    def point(self, start: Params, step_size: jax.Array) -> Params:
        return between(start, step_size / self.limit, self.end)


def to_vertex(params: Params, answer: FrankWolfeGap) -> Heading:
    """The direction of Frank and Wolfe."""
    one, vertex, sketch = jnp.ones_like(answer.gap), answer.vertex, None
    if isinstance(vertex, Spike):
        vertex, sketch = vertex.dense(params), Sketch(-one, (vertex,))
    return Heading(trees.minus(vertex, params), vertex, one, answer.gap, sketch)


def between(start: Params, fraction: jax.Array, end: Params) -> Params:
    """Rounding takes no entry beyond either end, and a whole step lands exactly."""

    def mix(first: jax.Array, last: jax.Array) -> jax.Array:
        way = last - first
        return jnp.where(fraction < 0.5, first + fraction * way, last - (1 - fraction) * way)

    return jax.tree.map(mix, start, end)
