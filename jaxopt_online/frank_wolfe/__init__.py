"""Solvers that call a linear oracle where others project."""

from jaxopt_online.frank_wolfe.away import AwayFrankWolfe
from jaxopt_online.frank_wolfe.classic import FrankWolfe
from jaxopt_online.frank_wolfe.pairwise import PairwiseFrankWolfe
from jaxopt_online.frank_wolfe.solver import FrankWolfeState

__all__ = ["AwayFrankWolfe", "FrankWolfe", "FrankWolfeState", "PairwiseFrankWolfe"]
