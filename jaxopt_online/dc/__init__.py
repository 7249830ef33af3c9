"""Solvers for differences of convex functions. Each replaces `h` by its tangent, and works on what is left."""

from jaxopt_online.dc.dca import DCA, like_subproblems
from jaxopt_online.dc.rsg import RSG
from jaxopt_online.dc.spd import SPD, DoubleLoopSPD

__all__ = ["DCA", "RSG", "SPD", "DoubleLoopSPD", "like_subproblems"]
