"""What an iteration of SPD minimises."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from jaxopt_online.core import trees
from jaxopt_online.core.pytree import Params
from jaxopt_online.problems import DCProblem

_SHARE = 0.1
"""The default `μ` over the curvature of `g`. Ten inner steps then go most of the way to the minimum."""


class Subproblem(NamedTuple):
    """`g(x) - ⟨slope, x - centre⟩ + ½‖x - centre‖²`, in a diagonal metric. The penalty is left to the prox."""

    problem: DCProblem
    centre: Params
    slope: Params
    metric: Params

    def gradient(self, params: Params, state: Any, key: jax.Array) -> tuple[Params, Any]:
        def complete(of_g: jax.Array, x: jax.Array, centre: jax.Array, slope: jax.Array, metric: jax.Array) -> Any:
            return (of_g - slope + metric * (x - centre)).astype(x.dtype)

        of_g, state = self.problem.g.gradient(params, state, key, *self.problem.args)
        return jax.tree.map(complete, of_g, params, self.centre, self.slope, self.metric), state

    def value(self, params: Params, state: Any, key: jax.Array) -> jax.Array:
        move = trees.minus(params, self.centre)
        pull = jax.tree.map(lambda move, slope, metric: metric * move / 2 - slope, move, self.slope, self.metric)
        return jnp.asarray(self.problem.g.value(params, state, key, *self.problem.args) + trees.dot(pull, move))


def curvature_of_g(problem: DCProblem, params: Params, state: Any, key: jax.Array) -> jax.Array:
    """Along its gradient, by a secant with the same noise at both ends; or as `g` states it."""
    dtype = trees.dtype(params)
    if problem.g.smoothness is not None:
        return jnp.asarray(problem.g.smoothness, dtype)
    here = problem.g.gradient(params, state, key, *problem.args)[0]
    length = jnp.finfo(dtype).eps ** 0.25 * (1 + trees.norm(params))
    nearby = trees.plus(params, -length / trees.norm(here), here)
    there = problem.g.gradient(nearby, state, key, *problem.args)[0]
    curvature = trees.norm(trees.minus(there, here)) / length
    return jnp.where(jnp.isfinite(curvature), curvature, 0).astype(dtype)


def default_mu(curvature: jax.Array) -> jax.Array:
    return _SHARE * curvature
