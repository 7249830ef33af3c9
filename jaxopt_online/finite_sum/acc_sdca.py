"""Accelerated proximal SDCA (Shalev-Shwartz and Zhang 2014)."""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from jaxopt_online.core import trees
from jaxopt_online.core.pytree import stored
from jaxopt_online.finite_sum.dual import DualSolver, DualState, Foothold
from jaxopt_online.finite_sum.dual_sweep import NO_SHRINKING, Sweep
from jaxopt_online.finite_sum.subproblem import Scales, Subproblem, l2_strength
from jaxopt_online.problems import LinearModel, LinearProblem


@stored
class Momentum(NamedTuple):
    lead: LinearModel
    """Of the next center over the params."""
    steps: jax.Array
    """Since the momentum last started afresh."""


class AccSDCA(DualSolver):
    """SDCA on the problem plus `(κ/2)·‖w - center‖²`, with Nesterov's extrapolation of the center between steps.

    `κ` raises the L2 strength to the mean smoothness of the rows over `n`; above that, this is plain SDCA. The
    momentum grows up to the paper's, and starts afresh whenever it leads uphill, so the L2 strength may be zero.

    Args:
        epochs: For each center, which is one step. By default as for `SDCA`.
    """

    def first_memory(self, params: LinearModel, slopes: jax.Array) -> Momentum:
        return Momentum(trees.zeros_like(params), jnp.zeros((), slopes.dtype))

    def climb(
        self, problem: LinearProblem, scales: Scales, state: DualState, foothold: Foothold
    ) -> tuple[LinearModel, jax.Array, Momentum]:
        l2 = l2_strength(problem)
        strength = jnp.maximum(l2, scales.strength_for(1))
        subproblem = Subproblem.of(problem, scales, strength)
        center = trees.plus(state.params, 1, state.memory.lead)
        sweep = Sweep.of(problem, subproblem.force(center, foothold.gradient), foothold.slopes)
        sweep = self.run_epochs(
            problem, state.seed, lambda old, words: old.run(problem, subproblem, words, NO_SHRINKING), sweep
        )
        params = subproblem.model(sweep.force)

        move = trees.minus(params, state.params)
        is_uphill = trees.dot(subproblem.held(trees.minus(center, params)), move) > 0
        steps = jnp.where(is_uphill, 0, state.memory.steps + 1)
        eta = jnp.sqrt(jnp.min(l2 / (2 * strength - l2)))
        beta = jnp.minimum((1 - eta) / (1 + eta), steps / (steps + 3))
        return params, sweep.slopes, Momentum(jax.tree.map(lambda leaf: beta * leaf, move), steps)
