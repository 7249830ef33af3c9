"""Solvers that call a linear minimisation oracle where others project. Start with `classic`."""

from jaxopt_online.frank_wolfe.away import AwayFrankWolfe
from jaxopt_online.frank_wolfe.classic import FrankWolfe
from jaxopt_online.frank_wolfe.machinery.solver import FrankWolfeState
from jaxopt_online.frank_wolfe.pairwise import PairwiseFrankWolfe

__all__ = ["AwayFrankWolfe", "FrankWolfe", "FrankWolfeState", "PairwiseFrankWolfe"]
