"""What the solvers of this family share: all but the choice of a direction."""

import abc
import dataclasses
import numbers
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from jaxopt_online.core import checks, trees
from jaxopt_online.core.batch_solver import BatchSolver
from jaxopt_online.core.checksums import tree_checksum
from jaxopt_online.core.protocol import Iterate, Problem
from jaxopt_online.core.pytree import Params, static, stored
from jaxopt_online.frank_wolfe.completion_terrain import CompletionTerrain
from jaxopt_online.frank_wolfe.headings import Heading
from jaxopt_online.frank_wolfe.linear_terrain import LinearTerrain
from jaxopt_online.frank_wolfe.terrain import Norm, Survey, Terrain
from jaxopt_online.penalties.base import oracle_need
from jaxopt_online.problems import CompletionProblem, LinearProblem, PenalisedProblem
from jaxopt_online.sparse.loops import only_if, zeros_for
from jaxopt_online.step_rules import Adaptive, StepRule

_REFRESH = 128
"""The image is computed afresh after this many steps, so that rounding cannot pile up in it."""

Plan = tuple[Heading, Callable[[Heading, jax.Array], Any]]
"""A heading, and a function from it and the step size to the next active set."""


@stored
class FrankWolfeState(NamedTuple):
    params: Params
    image: Any
    """What is updated along with the params, such as the margins of a linear model."""
    active: Any
    smoothness: jax.Array
    """The adaptive rule's last `L`, or zero."""
    steps: jax.Array
    signature: jax.Array
    """Of the problem on which `image` and `active` were made, and `params` proved feasible. Zero for none."""


@stored
class StepInfo(NamedTuple):
    passes: jax.Array
    step_size: jax.Array
    smoothness: jax.Array
    trials: jax.Array


class _Prepared(NamedTuple):
    signature: jax.Array
    for_terrain: Any


class FrankWolfeSolver(BatchSolver[FrankWolfeState]):
    step_rule: StepRule = dataclasses.field(default_factory=Adaptive)
    _: dataclasses.KW_ONLY
    norm: Norm = static(default=2.0)

    default_max_steps = 10_000
    needs_prox = False
    patience = 100

    def __post_init__(self) -> None:
        if not isinstance(self.step_rule, StepRule):
            raise ValueError(f"step_rule must be like step_rules.Adaptive(), not {self.step_rule!r}")
        if not callable(self.norm):
            if checks.is_traced(self.norm) or not isinstance(self.norm, numbers.Real) or not self.norm >= 1:
                raise ValueError(f"norm must be a plain number from 1 to infinity, or a function, not {self.norm!r}")
            self._normalise(norm=float(self.norm))

    @abc.abstractmethod
    def plan(self, terrain: Terrain, params: Params, active: Any, survey: Survey) -> Plan: ...

    def first_active(self, terrain: Terrain, params: Params) -> Any:
        return None

    def unmet_need(self, problem: Problem) -> str | None:
        if not isinstance(problem, PenalisedProblem | CompletionProblem):
            return "an exact gradient and an oracle"
        if isinstance(problem, LinearProblem | CompletionProblem) and not problem.loss.is_smooth:
            return "a smooth loss"
        return oracle_need(problem.penalty)

    def init(self, problem: Problem, key: jax.Array | None = None, params: Params | None = None) -> FrankWolfeState:
        self.check(problem)
        terrain = terrain_of(problem)
        start = terrain.start(params)
        if params is not None:
            _check_feasible("params", terrain, start)
        return super().init(problem, key, start)

    def check_state(self, problem: Problem, state: Any) -> None:
        super().check_state(problem, state)
        if not checks.is_traced((problem, state)):
            with jax.ensure_compile_time_eval():
                if state.steps > 0 and state.signature != _signature(problem):
                    _check_feasible("the params of state", terrain_of(problem), state.params)

    def initial_state(self, problem: Problem, params: Params, seed: jax.Array) -> FrankWolfeState:
        terrain = terrain_of(problem)
        image, active = zeros_for(jax.eval_shape(terrain.image, params)), self.first_active(terrain, params)
        return FrankWolfeState(params, image, active, jnp.zeros((), trees.dtype(params)), jnp.int32(0), jnp.uint32(0))

    def prepare(self, problem: Problem) -> _Prepared:
        return _Prepared(_signature(problem), terrain_of(problem).prepare())

    def evaluate_state(self, problem: Problem, prepared: _Prepared, state: FrankWolfeState) -> Iterate:
        terrain, is_new = terrain_of(problem, prepared.for_terrain), state.signature != prepared.signature
        is_feasible = only_if(is_new, lambda: terrain.is_feasible(state.params), jnp.asarray(True))
        image = only_if(is_new | (state.steps % _REFRESH == 0), lambda: terrain.image(state.params), state.image)
        params, assessment, survey = terrain.evaluate_state(state.params, image)
        # No step leaves a point whose gradient is not finite, so the step that ends on one has diverged.
        is_sound = is_feasible & (jnp.isfinite(assessment.gap) | (state.steps == 0))
        objective, gap = (jnp.where(is_sound, each, jnp.inf) for each in assessment[:2])
        return Iterate(params, assessment._replace(objective=objective, gap=gap), (survey, is_feasible))

    def step_from(
        self, problem: Problem, prepared: _Prepared, state: FrankWolfeState, evaluation: tuple[Survey, jax.Array]
    ) -> tuple[FrankWolfeState, StepInfo]:
        terrain, (survey, is_feasible) = terrain_of(problem, prepared.for_terrain), evaluation
        is_new = state.signature != prepared.signature
        active = trees.select(is_new, self.first_active(terrain, state.params), state.active)
        heading, next_active = self.plan(terrain, state.params, active, survey)

        can_move = is_feasible & (heading.gap > 0) & (heading.limit > 0) & jnp.isfinite(heading.gap + survey.data_term)
        heading = heading._replace(gap=jnp.where(can_move, heading.gap, 0), limit=jnp.where(can_move, heading.limit, 1))
        line, arrive = terrain.walk(state.params, survey, heading, self.norm)
        step_size, smoothness, trials = self.step_rule.choose(line, state.steps, state.smoothness)
        step_size = jnp.where(can_move & ~terrain.is_swamped(state.params, heading, step_size), step_size, 0)

        params, image = trees.select(step_size > 0, arrive(step_size), (state.params, survey.image))
        signed = jnp.where(is_feasible, prepared.signature, 0)
        state = FrankWolfeState(params, image, next_active(heading, step_size), smoothness, state.steps + 1, signed)
        return state, StepInfo(terrain.passes(trials).astype(step_size.dtype), step_size, smoothness, trials)


def terrain_of(problem: Problem, prepared: Any = None) -> Terrain:
    if isinstance(problem, CompletionProblem):
        return CompletionTerrain(problem, prepared)
    return (LinearTerrain if isinstance(problem, LinearProblem) else Terrain)(problem, prepared)


@jax.jit
def _signature(problem: Problem) -> jax.Array:
    return tree_checksum(terrain_of(problem).basis())


def _check_feasible(name: str, terrain: Terrain, params: Params) -> None:
    is_feasible = terrain.is_feasible(params)
    if not checks.is_traced(is_feasible) and not is_feasible:
        raise ValueError(
            f"the start is infeasible: {name} must lie in the {type(terrain.penalty).__name__}, since Frank-Wolfe "
            "never projects. Pass a feasible point, or its shapes as jax.ShapeDtypeStruct, or no start"
        )
