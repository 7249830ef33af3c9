"""The names of the solvers. Nothing here imports JAX, so the command line can list them at once."""

SOLVERS = {
    "lazy-prox": "LazyProx",
    "delayed-prox": "DelayedProx",
    "general-delay": "GeneralDelay",
    "fobos": "FOBOS",
    "rda": "RDA",
    "ftrl": "FTRL",
    "subgradient": "Subgradient",
}
"""From the name on the command line to the name of the class."""
