"""What to minimise, with its data."""

from jaxopt_online.problems.completion import CompletionProblem, LowRank
from jaxopt_online.problems.composite import CompositeProblem
from jaxopt_online.problems.dc import DCProblem, GradientEstimator
from jaxopt_online.problems.finite_sum import FiniteSumProblem, RowProblem
from jaxopt_online.problems.linear import LinearModel, LinearProblem
from jaxopt_online.problems.penalised import Evaluation, PenalisedProblem

__all__ = [
    "CompletionProblem",
    "CompositeProblem",
    "DCProblem",
    "Evaluation",
    "FiniteSumProblem",
    "GradientEstimator",
    "LinearModel",
    "LinearProblem",
    "LowRank",
    "PenalisedProblem",
    "RowProblem",
]
