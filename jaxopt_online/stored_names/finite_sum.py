"""From a stored name to where its class is now."""

MOVED: dict[str, str] = {
    "boltzmann.machine.Centred": "boltzmann.machine.CentredMachine",
    "dc.double_loop.DoubleLoopSPD": "dc.spd.DoubleLoopSPD",
    "dc.inner.Optimising": "dc.subproblem.OptaxState",
    "dc.inner.Pace": "dc.subproblem.KestenState",
    "dc.solver.SamplingState": "dc.spd.SPDState",
    "finite_sum.acc_sdca.Momentum": "finite_sum.acc_sdca.Extrapolation",
    "finite_sum.dual.DualState": "finite_sum.dual.solver.DualState",
    "finite_sum.dual_restarts.Cycle": "finite_sum.dual.adaptive.RestartCycle",
    "finite_sum.dual_restarts.Point": "finite_sum.dual.adaptive.PrimalDualPoint",
    "finite_sum.dual_sweep.Deck": "finite_sum.dual.shrinking.ActiveRows",
    "finite_sum.momentum.Momentum": "core.fista.Momentum",
    "finite_sum.sampling.Sampler": "finite_sum.variance_reduction.solver.Sampler",
    "finite_sum.spdc._Descent": "finite_sum.spdc._PrimalStep",
    "finite_sum.variance_reduction.Source": "finite_sum.variance_reduction.solver.GradientOracle",
}
