"""SDCA: stochastic dual coordinate ascent (Shalev-Shwartz and Zhang 2013)."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax

from jaxopt_online.core.pytree import static
from jaxopt_online.core.shuffling import next_seed
from jaxopt_online.finite_sum.dual import DualSolver, DualState, Foothold
from jaxopt_online.finite_sum.dual_sweep import Deck, sweep
from jaxopt_online.finite_sum.solver import Work
from jaxopt_online.finite_sum.subproblem import Scales, Subproblem, net_and_box
from jaxopt_online.problems import LinearProblem


class SDCA(DualSolver):
    """Maximises the dual in one row's variable at a time."""

    _: dataclasses.KW_ONLY
    shrinking: bool = static(default=True)
    condition: Any = 1000.0

    def advance(
        self, problem: LinearProblem, prepared: Scales, state: DualState, findings: Foothold
    ) -> tuple[DualState, Work]:
        least = prepared.strength_for(self.condition, by_feature=net_and_box(problem.penalty) is not None)
        subproblem = Subproblem.of(problem, prepared, least)

        def epoch(_: jax.Array, carry: Any) -> Any:
            *moving, seed = carry
            return *sweep(problem, subproblem, *moving, seed, shrinking=self.shrinking), next_seed(seed)

        params, foothold, _, seed = lax.fori_loop(
            0, self.epochs, epoch, (state.params, findings, Deck.of(problem), state.seed)
        )
        return DualState(params, foothold.slopes, seed, None), Work(jnp.asarray(self.epochs + 1, problem.X.dtype))
