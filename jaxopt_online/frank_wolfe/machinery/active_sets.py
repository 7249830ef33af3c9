"""The active set: the vertices of which `x` is a convex combination, and their weights.

Both forms find the away vertex, and complete a variant's direction with its gap and the point where it ends.
"""

import dataclasses
from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
from jax.flatten_util import ravel_pytree

from jaxopt_online.core import checks, trees
from jaxopt_online.core.numerics import matmul, ratio
from jaxopt_online.core.protocol import Problem
from jaxopt_online.core.pytree import Params, static, stored
from jaxopt_online.frank_wolfe.machinery.directions import (
    CoordinatePolytope,
    Direction,
    SparseDirection,
    SparseVertex,
    convex_combination,
)
from jaxopt_online.frank_wolfe.machinery.objective import Objective, OracleEvaluation
from jaxopt_online.frank_wolfe.machinery.solver import FrankWolfeSolver
from jaxopt_online.penalties.base import BoundedPenalty
from jaxopt_online.penalties.operators import joined
from jaxopt_online.problems import PenalisedProblem

_MOST_VERTICES, _FEWEST_VERTICES = 512, 8

_MOST_NUMBERS = 2**22
"""The default capacity keeps the stored vertices to about this many entries in all."""


@stored
class StoredVertices(NamedTuple):
    """One in each row. The start counts as a vertex, and a row whose weight is zero is free."""

    vertices: jax.Array
    weights: jax.Array

    @classmethod
    def of_start(cls, x: Params, capacity: int | None) -> Self:
        point = joined(x)
        if capacity is None:  # One more than the dimension can express any point, but the solvers keep more.
            capacity = max(min(4 * point.size + 4, _MOST_VERTICES, _MOST_NUMBERS // point.size), _FEWEST_VERTICES)
        is_first = (jnp.arange(capacity) == 0).astype(point.dtype)
        return cls(jnp.outer(is_first, point), is_first)

    def with_vertex(self, vertex: jax.Array) -> tuple["StoredVertices", jax.Array]:
        """And its row. If none is free, the two lightest become one, their mean: the point stays where it is."""
        vertices, weights = self
        is_same = (vertices == vertex[None]).all(axis=1)
        lightest = weights.argmin()
        second = weights.at[lightest].set(jnp.inf).argmin()
        moved = jnp.where(is_same.any(), 0, weights[lightest])
        mean = convex_combination(vertices[second], ratio(moved, moved + weights[second]), vertices[lightest])
        row = jnp.where(is_same.any(), is_same.argmax(), lightest)
        vertices = vertices.at[second].set(mean).at[row].set(vertex)
        return StoredVertices(vertices, weights.at[second].add(moved).at[lightest].add(-moved)), row

    def point(self, weights: jax.Array) -> jax.Array:
        """Rounding takes no entry out of the range that the vertices span."""
        is_used = weights[:, None] > 0
        lower = jnp.where(is_used, self.vertices, jnp.inf).min(axis=0)
        upper = jnp.where(is_used, self.vertices, -jnp.inf).max(axis=0)
        return jnp.clip(matmul(weights, self.vertices), lower, upper)

    def after_step(self, direction: Direction, step_size: jax.Array) -> Self:
        fraction = step_size / direction.max_step
        return self._replace(weights=convex_combination(self.weights, fraction, direction.vertex_weights))


class ExplicitActiveSet:
    """Of any polytope: the stored vertices, with the oracle's entered among them."""

    def __init__(self, stored: StoredVertices, x: Params, evaluation: OracleEvaluation) -> None:
        self.gradient, self.unravel = evaluation.f.gradient, ravel_pytree(x)[1]
        self.stored, row = stored.with_vertex(joined(evaluation.vertex))
        vertices, weights = self.stored
        away = jnp.where(weights > 0, matmul(vertices, joined(self.gradient)), -jnp.inf).argmax()
        self.others, self.only_new = weights.at[away].set(0), jnp.zeros_like(weights).at[row].set(1)
        self.away_vertex, self.away_weight = self.unravel(vertices[away]), weights[away]
        self.away_part, self.other_part = self.away_weight, self.others.sum()

    def frank_wolfe_direction(self, direction: Direction) -> Direction:
        return direction._replace(vertex_weights=self.only_new)

    def away_direction(self, vector: Params, max_step: jax.Array) -> Direction:
        has_others = self.other_part > 0
        direction = self._direction(vector, max_step, jnp.where(has_others, self.others, self.stored.weights))
        return direction._replace(gap=jnp.where(has_others, direction.gap, 0))

    def pairwise_direction(self, vector: Params, max_step: jax.Array) -> Direction:
        return self._direction(vector, max_step, self.others + max_step * self.only_new)

    def _direction(self, vector: Params, max_step: jax.Array, weights: jax.Array) -> Direction:
        weights = weights / weights.sum()
        end = self.unravel(self.stored.point(weights))
        return Direction(vector, max_step, end, -trees.dot(self.gradient, vector), vertex_weights=weights)


class ImplicitActiveSet:
    """Of an L1 ball or a simplex: the non-zeros of `x`, and in a ball's interior the origin. Nothing is stored."""

    stored = None

    def __init__(self, polytope: CoordinatePolytope, x: Params, evaluation: OracleEvaluation) -> None:
        self.polytope, self.vertex, self.gradient = polytope, evaluation.vertex, joined(evaluation.f.gradient)
        point, self.unravel = ravel_pytree(x)
        ascent_rates = jnp.where(point == 0, -jnp.inf, jnp.sign(point) * self.gradient)
        position, slack = ascent_rates.argmax().astype(jnp.int32), polytope.slack(abs(point).sum())
        is_origin = (slack > 0) & (ascent_rates[position] < 0)
        entry = jnp.where(is_origin, 0, point[position])
        radius = trees.per_row(polytope.radius, entry)
        self.away = SparseVertex(position, radius * jnp.sign(entry))
        self.others = point - SparseVertex(position, entry).dense(point)
        # The radius is split between the away vertex and the others.
        self.away_part = jnp.where(is_origin, slack, abs(entry))
        self.other_part = abs(self.others).sum() + jnp.where(self.away.value == 0, 0, slack)
        self.away_vertex, self.away_weight = self.away.dense(x), ratio(self.away_part, radius)

    def frank_wolfe_direction(self, direction: Direction) -> Direction:
        return direction

    def away_direction(self, vector: Params, max_step: jax.Array) -> Direction:
        gap = jnp.where(self.other_part > 0, -trees.dot(self.gradient, joined(vector)), 0)
        end = self.others * ratio(trees.per_row(self.polytope.radius, gap), self.other_part)
        sparse = SparseDirection(jnp.ones_like(gap), (self.away._replace(value=-self.away.value),))
        return Direction(vector, max_step, self.unravel(end), gap, sparse)

    def pairwise_direction(self, vector: Params, max_step: jax.Array) -> Direction:
        v, a = self.vertex, self.away
        gap = self.gradient[a.position] * a.value - self.gradient[v.position] * v.value
        end = self.polytope.rescaled(self.others + max_step * v.dense(self.others))
        sparse = SparseDirection(jnp.zeros_like(gap), (v, a._replace(value=-a.value)))
        return Direction(vector, max_step, self.unravel(end), gap, sparse)


def active_set(
    objective: Objective, x: Params, evaluation: OracleEvaluation, stored: StoredVertices
) -> ExplicitActiveSet | ImplicitActiveSet:
    if objective.polytope:
        return ImplicitActiveSet(objective.polytope, x, evaluation)
    return ExplicitActiveSet(stored, x, evaluation)


class ActiveSetSolver(FrankWolfeSolver):
    """The arguments and needs of the variants that take weight off old vertices."""

    _: dataclasses.KW_ONLY
    max_vertices: int | None = static(default=None)

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.max_vertices is not None:
            self._normalise(max_vertices=checks.count("max_vertices", self.max_vertices, least=3))

    def unmet_need(self, problem: Problem) -> str | None:
        if need := super().unmet_need(problem):
            return need
        if not isinstance(problem, PenalisedProblem):
            return "params that are not held as factors"
        is_set = isinstance(problem.penalty, BoundedPenalty) and problem.penalty.is_indicator
        return None if is_set else "a set with no penalty added to it"

    def initial_active_set(self, objective: Objective, params: Params) -> StoredVertices | None:
        return None if objective.polytope else StoredVertices.of_start(objective.point(params), self.max_vertices)
