"""What the solvers of this family share: one step is a review of the state, and then an advance."""

import abc
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from jaxopt_online.core import checks, trees
from jaxopt_online.core.protocol import Assessment, Problem, Review, Solver, State
from jaxopt_online.core.pytree import Params
from jaxopt_online.core.shuffling import seed_from
from jaxopt_online.problems import LinearProblem, PenalisedProblem


class Work(NamedTuple):
    """Of one step."""

    passes: jax.Array
    """Rows visited, over the number of rows. A full gradient is one pass."""


class FiniteSumSolver(Solver[State]):
    """A method for data that stays in memory.

    Its state has a field `params`. For a linear model, whatever the state keeps for each feature is the `weights`
    of a `LinearModel`, by which `solve` can leave out the columns that never occur.
    """

    default_max_steps = 1000
    patience = 20

    @abc.abstractmethod
    def start(self, problem: Any, params: Params, seed: jax.Array) -> State:
        """The first state, from feasible `params`."""

    @abc.abstractmethod
    def review(self, problem: Any, prepared: Any, state: State) -> Review: ...

    @abc.abstractmethod
    def advance(self, problem: Any, prepared: Any, state: State, findings: Any) -> tuple[State, Any]: ...

    def init(self, problem: Problem, key: jax.Array | None = None, params: Params | None = None) -> State:
        self.check(problem)
        checks.random_key(key)
        problem.check_complete()
        return _init(self, problem, key, problem.initial_params(params))

    def step(self, problem: Problem, state: State) -> tuple[State, Any]:
        self.check_state(problem, state)
        return _step(self, problem, state)

    def params(self, problem: Problem, state: State) -> Params:
        self.check_state(problem, state)
        return _params(self, problem, state)

    def assess(self, problem: Problem, state: State) -> Assessment:
        self.check_state(problem, state)
        return _assess(self, problem, state)

    def check_state(self, problem: Problem, state: Any) -> None:
        self.check(problem)
        if hasattr(state, "params"):
            if isinstance(problem, LinearProblem):
                problem.check_weights_shape("state", jnp.shape(jax.tree.leaves(state.params)[0]))
            if _layout(state) == _layout(_init.eval_shape(self, problem, None, state.params)):
                return
        raise ValueError(f"state must come from {type(self).__name__}, on a problem of the same shape and type")


def smooth_loss_need(problem: Problem) -> str | None:
    """The `unmet_need` of a method that follows gradients."""
    is_kinked = isinstance(problem, LinearProblem) and not problem.loss.is_smooth
    return "a smooth loss" if is_kinked else None


def rounding(objective: jax.Array) -> jax.Array:
    """Two objectives this close cannot be put in order."""
    return 8 * jnp.finfo(objective.dtype).eps * abs(objective)


def _layout(state: Any) -> Any:
    leaves, structure = jax.tree.flatten(state)
    return structure, [(jnp.shape(leaf), jnp.result_type(leaf)) for leaf in leaves]


@jax.jit
def _init(solver: FiniteSumSolver[State], problem: PenalisedProblem, key: jax.Array | None, params: Params) -> State:
    feasible = problem.prox(params, jnp.zeros((), trees.dtype(params))) if problem.penalty.constrains else params
    return solver.start(problem, feasible, seed_from(key))


@jax.jit
def _step(solver: FiniteSumSolver[State], problem: Problem, state: State) -> tuple[State, Any]:
    prepared = solver.prepare(problem)
    return solver.advance(problem, prepared, state, solver.review(problem, prepared, state).findings)


@jax.jit
def _params(solver: FiniteSumSolver[State], problem: Problem, state: State) -> Params:
    return solver.review(problem, solver.prepare(problem), state).params


@jax.jit
def _assess(solver: FiniteSumSolver[State], problem: Problem, state: State) -> Assessment:
    return solver.review(problem, solver.prepare(problem), state).assessment
