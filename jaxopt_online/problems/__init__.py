"""What to minimise, with its data."""

from jaxopt_online.problems.composite import CompositeProblem
from jaxopt_online.problems.finite_sum import FiniteSumProblem
from jaxopt_online.problems.linear import LinearModel, LinearProblem
from jaxopt_online.problems.penalised import Evaluation, PenalisedProblem
from jaxopt_online.problems.row_problem import RowProblem

__all__ = [
    "CompositeProblem",
    "Evaluation",
    "FiniteSumProblem",
    "LinearModel",
    "LinearProblem",
    "PenalisedProblem",
    "RowProblem",
]
