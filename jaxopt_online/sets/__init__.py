"""Constraints: penalties that are infinite outside a convex set.

A set has a projection, which is its prox; or an oracle, for the Frank-Wolfe solvers; or both. A box or a ball can be
added to a lasso, ridge or elastic net. This is the non-negative lasso:

>>> import jax.numpy as jnp
>>> from jaxopt_online.penalties import L1
>>> print((L1(0.5) + Box(lower=0)).prox(jnp.array([2.0, -3.0]), step=1.0))
[1.5 0. ]
>>> print(L1Ball(2.0).oracle(jnp.array([1.0, -3.0])))
[0. 2.]
"""

from jaxopt_online.sets.balls import GroupBall, L1Ball, L2Ball, LpBall
from jaxopt_online.sets.base import ConvexSet, Oracle
from jaxopt_online.sets.box import Box
from jaxopt_online.sets.box import Boxed as Boxed
from jaxopt_online.sets.polytopes import Birkhoff, ConvexHull, KSparse
from jaxopt_online.sets.product import Product
from jaxopt_online.sets.simplex import EntropySimplex, Simplex
from jaxopt_online.sets.spectral import NuclearBall, Spectraplex

__all__ = [
    "Birkhoff",
    "Box",
    "ConvexHull",
    "ConvexSet",
    "EntropySimplex",
    "GroupBall",
    "KSparse",
    "L1Ball",
    "L2Ball",
    "LpBall",
    "NuclearBall",
    "Oracle",
    "Product",
    "Simplex",
    "Spectraplex",
]
