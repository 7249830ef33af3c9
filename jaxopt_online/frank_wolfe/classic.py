"""The method of Frank and Wolfe (1956), for `f + g` as in Ito, Lu and He."""

from typing import Any

from jaxopt_online.core.pytree import Params
from jaxopt_online.frank_wolfe.solver import FrankWolfeSolver, Plan
from jaxopt_online.frank_wolfe.terrain import Survey, Terrain


class FrankWolfe(FrankWolfeSolver):
    """`x ← x + τ·(v - x)`, where `v` minimises `⟨∇f(x), v⟩ + g(v)`. `f` need not be convex.

    Args:
        step_rule: One of `step_rules`. The default, `Adaptive()`, needs no constant of the problem.
        norm: In which the rule measures `v - x`: the `p` of an ℓp norm, or a function of a tree like the params.

    >>> import jax.numpy as jnp
    >>> import jaxopt_online as jo
    >>> problem = jo.CompositeProblem(lambda x: jnp.sum((x - jnp.array([6.0, 8.0])) ** 2), jo.sets.L2Ball(1))
    >>> print(jo.solve(problem, FrankWolfe(), params=jnp.zeros(2)).params.round(3))
    [0.6 0.8]
    """

    def plan(self, terrain: Terrain, params: Params, active: Any, survey: Survey) -> Plan:
        return terrain.forward(params, survey), lambda heading, step_size: None
