"""Solvers for a problem that `shard` has laid out on several devices."""

from jaxopt_online.distributed.dso import DSO

__all__ = ["DSO"]
