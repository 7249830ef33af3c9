"""Solvers for data that stays in memory, which reach the optimum and prove it."""

from jaxopt_online.finite_sum.dasvrda import DASVRDA
from jaxopt_online.finite_sum.prox_gradient import ProxGradient

__all__ = ["DASVRDA", "ProxGradient"]
