"""From a stored name to where its class is now."""

MOVED: dict[str, str] = {
    "frank_wolfe.active_set.Store": "frank_wolfe.machinery.active_sets.StoredVertices",
    "frank_wolfe.linear_terrain.Image": "frank_wolfe.machinery.linear_objective.CachedMargins",
    "frank_wolfe.solver.FrankWolfeState": "frank_wolfe.machinery.solver.FrankWolfeState",
    "frank_wolfe.solver.StepInfo": "frank_wolfe.machinery.solver.StepInfo",
}
