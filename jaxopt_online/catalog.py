"""The names of the losses and solvers. Nothing here imports JAX, so the command line can list them at once."""

BINARY_LOSSES = {"logistic": "Logistic", "hinge": "Hinge", "squared-hinge": "SquaredHinge"}
REGRESSION_LOSSES = {"squared": "Squared", "huber": "Huber"}

LOSSES = BINARY_LOSSES | REGRESSION_LOSSES | {"multinomial": "Multinomial"}
"""From the name in a model file, in an estimator or on the command line to the name of the class."""

FAMILIES = ("online", "finite_sum", "distributed", "frank_wolfe", "dc")
"""The packages that hold solvers."""

FINITE_SUM_SOLVERS = {
    "prox-newton": "ProxNewton",
    "dasvrda": "DASVRDA",
    "sdca": "SDCA",
    "acc-sdca": "AccSDCA",
    "apcg": "APCG",
    "spdc": "SPDC",
    "prox-gradient": "ProxGradient",
    "prox-svrg": "ProxSVRG",
    "svrg-plus-plus": "SVRGPlusPlus",
    "acc-prox-svrg": "AccProxSVRG",
    "catalyst": "Catalyst",
    "katyusha": "Katyusha",
}

ONLINE_SOLVERS = {
    "lazy-prox": "LazyProx",
    "delayed-prox": "DelayedProx",
    "general-delay": "GeneralDelay",
    "fobos": "FOBOS",
    "rda": "RDA",
    "ftrl": "FTRL",
    "subgradient": "Subgradient",
}

DISTRIBUTED_SOLVERS = {"dso": "DSO", "psgd": "PSGD", "bmrm": "BMRM"}

FRANK_WOLFE_SOLVERS = {
    "frank-wolfe": "FrankWolfe",
    "pairwise-frank-wolfe": "PairwiseFrankWolfe",
    "away-frank-wolfe": "AwayFrankWolfe",
}

DC_SOLVERS = {"dca": "DCA"}

SOLVERS = FINITE_SUM_SOLVERS | ONLINE_SOLVERS | DISTRIBUTED_SOLVERS | FRANK_WOLFE_SOLVERS | DC_SOLVERS
"""From the name on the command line to the name of the class."""
