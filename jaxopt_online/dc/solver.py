"""What the solvers that draw gradients share: their state, and the choice of the iterate to return."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from jaxopt_online.core import trees
from jaxopt_online.core.batch_solver import BatchSolver
from jaxopt_online.core.protocol import Iterate, Problem
from jaxopt_online.core.pytree import Params, stored
from jaxopt_online.problems import DCProblem

OUTPUTS = ("last", "random", "random-start")


@stored
class SamplingState(NamedTuple):
    params: Params
    """The last iterate."""
    chosen: Params
    """The random one, or None."""
    iterations: jax.Array
    """How many it was chosen from."""
    g_state: Any
    h_state: Any
    inner: Any
    seed: jax.Array


class SamplingSolver(BatchSolver[SamplingState]):
    """`passes` counts the estimates of gradients that move the iterate."""

    def unmet_need(self, problem: Problem) -> str | None:
        return None if isinstance(problem, DCProblem) else "a DCProblem"

    def starting_point(self, problem: DCProblem, params: Params) -> Params:
        return problem.penalty.project(params)

    def evaluate_state(self, problem: DCProblem, prepared: None, state: SamplingState) -> Iterate:
        if state.chosen is None:
            return Iterate(state.params, problem.assess_from(state.params, state.g_state, state.h_state))
        # An early iterate must not hide that the run has since blown up.
        params = trees.plus(state.chosen, 0, state.params)
        return Iterate(params, problem.assess_from(params, state.g_state, state.h_state))


def with_candidate(state: SamplingState, candidate: Params, word: jax.Array) -> SamplingState:
    """The `k`th candidate replaces the choice with probability `1/k`, which leaves all equally likely."""
    iterations = state.iterations + 1
    is_taken = word % iterations.astype(jnp.uint32) == 0
    return state._replace(chosen=trees.select(is_taken, candidate, state.chosen), iterations=iterations)
