"""The `jaxopt-online` command. JAX is imported only once there is something to train."""

from jaxopt_online.cli.entry import main

__all__ = ["main"]
