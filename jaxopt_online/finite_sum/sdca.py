"""SDCA: stochastic dual coordinate ascent (Shalev-Shwartz and Zhang 2013)."""

import dataclasses

import jax
import jax.numpy as jnp

from jaxopt_online.core import checks, trees
from jaxopt_online.core.protocol import Problem
from jaxopt_online.core.pytree import static
from jaxopt_online.finite_sum.dual import DualSolver, DualState, Foothold
from jaxopt_online.finite_sum.dual_restarts import Cycle, Point
from jaxopt_online.finite_sum.dual_sweep import NO_SHRINKING, Sweep
from jaxopt_online.finite_sum.subproblem import Scales, Subproblem, is_separable, l2_strength
from jaxopt_online.problems import LinearModel, LinearProblem

_SMOOTH_BAR = 0.2
"""A row is set aside below this share of the mean gap. With a kinked loss, it must have no gap at all."""

_TRUST_IN_L2 = 100
"""An L2 strength is left alone until the condition is this many times the aim: wide data beats the bound by far."""

_LIGHTNESS = 20
"""A heavy feature gets a `κ` this many times below the curvature that the other features leave along it."""


class SDCA(DualSolver):
    """Maximises the dual in one row's variable at a time. It takes every loss and penalty of a `LinearProblem`.

    It is at its best with an L2 strength and many features. Where that strength is missing, as it is for an
    intercept, a proximal term stands in, whose center follows the model from epoch to epoch. A penalty other than an
    elastic net or a box has its prox applied between epochs, as in ADMM.

    Args:
        epochs: In a step. By default 5, or 10 for a kinked loss; more for a few hundred rows or fewer.
        shrinking: Spend the visits on the rows that hold most of the gap. Every step starts from all rows.
        adaptive: Also give a proximal term to features that are large or frequent for their L2 strength, tune its
            size, and restart to the average when the iterates circle. With neither this nor `shrinking`, the
            iterates are the paper's.
    """

    _: dataclasses.KW_ONLY
    shrinking: bool = static(default=True)
    adaptive: bool = static(default=True)

    def __post_init__(self) -> None:
        super().__post_init__()
        self._normalise(**{name: checks.switch(name, getattr(self, name)) for name in ("shrinking", "adaptive")})

    def unmet_need(self, problem: Problem) -> str | None:
        return None if isinstance(problem, LinearProblem) else super().unmet_need(problem)

    def first_memory(self, params: LinearModel, slopes: jax.Array) -> Cycle | None:
        return Cycle.of(Point(params, slopes)) if self.adaptive else None

    def climb(
        self, problem: LinearProblem, scales: Scales, state: DualState, foothold: Foothold
    ) -> tuple[LinearModel, jax.Array, Cycle | None]:
        cycle = state.memory
        if cycle is None:
            return *self._run(problem, Subproblem.nearest(problem, scales), state.params, foothold, state.seed), None
        subproblem = Subproblem.of(problem, scales, _strength(problem, scales, cycle.condition))
        center = cycle.center(state.params)
        point = self._run(problem, subproblem, center, foothold, state.seed)
        cycle, slopes = cycle.after(problem, subproblem, center, point)
        return point.params, slopes, cycle

    def _run(
        self, problem: LinearProblem, subproblem: Subproblem, center: LinearModel, foothold: Foothold, seed: jax.Array
    ) -> Point:
        bar = NO_SHRINKING if not self.shrinking else _SMOOTH_BAR if problem.loss.is_smooth else 0.0

        def epoch(carry: tuple[LinearModel, Sweep], words: jax.Array) -> tuple[LinearModel, Sweep]:
            center, sweep = carry
            sweep = sweep.run(problem, subproblem, words, bar)
            params = subproblem.model(sweep.force)
            force = trees.plus(sweep.force, 1, subproblem.held(trees.minus(params, center)))
            return params, sweep._replace(force=force)

        def split_epoch(carry: tuple[LinearModel, Sweep, jax.Array], words: jax.Array) -> tuple:
            """The sweep sees the penalty only through its last prox, which has answered the gradient up to then."""
            center, sweep, gradient = carry
            held = subproblem.held(center).weights
            params, sweep = epoch((center, sweep._replace(force=sweep.force._replace(weights=held))), words)
            gradient += subproblem.held(trees.minus(center, params)).weights
            step = subproblem.link.softness
            return (
                params._replace(weights=problem.penalty.prox(params.weights - step * gradient, step)),
                sweep,
                gradient,
            )

        sweep = Sweep.of(problem, subproblem.force(center, foothold.gradient), foothold.slopes)
        if is_separable(problem.penalty):
            params, sweep = self.run_epochs(problem, seed, epoch, (center, sweep))
        else:
            params, sweep, _ = self.run_epochs(problem, seed, split_epoch, (center, sweep, foothold.gradient.weights))
        return Point(params, sweep.slopes)


def _strength(problem: LinearProblem, scales: Scales, condition: jax.Array) -> jax.Array:
    """`l2 + κ` for each feature; one number for all where a prox must see them together."""
    if not is_separable(problem.penalty):
        return scales.strength_for(condition)
    l2 = l2_strength(problem)
    allowed = condition * jnp.where(l2 > 0, _TRUST_IN_L2, 1)
    strength = scales.strength_for(allowed, by_feature=True)
    if problem.loss.is_smooth:  # A feature that occurs once ties no rows together, so its size need not count.
        strength = jnp.where(scales.counts <= 1, jnp.minimum(strength, scales.strength_for(allowed)), strength)
    strength = jnp.maximum(l2, strength)

    # Cap what one feature adds to the stiffness. The cap depends on the stiffness, so it takes a few rounds.
    parts = scales.squares / (strength * scales.n_rows)
    even_part = condition / (scales.curvature * (jnp.sum(parts > 0, dtype=parts.dtype) + 1))
    cap = jnp.full_like(even_part, jnp.inf)
    for _ in range(3):
        stiffness = jnp.minimum(parts, cap).sum(axis=0).max()
        cap = jnp.maximum(even_part, _LIGHTNESS * (stiffness + 1 / scales.curvature) / scales.n_rows)
    return jnp.maximum(strength, scales.squares / (cap * scales.n_rows))
