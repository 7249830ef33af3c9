"""A point as a convex combination of stored vertices, in arrays of a fixed shape."""

from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
from jax.flatten_util import ravel_pytree

from jaxopt_online.core import trees
from jaxopt_online.core.numerics import matmul, ratio
from jaxopt_online.core.pytree import Params, stored
from jaxopt_online.frank_wolfe.headings import Heading, between, to_vertex
from jaxopt_online.penalties.operators import joined
from jaxopt_online.problems.frank_wolfe_gap import FrankWolfeGap

_MOST_VERTICES, _FEWEST_VERTICES = 512, 8

_MOST_NUMBERS = 2**22
"""That the vertices hold by default."""


@stored
class Store(NamedTuple):
    """The start counts as a vertex. A row whose share is zero is free."""

    vertices: jax.Array
    shares: jax.Array

    @classmethod
    def holding(cls, params: Params, capacity: int | None) -> Self:
        point = joined(params)
        if capacity is None:  # One more than the dimension can express any point, but the solvers keep more.
            capacity = max(min(4 * point.size + 4, _MOST_VERTICES, _MOST_NUMBERS // point.size), _FEWEST_VERTICES)
        is_first = (jnp.arange(capacity) == 0).astype(point.dtype)
        return cls(jnp.outer(is_first, point), is_first)

    def with_vertex(self, vertex: jax.Array) -> tuple["Store", jax.Array]:
        """And its row. If none is free, the two lightest become one, their mean: the point stays where it is."""
        is_same = (self.vertices == vertex[None]).all(axis=1)
        lightest = self.shares.argmin()
        second = self.shares.at[lightest].set(jnp.inf).argmin()
        moved = jnp.where(is_same.any(), 0, self.shares[lightest])
        mean = between(self.vertices[second], ratio(moved, moved + self.shares[second]), self.vertices[lightest])
        row = jnp.where(is_same.any(), is_same.argmax(), lightest)
        vertices = self.vertices.at[second].set(mean).at[row].set(vertex)
        return Store(vertices, self.shares.at[second].add(moved).at[lightest].add(-moved)), row

    def point(self, shares: jax.Array) -> jax.Array:
        """Rounding takes no entry out of the range that the vertices span."""
        is_used = shares[:, None] > 0
        lower = jnp.where(is_used, self.vertices, jnp.inf).min(axis=0)
        upper = jnp.where(is_used, self.vertices, -jnp.inf).max(axis=0)
        return jnp.clip(matmul(shares, self.vertices), lower, upper)


class StoredSet:
    """The active set of any polytope, with the oracle's answer entered in it."""

    def __init__(self, store: Store, params: Params, gradient: Params, answer: FrankWolfeGap) -> None:
        self.params, self.gradient, self.answer = params, gradient, answer
        self.store, best = store.with_vertex(joined(answer.vertex))
        rises = matmul(self.store.vertices, joined(gradient))
        worst = jnp.where(self.store.shares > 0, rises, -jnp.inf).argmax()
        self.split = ravel_pytree(params)[1]
        self.worst, self.worst_share = self.split(self.store.vertices[worst]), self.store.shares[worst]
        self.others = self.store.shares.at[worst].set(0)
        self.only_best = jnp.zeros_like(self.others).at[best].set(1)

    def forward(self) -> Heading:
        return to_vertex(self.params, self.answer)._replace(shares=self.only_best)

    def away(self) -> Heading:
        rest = self.others.sum()
        shares = jnp.where(rest > 0, self.others, self.store.shares)
        heading = self._heading(self.params, shares, ratio(self.worst_share, rest))
        return heading._replace(gap=jnp.where(rest > 0, heading.gap, 0))

    def swap(self) -> Heading:
        return self._heading(self.answer.vertex, self.others + self.worst_share * self.only_best, self.worst_share)

    def after(self, heading: Heading, step_size: jax.Array) -> Store:
        return self.store._replace(shares=between(self.store.shares, step_size / heading.limit, heading.shares))

    def _heading(self, aim: Params, shares: jax.Array, limit: jax.Array) -> Heading:
        """Along the way from the worst vertex to `aim`."""
        direction, shares = trees.minus(aim, self.worst), shares / shares.sum()
        end = self.split(self.store.point(shares))
        return Heading(direction, end, limit, -trees.dot(self.gradient, direction), shares=shares)
