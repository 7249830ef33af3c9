"""Frank-Wolfe with away steps (Wolfe 1970; the rate is from Lacoste-Julien and Jaggi 2015)."""

from typing import Any

from jaxopt_online.core import trees
from jaxopt_online.core.pytree import Params
from jaxopt_online.frank_wolfe.correcting import ActiveSetSolver
from jaxopt_online.frank_wolfe.solver import Plan
from jaxopt_online.frank_wolfe.terrain import Survey, Terrain


class AwayFrankWolfe(ActiveSetSolver):
    """Steps towards the oracle's vertex, or away from the worst active one if that is steeper.

    On a polytope the rate is linear for a strongly convex `f`. The arguments are those of `PairwiseFrankWolfe`.
    """

    def plan(self, terrain: Terrain, params: Params, active: Any, survey: Survey) -> Plan:
        vertices = self.active_set(terrain, params, active, survey)
        away, forward = vertices.away(), vertices.forward()
        return trees.select(away.gap > forward.gap, away, forward), vertices.after
