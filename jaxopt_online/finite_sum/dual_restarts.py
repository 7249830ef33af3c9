"""Restarts to the average, and the balance between primal and dual steps (after Applegate et al. 2021).

Where the subproblems are solved only roughly, the centers and the slopes circle the optimum, above all for a kinked
loss. The average over a circle is near its middle.
"""

from typing import NamedTuple, Self

import jax
import jax.numpy as jnp

from jaxopt_online.core import trees
from jaxopt_online.core.pytree import stored
from jaxopt_online.finite_sum.subproblem import Subproblem
from jaxopt_online.problems import LinearModel, LinearProblem

_CIRCLING = 0.5
"""The centers are circling if their mean velocity over a cycle is below this share of the last step's."""

_SETTLING = 0.2
"""A cycle is out of date once the last step is below this share of the mean velocity."""

_GROWTH = 2
"""A cycle is at most this many times as long as the last."""

_FIRST_CONDITION = 3.0
_CONDITIONS = (3e-3, 3e4)
_LARGEST_CHANGE = 4
_ROUNDINGS = 10

_BALANCE = 0.03
"""The aim for the primal squared distance of a cycle over the dual one, which many visits add to."""


@stored
class Point(NamedTuple):
    params: LinearModel
    slopes: jax.Array


@stored
class Cycle(NamedTuple):
    """The steps since the last restart."""

    first: Point
    mean: Point
    length: jax.Array
    last_length: jax.Array
    """Of the cycle before; zero if there was none."""
    condition: jax.Array
    """What the subproblems are to have. A higher one makes for longer primal steps and shorter dual ones."""

    @classmethod
    def of(cls, point: Point) -> Self:
        zero = jnp.zeros((), point.slopes.dtype)
        return cls(point, point, zero, zero, zero + _FIRST_CONDITION)

    def center(self, params: LinearModel) -> LinearModel:
        """Where to go on from. An average has few exact zeros, so it is never the state's own `params`."""
        return trees.select((self.length == 0) & (self.last_length > 0), self.first.params, params)

    def after(
        self, problem: LinearProblem, subproblem: Subproblem, center: LinearModel, point: Point
    ) -> tuple["Cycle", jax.Array]:
        """The cycle after a step from `center` to `point`, and the slopes to go on from."""

        def squared_distance(params: LinearModel) -> jax.Array:
            way = trees.minus(point.params, params)
            return trees.dot(way, subproblem.held(way))

        length = self.length + 1
        mean = trees.towards(self.mean, 1 / length, point)
        primal = squared_distance(self.first.params)
        speed, velocity = jnp.sqrt(squared_distance(center)), jnp.sqrt(primal) / length
        is_circling = velocity < _CIRCLING * speed
        is_over = is_circling | (speed < _SETTLING * velocity) | (length >= _GROWTH * self.last_length)

        # The ratio of the distances goes as the inverse square of the condition. Mend half of its logarithm.
        # Rounding moves the weights more at a higher condition, which must not pass for a reason to raise it further.
        noise = problem.n_rows * jnp.square(_ROUNDINGS * jnp.finfo(primal.dtype).eps * point.slopes)
        aim = subproblem.stiffness * problem.mean(_BALANCE * jnp.square(point.slopes - self.first.slopes) + noise).sum()
        change = jnp.clip((primal / aim) ** 0.25, 1 / _LARGEST_CHANGE, _LARGEST_CHANGE)
        condition = jnp.clip(self.condition * jnp.where(is_over & (primal + aim > 0), change, 1), *_CONDITIONS)

        onward = trees.select(is_circling, mean, point)
        first = trees.select(is_over, onward, self.first)
        lengths = jnp.where(is_over, 0, length), jnp.where(is_over, length, self.last_length)
        return Cycle(first, mean, *lengths, condition), onward.slopes
