"""What to minimise, with its data."""

from jaxopt_online.problems.completion import CompletionProblem
from jaxopt_online.problems.composite import CompositeProblem
from jaxopt_online.problems.dc import DCProblem
from jaxopt_online.problems.dc_estimators import GradientEstimator
from jaxopt_online.problems.finite_sum import FiniteSumProblem
from jaxopt_online.problems.linear import LinearModel, LinearProblem
from jaxopt_online.problems.low_rank import LowRank
from jaxopt_online.problems.penalised import Evaluation, PenalisedProblem
from jaxopt_online.problems.row_problem import RowProblem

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
