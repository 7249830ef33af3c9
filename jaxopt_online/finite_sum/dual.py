"""What the methods share that keep a dual variable for each row of a linear model."""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from jaxopt_online.core import checks, trees
from jaxopt_online.core.protocol import Problem, Review
from jaxopt_online.core.pytree import static
from jaxopt_online.finite_sum.solver import FiniteSumSolver
from jaxopt_online.finite_sum.subproblem import Scales, net_and_box
from jaxopt_online.problems import LinearModel, LinearProblem
from jaxopt_online.problems.duality import assess_linear, dual_point

_GOOD_START = 0.1
"""The slopes at the user's start are kept if they prove a gap below this share of the objective."""


class DualState(NamedTuple):
    params: LinearModel
    slopes: jax.Array
    """The dual iterate, `-α`. At the optimum, it is the derivative of each row's loss."""
    seed: jax.Array
    memory: Any
    """Whatever else the method carries from step to step."""


class Foothold(NamedTuple):
    """The dual point from which a step starts."""

    slopes: jax.Array
    gradient: LinearModel
    """Computed anew for every step, so that rounding cannot pile up."""


class DualSolver(FiniteSumSolver[DualState]):
    """One step visits `epochs·n` rows. The certificate comes from the dual iterate."""

    _: dataclasses.KW_ONLY
    epochs: int = static(default=5)

    def __post_init__(self) -> None:
        self._normalise(epochs=checks.count("epochs", self.epochs))

    def unmet_need(self, problem: Problem) -> str | None:
        return None if isinstance(problem, LinearProblem) else "a LinearProblem"

    def first_memory(self, params: LinearModel, slopes: jax.Array) -> Any:
        return None

    def start(self, problem: LinearProblem, params: LinearModel, seed: jax.Array) -> DualState:
        slopes = jnp.zeros((problem.n_rows, *params.intercept.shape), problem.X.dtype)
        return DualState(params, slopes, seed, self.first_memory(params, slopes))

    def prepare(self, problem: Any) -> Scales:
        return Scales.of(problem)

    def review(self, problem: LinearProblem, prepared: Scales, state: DualState) -> Review:
        margins = problem.margins(state.params)
        is_first = state.seed[1] == 0
        # The state may come from other labels or another loss, and a slope out of range would prove too much.
        slopes = jnp.where(
            is_first, problem.slopes(margins), jax.vmap(problem.loss.attainable)(problem.y, state.slopes)
        )
        gradient = gradient_of(problem, slopes)
        data_term = problem.mean(jax.vmap(problem.loss.value)(problem.y, margins))
        assessment = assess_linear(problem, state.params, data_term, dual_point(problem, slopes, gradient.weights))

        foothold = Foothold(slopes, gradient)
        is_cold = is_first & ~(assessment.gap < _GOOD_START * assessment.objective)
        return Review(state.params, assessment, trees.select(is_cold, trees.zeros_like(foothold), foothold))


def gradient_of(problem: LinearProblem, slopes: jax.Array) -> LinearModel:
    return LinearModel(problem.X.rmatvec(problem.weighted(slopes)), problem.mean(slopes))


def separable_need(problem: LinearProblem) -> str | None:
    return None if net_and_box(problem.penalty) else "an elastic net or one of its special cases, perhaps in a Box"
