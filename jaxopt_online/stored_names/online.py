"""From a stored name to where its class is now."""

MOVED: dict[str, str] = {
    "online.counting.Clock": "online.machinery.state.RoundCounter",
    "online.counting.Sum": "online.machinery.state.KahanSum",
    "online.delayed_prox._Postponed": "online.delayed_prox._PostponedSteps",
    "online.general_delay._Round": "online.general_delay._PostponedRound",
    "online.lazy_prox._Stamped": "online.lazy_prox.StampedWeights",
    "online.lazy_prox._Time": "online.lazy_prox._ElapsedTime",
    "online.rda._Sums": "online.rda.GradientSum",
    "online.state.Entry": "online.machinery.state.CoordinateEntry",
    "online.state.OnlineInfo": "online.machinery.solver.OnlineInfo",
    "online.state.OnlineState": "online.machinery.state.OnlineState",
    "online.state.Rounds": "online.machinery.solver.RoundRecords",
    "online.step_sizes.AdaGrad": "online.machinery.step_sizes.AdaGrad",
    "online.step_sizes.InverseSqrt": "online.machinery.step_sizes.InverseSqrt",
    "online.step_sizes.Scheduled": "online.machinery.step_sizes.Scheduled",
    "online.step_sizes._Coordinate": "online.machinery.step_sizes.AdaGradEntry",
    "online.step_sizes._Latest": "online.machinery.step_sizes._LatestStep",
    "online.step_sizes._Scales": "online.machinery.step_sizes._RowMeans",
    "online.step_sizes._Smoothness": "online.machinery.step_sizes._SmoothnessState",
    "online.step_sizes._Travel": "online.machinery.step_sizes._DoGState",
}
