"""From a stored name to where its class is now."""

MOVED: dict[str, str] = {
    "distributed.blocks.Counts": "distributed.machinery.statistics.NonzeroCounts",
    "distributed.bundle.Bundle": "distributed.machinery.bundle.Bundle",
    "distributed.primal_dual.DSOState": "distributed.dso.DSOState",
    "distributed.reduced.EpochInfo": "distributed.variance_reduced_dso.EpochInfo",
    "distributed.reduced.ReducedState": "distributed.variance_reduced_dso.VarianceReducedDSOState",
    "distributed.scales.Scales": "distributed.machinery.statistics.DataScales",
    "sharding.split_problem.SplitProblem": "sharding.problem.SplitProblem",
}
