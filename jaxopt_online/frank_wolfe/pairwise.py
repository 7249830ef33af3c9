"""Pairwise Frank-Wolfe (Mitchell, Demyanov and Malozemov 1974; the rate is from Lacoste-Julien and Jaggi 2015)."""

import dataclasses
from typing import Any

import jax

from jaxopt_online.core import checks
from jaxopt_online.core.pytree import Params, static
from jaxopt_online.frank_wolfe.correcting import ActiveSetSolver
from jaxopt_online.frank_wolfe.linear_terrain import LinearTerrain
from jaxopt_online.frank_wolfe.local_model import by_local_model
from jaxopt_online.frank_wolfe.solver import Plan
from jaxopt_online.frank_wolfe.terrain import Survey, Terrain


class PairwiseFrankWolfe(ActiveSetSolver):
    """Moves weight from the worst active vertex to the oracle's. On a polytope the rate is linear for a strongly
    convex `f`.

    Args:
        step_rule: As for `FrankWolfe`.
        norm: Likewise.
        max_vertices: How many are stored; beyond that, the lightest are merged. By default up to 512, and fewer if
            the params are very small or very large. An L1 ball and a simplex need none.
        local_steps: For a linear model with one margin on an L1 ball or a simplex, follow each gradient with many
            pairwise steps on a quadratic model. It needs a CPU, and the rule `Adaptive` or `LineSearch`.
    """

    _: dataclasses.KW_ONLY
    local_steps: bool = static(default=True)

    def __post_init__(self) -> None:
        super().__post_init__()
        self._normalise(local_steps=checks.switch("local_steps", self.local_steps))

    def plan(self, terrain: Terrain, params: Params, active: Any, survey: Survey) -> Plan:
        vertices = self.active_set(terrain, params, active, survey)
        may_model = self.local_steps and self.step_rule.searches and jax.default_backend() == "cpu"
        if may_model and isinstance(terrain, LinearTerrain) and terrain.axes and params.weights.ndim == 1:
            return by_local_model(terrain, terrain.axes, params.weights, survey), vertices.after
        return vertices.swap(), vertices.after
