"""The public entries: they check the request, pick a solver, and run the driver."""

from jaxopt_online.solving.paths import Path, path
from jaxopt_online.solving.single import solve

__all__ = ["Path", "path", "solve"]
