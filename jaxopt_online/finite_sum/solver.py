"""What the solvers of this family share."""

import jax.numpy as jnp

from jaxopt_online.core import trees
from jaxopt_online.core.batch_solver import BatchSolver
from jaxopt_online.core.protocol import Problem, State
from jaxopt_online.core.pytree import Params
from jaxopt_online.problems import LinearProblem, PenalisedProblem


class FiniteSumSolver(BatchSolver[State]):
    """For a linear model, whatever the state keeps for each feature is the `weights` of a `LinearModel`.

    By that, `solve` can leave out the columns that never occur.
    """

    patience = 20

    def starting_point(self, problem: PenalisedProblem, params: Params) -> Params:
        return problem.prox(params, jnp.zeros((), trees.dtype(params))) if problem.penalty.constrains else params


def smooth_loss_need(problem: Problem) -> str | None:
    """The `unmet_need` of a method that follows gradients."""
    is_kinked = isinstance(problem, LinearProblem) and not problem.loss.is_smooth
    return "a smooth loss" if is_kinked else None
