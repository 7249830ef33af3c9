"""SDCA's adaptive proximal terms: their sizes, and restarts to the average (after Applegate et al. 2021).

Where the subproblems are solved only roughly, the centres and the slopes circle the optimum, above all for a kinked
loss. The average over a circle is near its middle.
"""

from typing import NamedTuple, Self

import jax
import jax.numpy as jnp

from jaxopt_online.core import trees
from jaxopt_online.core.pytree import stored
from jaxopt_online.finite_sum.dual.subproblem import DataStatistics, Subproblem, is_separable, l2_strength
from jaxopt_online.problems import LinearModel, LinearProblem

_CIRCLING = 0.5
"""The centres are circling if their mean velocity over a cycle is below this fraction of the last step's."""

_SLOWDOWN = 0.2
"""A cycle is out of date once the last step is below this fraction of the mean velocity."""

_GROWTH = 2
"""A cycle is at most this many times as long as the last."""

_FIRST_CONDITION = 3.0
_CONDITIONS = (3e-3, 3e4)
_LARGEST_CHANGE = 4
_ROUNDINGS = 10

_BALANCE = 0.03
"""The aim for the primal squared distance of a cycle over the dual one, which many visits add to."""

_L2_TOLERANCE = 100
"""An L2 strength is left alone until the condition is this many times the aim: wide data beats the bound by far."""

_HEAVY_FEATURE_RATIO = 20
"""A heavy feature gets a `κ` this many times below the curvature that the other features leave along it."""


@stored
class PrimalDualPoint(NamedTuple):
    params: LinearModel
    slopes: jax.Array


@stored
class RestartCycle(NamedTuple):
    """The steps since the last restart."""

    first: PrimalDualPoint
    mean: PrimalDualPoint
    length: jax.Array
    last_length: jax.Array
    """Of the cycle before; zero if there was none."""
    condition: jax.Array
    """The target for the subproblems' condition number. A higher one lengthens primal steps and shortens dual ones."""

    @classmethod
    def of(cls, point: PrimalDualPoint) -> Self:
        zero = jnp.zeros((), point.slopes.dtype)
        return cls(point, point, zero, zero, zero + _FIRST_CONDITION)

    def centre(self, params: LinearModel) -> LinearModel:
        """Where to go on from. An average has few exact zeros, so it is never the state's own `params`."""
        return trees.select((self.length == 0) & (self.last_length > 0), self.first.params, params)

    def after(
        self, problem: LinearProblem, subproblem: Subproblem, centre: LinearModel, point: PrimalDualPoint
    ) -> tuple["RestartCycle", jax.Array]:
        """The cycle after a step from `centre` to `point`, and the slopes to go on from."""

        def squared_distance(params: LinearModel) -> jax.Array:
            move = trees.minus(point.params, params)
            return trees.dot(move, subproblem.times_kappa(move))

        length = self.length + 1
        mean = trees.towards(self.mean, 1 / length, point)
        primal = squared_distance(self.first.params)
        speed, velocity = jnp.sqrt(squared_distance(centre)), jnp.sqrt(primal) / length
        is_circling = velocity < _CIRCLING * speed
        is_over = is_circling | (speed < _SLOWDOWN * velocity) | (length >= _GROWTH * self.last_length)

        # The ratio of the distances goes as the inverse square of the condition. Correct half of its logarithm.
        # Rounding moves the weights more at a higher condition, which must not pass for a reason to raise it further.
        noise = problem.n_rows * jnp.square(_ROUNDINGS * jnp.finfo(primal.dtype).eps * point.slopes)
        dual = problem.mean(_BALANCE * jnp.square(point.slopes - self.first.slopes) + noise).sum()
        aim = subproblem.dual_curvature * dual
        change = jnp.clip((primal / aim) ** 0.25, 1 / _LARGEST_CHANGE, _LARGEST_CHANGE)
        condition = jnp.clip(self.condition * jnp.where(is_over & (primal + aim > 0), change, 1), *_CONDITIONS)

        restart_point = trees.select(is_circling, mean, point)
        first = trees.select(is_over, restart_point, self.first)
        lengths = jnp.where(is_over, 0, length), jnp.where(is_over, length, self.last_length)
        return RestartCycle(first, mean, *lengths, condition), restart_point.slopes


def adapted_strength(problem: LinearProblem, stats: DataStatistics, condition: jax.Array) -> jax.Array:
    """`l2 + κ` for each feature; one number for all where a prox must see them together."""
    if not is_separable(problem.penalty):
        return stats.strength_for(condition)
    l2 = l2_strength(problem)
    allowed = condition * jnp.where(l2 > 0, _L2_TOLERANCE, 1)
    strength = stats.strength_for(allowed, by_feature=True)
    if problem.loss.is_smooth:  # A feature that occurs once ties no rows together, so its size need not count.
        strength = jnp.where(stats.counts <= 1, jnp.minimum(strength, stats.strength_for(allowed)), strength)
    strength = jnp.maximum(l2, strength)

    # Cap what one feature adds to the dual curvature. The cap depends on that, so it takes a few rounds.
    parts = stats.squares / (strength * stats.n_rows)
    even_part = condition / (stats.loss_curvature * (jnp.sum(parts > 0, dtype=parts.dtype) + 1))
    cap = jnp.full_like(even_part, jnp.inf)
    for _ in range(3):
        dual_curvature = jnp.minimum(parts, cap).sum(axis=0).max()
        cap = jnp.maximum(even_part, _HEAVY_FEATURE_RATIO * (dual_curvature + 1 / stats.loss_curvature) / stats.n_rows)
    return jnp.maximum(strength, stats.squares / (cap * stats.n_rows))
