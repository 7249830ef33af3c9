"""Solvers for a problem that `shard` has laid out on several devices."""

from jaxopt_online.distributed.bmrm import BMRM
from jaxopt_online.distributed.dso import DSO
from jaxopt_online.distributed.psgd import PSGD

__all__ = ["BMRM", "DSO", "PSGD"]
