"""Solvers for data that stays in memory: one step is a review of the state, and then an advance."""

import abc
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from jaxopt_online.core import checks
from jaxopt_online.core.meshes import entering, leaving
from jaxopt_online.core.protocol import Assessment, Problem, Review, Solver, State
from jaxopt_online.core.pytree import Params
from jaxopt_online.core.shuffling import seed_from
from jaxopt_online.core.staging import Staged


class Work(NamedTuple):
    """Of one step."""

    passes: jax.Array
    """Rows visited, over the number of rows. A full gradient is one pass."""


class BatchSolver(Solver[State]):
    """A subclass gives `start`, `review` and `advance`. They see the problem's working form.

    Its state has a field `params`.
    """

    default_max_steps = 1000

    @abc.abstractmethod
    def start(self, problem: Any, params: Params, seed: jax.Array) -> State:
        """The first state, from what `admitted` made of the start."""

    @abc.abstractmethod
    def review(self, problem: Any, prepared: Any, state: State) -> Review: ...

    @abc.abstractmethod
    def advance(self, problem: Any, prepared: Any, state: State, findings: Any) -> tuple[State, Any]: ...

    def admitted(self, problem: Any, params: Params) -> Params:
        """The point at which to begin, if the user asks for `params`."""
        return params

    def init(self, problem: Problem, key: jax.Array | None = None, params: Params | None = None) -> State:
        with entering(problem, (self, problem, key, params)) as (solver, problem, key, params):
            solver.check(problem)
            checks.random_key(key)
            problem.check_complete()
            working = problem.working_form()
            return _init(solver, working, key, working.initial_params(problem.to_working(params)))

    def step(self, problem: Problem, state: State) -> tuple[State, Any]:
        with entering(problem, (self, problem)) as (solver, problem):
            solver.check_state(problem, state)
            state, info = _step(solver, problem.working_form(), state)
        return state, leaving(problem, info)

    def params(self, problem: Problem, state: State) -> Params:
        with entering(problem, (self, problem)) as (solver, problem):
            solver.check_state(problem, state)
            params = problem.from_working(_params(solver, problem.working_form(), state))
        return leaving(problem, params)

    def assess(self, problem: Problem, state: State) -> Assessment:
        with entering(problem, (self, problem)) as (solver, problem):
            solver.check_state(problem, state)
            assessment: Assessment = _assess(solver, problem.working_form(), state)
        return leaving(problem, assessment)

    def check_state(self, problem: Problem, state: Any) -> None:
        self.check(problem)
        if hasattr(state, "params"):
            working = problem.working_form()
            working.check_shapes("state", state.params)
            if _layout(state) == _layout(_init.eval_shape(self, working, None, state.params)):
                return
        raise ValueError(f"state must come from {type(self).__name__}, on a problem of the same shape and type")


def rounding(objective: jax.Array) -> jax.Array:
    """Two objectives this close cannot be put in order."""
    return 8 * jnp.finfo(objective.dtype).eps * abs(objective)


def _layout(state: Any) -> Any:
    leaves, structure = jax.tree.flatten(state)
    return structure, [(jnp.shape(leaf), jnp.result_type(leaf)) for leaf in leaves]


@Staged
def _init(solver: BatchSolver[State], problem: Problem, key: jax.Array | None, params: Params) -> State:
    return problem.place(solver.start(problem, solver.admitted(problem, params), seed_from(key)))


@jax.jit
def _step(solver: BatchSolver[State], problem: Problem, state: State) -> tuple[State, Any]:
    prepared = solver.prepare(problem)
    state, info = solver.advance(problem, prepared, state, solver.review(problem, prepared, state).findings)
    return problem.place(state), info


@jax.jit
def _params(solver: BatchSolver[State], problem: Problem, state: State) -> Params:
    return solver.review(problem, solver.prepare(problem), state).params


@jax.jit
def _assess(solver: BatchSolver[State], problem: Problem, state: State) -> Assessment:
    return solver.review(problem, solver.prepare(problem), state).assessment
