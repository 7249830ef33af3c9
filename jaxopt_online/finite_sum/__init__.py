"""Solvers for data that stays in memory, which reach the optimum and prove it."""

from jaxopt_online.finite_sum.acc_sdca import AccSDCA
from jaxopt_online.finite_sum.apcg import APCG
from jaxopt_online.finite_sum.catalyst import Catalyst
from jaxopt_online.finite_sum.dasvrda import DASVRDA
from jaxopt_online.finite_sum.katyusha import Katyusha
from jaxopt_online.finite_sum.prox_gradient import ProxGradient
from jaxopt_online.finite_sum.prox_newton import ProxNewton
from jaxopt_online.finite_sum.sdca import SDCA
from jaxopt_online.finite_sum.solver import FiniteSumSolver
from jaxopt_online.finite_sum.spdc import SPDC
from jaxopt_online.finite_sum.svrg import AccProxSVRG, ProxSVRG, SVRGPlusPlus

__all__ = [
    "APCG",
    "DASVRDA",
    "SDCA",
    "SPDC",
    "AccProxSVRG",
    "AccSDCA",
    "Catalyst",
    "FiniteSumSolver",
    "Katyusha",
    "ProxGradient",
    "ProxNewton",
    "ProxSVRG",
    "SVRGPlusPlus",
]
