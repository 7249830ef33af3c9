"""From a stored name to where its class is now."""

MOVED: dict[str, str] = {
    "core.driver.Progress": "core.driver.SavedRun",
    "core.stopping.Milestone": "core.driver.LastImprovement",
    "losses.FromFunction": "losses.base.FromFunction",
    "losses.Hinge": "losses.classification.Hinge",
    "losses.Huber": "losses.regression.Huber",
    "losses.Logistic": "losses.classification.Logistic",
    "losses.Multinomial": "losses.classification.Multinomial",
    "losses.Poisson": "losses.regression.Poisson",
    "losses.Squared": "losses.regression.Squared",
    "losses.SquaredHinge": "losses.classification.SquaredHinge",
    "penalties.base.Masked": "penalties.base.MaskedPenalty",
    "penalties.group_lasso.GroupLasso": "penalties.norms.GroupLasso",
    "penalties.group_lasso.Partition": "penalties.norms.FeatureGroups",
    "problems.dc_estimators.NoisyFunction": "problems.dc.NoisyFunction",
    "problems.low_rank.LowRank": "problems.completion.LowRank",
    "sets.balls.InBall": "sets.balls.BallConstrained",
    "sparse.entries.Entries": "sparse.entries.ObservedEntries",
}
