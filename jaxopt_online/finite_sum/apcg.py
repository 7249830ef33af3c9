"""APCG: the accelerated proximal coordinate gradient method, on the dual (Lin, Lu and Xiao 2014)."""

import jax
import jax.numpy as jnp
from jax import lax

from jaxopt_online.core.protocol import Problem
from jaxopt_online.finite_sum.dual import DualSolver, DualState, Foothold, run_visits
from jaxopt_online.finite_sum.solver import smooth_loss_need
from jaxopt_online.finite_sum.subproblem import SLOT_AXES, Scales, Subproblem, pushed
from jaxopt_online.problems import LinearModel, LinearProblem
from jaxopt_online.sparse import Form
from jaxopt_online.sparse.loops import read, write

Pairs = tuple[LinearModel, jax.Array]
"""The forces and the slopes of `v` and of `u`, side by side."""


class APCG(DualSolver):
    """Dual coordinate steps with Nesterov's momentum, for a smooth loss. Rows are drawn uniformly.

    After `k` visits the paper's sequences are `x = v + ρ^k·u`, `y = v + ρ^(k+1)·u` and `z = v - ρ^k·u`, and a visit
    changes one entry of `u` and of `v`. Where the L2 strength is missing, as it is for an intercept, a proximal term
    stands in, whose center follows the model from step to step.

    Args:
        epochs: In a step. By default as for `SDCA`.
    """

    def unmet_need(self, problem: Problem) -> str | None:
        return super().unmet_need(problem) or smooth_loss_need(problem)

    def first_memory(self, params: LinearModel, slopes: jax.Array) -> jax.Array:
        """`u`."""
        return jnp.zeros_like(slopes)

    def climb(
        self, problem: LinearProblem, scales: Scales, state: DualState, foothold: Foothold
    ) -> tuple[LinearModel, jax.Array, jax.Array]:
        X, n, shares = problem.X, problem.n_rows, problem.row_weights(problem.X.dtype)
        subproblem = Subproblem.nearest(problem, scales)
        gamma = 1 / scales.curvature
        root_mu = jnp.minimum(jnp.sqrt(gamma / (gamma + subproblem.largest_stiffness(problem))), n / 2)
        log_rho = jnp.log1p(-root_mu / n) - jnp.log1p(root_mu / n)

        def visit(form: Form, pairs: Pairs, number: jax.Array, word: jax.Array) -> Pairs:
            forces, slopes = pairs
            row = lax.rem(word, jnp.uint32(n))
            share, (v, u) = read(shares, row), read(slopes, row)
            decay = jnp.exp((number + 1).astype(X.dtype) * log_rho)
            margin, squared_norm = subproblem.look(form, X, row, forces, lambda link, f: link(f[0] + decay * f[1]))
            # The paper moves `γ·s²/2` from the conjugate to the smooth part. This undoes that, for `dual_step`.
            y, z = v + decay * u, v - decay * u
            stiffness = jnp.maximum(root_mu * (share * squared_norm + gamma) - gamma, 0)
            move = problem.loss.dual_step(read(problem.y, row), z, margin - gamma * (y - z), stiffness) - z
            moves = jnp.where(share > 0, jnp.stack([(1 + root_mu) * move, (root_mu - 1) / decay * move]) / 2, 0)
            moves, pair = lax.optimization_barrier(jnp.stack([moves, jnp.stack([v, u]) + moves]))
            return pushed(form, X, row, -share * moves, forces), write(slopes, row, pair)

        def epoch(both: tuple[tuple[LinearModel, jax.Array], ...], words: jax.Array) -> tuple:
            """From `x` and `u` to the next. Starting `k` afresh keeps `ρ^k` above `e^-3`."""
            axes = (SLOT_AXES, 1)
            pairs = jax.tree.map(lambda x, u, axis: jnp.stack([x - u, u], axis), *both, axes)
            pairs = run_visits(words, visit, pairs)
            u = jax.tree.map(lambda pair, axis: jnp.exp(n * log_rho) * jnp.take(pair, 1, axis), pairs, axes)
            return jax.tree.map(lambda pair, u, axis: jnp.take(pair, 0, axis) + u, pairs, u, axes), u

        x = subproblem.force(state.params, foothold.gradient), foothold.slopes
        u = Foothold.of(problem, -state.memory).gradient, state.memory
        (force, slopes), (_, memory) = self.run_epochs(problem, state.seed, epoch, (x, u))
        return subproblem.model(force), slopes, memory
