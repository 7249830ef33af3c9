"""What the solvers that take weight off old vertices share."""

import dataclasses

from jaxopt_online.core import checks
from jaxopt_online.core.protocol import Problem
from jaxopt_online.core.pytree import Params, static
from jaxopt_online.frank_wolfe.active_set import Store, StoredSet
from jaxopt_online.frank_wolfe.axes import Support
from jaxopt_online.frank_wolfe.solver import FrankWolfeSolver
from jaxopt_online.frank_wolfe.terrain import Survey, Terrain
from jaxopt_online.problems import PenalisedProblem


class ActiveSetSolver(FrankWolfeSolver):
    _: dataclasses.KW_ONLY
    max_vertices: int | None = static(default=None)

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.max_vertices is not None:
            self._normalise(max_vertices=checks.count("max_vertices", self.max_vertices, least=3))

    def unmet_need(self, problem: Problem) -> str | None:
        if need := super().unmet_need(problem):
            return need
        if not isinstance(problem, PenalisedProblem):
            return "params that are not held as factors"
        return None if getattr(problem.penalty, "is_indicator", False) else "a set with no penalty added to it"

    def first_active(self, terrain: Terrain, params: Params) -> Store | None:
        return None if terrain.axes else Store.holding(terrain.constrained(params), self.max_vertices)

    def active_set(self, terrain: Terrain, params: Params, store: Store, survey: Survey) -> Support | StoredSet:
        here = (terrain.constrained(params), survey.gradient, survey.answer)
        return Support(terrain.axes, *here) if terrain.axes else StoredSet(store, *here)
