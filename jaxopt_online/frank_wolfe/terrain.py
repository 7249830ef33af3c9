"""A problem as the Frank-Wolfe solvers see it. This general form uses no structure."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from jaxopt_online.core import checks, trees
from jaxopt_online.core.protocol import Iterate
from jaxopt_online.core.pytree import Params
from jaxopt_online.frank_wolfe.axes import Axes
from jaxopt_online.frank_wolfe.headings import Heading, to_vertex
from jaxopt_online.penalties.operators import joined
from jaxopt_online.problems.frank_wolfe_gap import FrankWolfeGap, feasible_start, frank_wolfe_gap
from jaxopt_online.sparse.loops import only_if
from jaxopt_online.step_rules import Line

Norm = float | Callable[[Params], jax.Array]

_ROUNDINGS = 2


class Survey(NamedTuple):
    """What an evaluation found, for the step that follows."""

    image: Any
    data_term: jax.Array
    gradient: Any
    answer: FrankWolfeGap
    slopes: Any = None


class Walk(NamedTuple):
    line: Line
    arrive: Callable[[jax.Array], tuple[Params, Any]]
    """From a step size to the new params and their image."""


class Terrain:
    """An *image* is what is kept beside the params, because it is cheaper to update than to compute."""

    def __init__(self, problem: Any, prepared: Any = None) -> None:
        self.problem, self.penalty, self.prepared = problem, problem.penalty, prepared
        self.axes = Axes.of(problem.penalty)

    def prepare(self) -> Any:
        return None

    def basis(self) -> Any:
        """All that the image and the feasibility of a point depend on."""
        return self.penalty

    def start(self, params: Params | None) -> Params:
        return self.problem.initial_params(feasible_start(self.penalty, params))

    def is_feasible(self, params: Params) -> jax.Array:
        return jnp.isfinite(self.penalty.value(self.constrained(params)))

    def constrained(self, params: Params) -> Params:
        return self.problem.penalised(params)

    def image(self, params: Params) -> Any:
        return None

    def passes(self, trials: jax.Array) -> jax.Array:
        """Of a step."""
        return 1 + trials

    def evaluate_state(self, params: Params, image: Any) -> Iterate:
        here = self.problem.evaluate(params)
        answer = self.ask(params, here.gradient)
        objective = here.data_term + self.penalty.value_inside(params)
        certified = getattr(self.problem, "convex", False) and self.penalty.has_exact_oracle(params)
        assessment = answer.assessment(objective, certified, trees.count_nonzero(params))
        return Iterate(params, assessment, Survey(None, here.data_term, here.gradient, answer))

    def ask(self, point: Params, gradient: Params) -> FrankWolfeGap:
        if self.axes is None:
            return frank_wolfe_gap(self.penalty, point, gradient)
        return self.axes.answer(joined(gradient), trees.dot(gradient, point))

    def is_swamped(self, params: Params, heading: Heading, step_size: jax.Array) -> jax.Array:
        """Whether rounding would keep only a part of this step. Many such would carry the params out of the set."""
        eps = jnp.finfo(step_size.dtype).eps
        is_short = (step_size > 0) & (step_size < jnp.minimum(eps**0.5, heading.limit))

        def compare() -> jax.Array:
            move, point = (abs(joined(each)).max() for each in (heading.direction, self.constrained(params)))
            return step_size * move < _ROUNDINGS * eps * point

        return only_if(is_short, compare, jnp.asarray(False))

    def forward(self, params: Params, survey: Survey) -> Heading:
        return to_vertex(self.constrained(params), survey.answer)

    def walk(self, params: Params, survey: Survey, heading: Heading, norm: Norm) -> Walk:
        def data_term(step_size: jax.Array) -> jax.Array:
            return self.problem.data_term(heading.point(params, step_size))

        def bend(step_size: jax.Array) -> jax.Array:
            gradient = self.problem.evaluate(heading.point(params, step_size)).gradient
            return trees.dot(trees.minus(gradient, survey.gradient), heading.direction)

        line = self.line(params, survey, heading, norm, data_term, bend)
        return Walk(line, lambda step_size: (heading.point(params, step_size), None))

    def line(
        self,
        start: Params,
        survey: Survey,
        heading: Heading,
        norm: Norm,
        data_term: Callable[[jax.Array], jax.Array],
        bend: Callable[[jax.Array], jax.Array],
    ) -> Line:
        """From `f` along the heading, and `g`, which is left out if it is an indicator."""
        length = _length(heading.direction, norm) if heading.length is None else heading.length
        size = abs(survey.data_term) + survey.answer.size
        line = Line(
            heading.gap,
            length,
            heading.limit,
            size,
            change=lambda step_size: data_term(step_size) - survey.data_term,
            bend=bend,
            slope=lambda step_size: bend(step_size) - heading.gap,
            height=abs(survey.data_term),
            reach=lambda: abs(joined(start)).max() / abs(joined(heading.direction)).max(),
        )
        if self.penalty.is_indicator:
            return line
        at_start, first_slope = self.penalty.value_inside(start), trees.dot(survey.gradient, heading.direction)

        def change(step_size: jax.Array) -> jax.Array:
            return line.change(step_size) + (self.penalty.value_inside(heading.point(start, step_size)) - at_start)

        def slope(step_size: jax.Array) -> jax.Array:
            # At the far end, only the slope from inside counts, and `g` may have a kink there.
            inside = jnp.minimum(step_size, heading.limit * (1 - 4 * jnp.finfo(size.dtype).eps))
            subgradient = self.penalty.subgradient(heading.point(start, inside))
            return first_slope + bend(step_size) + trees.dot(subgradient, heading.direction)

        return line._replace(change=change, slope=slope, height=line.height + abs(at_start))


def _length(direction: Params, norm: Norm) -> jax.Array:
    if callable(norm):
        with checks.tracing("norm"):
            length = jnp.asarray(norm(direction), trees.dtype(direction))
        if length.ndim:
            raise ValueError(f"norm must return one number, not an array of shape {length.shape}")
        return length
    if norm == 2:
        return trees.norm(direction)
    sizes = abs(joined(direction))
    return sizes.max() if norm == math.inf else sizes.max() * jnp.linalg.norm(sizes / sizes.max(), ord=norm)
