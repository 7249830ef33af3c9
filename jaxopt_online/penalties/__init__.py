"""Penalties on the weights. For constraints, see `jaxopt_online.sets`.

>>> import jax.numpy as jnp
>>> print(L1(0.5).prox(jnp.array([2.0, -0.25]), step=1.0))
[1.5 0. ]
"""

from jaxopt_online.penalties.base import Coupling, Penalty
from jaxopt_online.penalties.nonconvex import MCP, SCAD, CappedL1, LogSum
from jaxopt_online.penalties.norms import GroupLasso, L2Norm, LinfNorm
from jaxopt_online.penalties.separable import L1, L2, ElasticNet, Zero

__all__ = [
    "L1",
    "L2",
    "MCP",
    "SCAD",
    "CappedL1",
    "Coupling",
    "ElasticNet",
    "GroupLasso",
    "L2Norm",
    "LinfNorm",
    "LogSum",
    "Penalty",
    "Zero",
]
