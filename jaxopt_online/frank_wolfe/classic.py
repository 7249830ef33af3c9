"""The method of Frank and Wolfe (1956), for `φ = f + g` as in Ito, Lu and He.

`solve` stops on the gap `δ`, so `evaluate_state` takes an iteration that far, and `step_from` finishes it.
"""

from typing import Any

import jax.numpy as jnp

from jaxopt_online.core import trees
from jaxopt_online.core.protocol import Iterate, Problem
from jaxopt_online.core.pytree import Params
from jaxopt_online.frank_wolfe.machinery.directions import Direction, SparseDirection, SparseVertex
from jaxopt_online.frank_wolfe.machinery.objective import Objective, OracleEvaluation
from jaxopt_online.frank_wolfe.machinery.solver import (
    FrankWolfeSolver,
    FrankWolfeState,
    Precomputed,
    StepInfo,
    objective_of,
)
from jaxopt_online.problems.frank_wolfe_gap import frank_wolfe_gap


class FrankWolfe(FrankWolfeSolver):
    """`x ← x + τ·(v - x)`, where `v` minimises `⟨∇f(x), v⟩ + g(v)`. `f` need not be convex.

    Choose it for a set whose oracle is far cheaper than its projection, such as a nuclear ball.

    Args:
        step_rule: One of `step_rules`. The default, `Adaptive()`, needs no constant of the problem.
        norm: In which the rule measures `v - x`: the `p` of an ℓp norm, or a function of a tree like the params.

    References:
        Frank and Wolfe, "An algorithm for quadratic programming", 1956.

        Ito, Lu and He, "Adaptive step sizes for the Frank-Wolfe method" (in Japanese).

    >>> problem = jo.CompositeProblem(lambda x: jnp.sum((x - jnp.array([6.0, 8.0])) ** 2), jo.sets.L2Ball(1))
    >>> print(jo.solve(problem, jo.FrankWolfe(), params=jnp.zeros(2)).params.round(3))
    [0.6 0.8]
    """

    def evaluate_state(self, problem: Problem, prepared: Precomputed, state: FrankWolfeState) -> Iterate:
        objective = objective_of(problem, prepared)
        cache, is_feasible = self.valid_cache(objective, prepared, state)
        x = objective.point(state.params, cache)

        f, gradient = objective.value_and_gradient(x, cache)
        answer = objective.oracle(x, gradient)  # v = argmin ⟨∇f(x), v⟩ + g(v)
        delta = frank_wolfe_gap(objective.penalty, x, answer)  # δ = ⟨∇f(x), x - v⟩ + g(x) - g(v)
        return self.iterate(objective, state, OracleEvaluation(f, answer.vertex, delta, is_feasible))

    def step_from(
        self, problem: Problem, prepared: Precomputed, state: FrankWolfeState, evaluation: OracleEvaluation
    ) -> tuple[FrankWolfeState, StepInfo]:
        objective, cache = objective_of(problem, prepared), evaluation.f.cache
        x, stored = objective.point(state.params, cache), self.valid_active_set(objective, prepared, state)

        direction, stored = self.direction(objective, x, evaluation, stored)
        direction, can_move = direction.guarded(evaluation.is_feasible, evaluation.f.value)
        line, model_at = objective.along(state.params, evaluation, direction, self.norm)
        tau, smoothness, trials = self.step_rule.choose(line, state.steps, state.smoothness)
        tau = jnp.where(can_move & ~objective.is_lost_in_rounding(x, direction, tau), tau, 0)
        x = direction.point_at(x, tau)  # x + τ·(v - x)

        params, cache = trees.select(tau > 0, model_at(x, tau), (state.params, cache))
        stored = None if stored is None else stored.after_step(direction, tau)
        checksum = jnp.where(evaluation.is_feasible, prepared.checksum, 0)
        passes = 1 + trials if cache is None else jnp.ones_like(trials)  # Trials on a cache read no data.
        state = FrankWolfeState(params, cache, stored, smoothness, state.steps + 1, checksum)
        return state, StepInfo(passes.astype(tau.dtype), tau, smoothness, trials)

    def direction(
        self, objective: Objective, x: Params, evaluation: OracleEvaluation, stored: Any
    ) -> tuple[Direction, Any]:
        """`v - x`, which is all that the variants change. They also enter `v` among their `stored` vertices."""
        v, delta = objective.as_point(evaluation.vertex, x), evaluation.delta.value
        one = jnp.ones_like(delta)
        sparse = SparseDirection(-one, (evaluation.vertex,)) if isinstance(evaluation.vertex, SparseVertex) else None
        return Direction(trees.minus(v, x), max_step=one, end=v, gap=delta, sparse=sparse), stored
