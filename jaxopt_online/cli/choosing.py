"""The solver that the options of `train` ask for, by name or by what they imply."""

import math
from dataclasses import dataclass
from typing import Any

import jaxopt_online as jo
from jaxopt_online.catalog import FINITE_SUM_SOLVERS
from jaxopt_online.cli.building import build_solver, name_of
from jaxopt_online.dc import like_subproblems
from jaxopt_online.solving.choosing import default_online_solver, default_solver


@dataclass(frozen=True, kw_only=True)
class Settings:
    """None leaves a choice to the library."""

    l1: float = 0.0
    l2: float = 0.0
    l1_radius: float | None = None
    penalty: str = "l1"
    penalty_shape: float | None = None
    fit_intercept: bool = True
    solver: str | None = None
    step_size: float | str | None = None
    passes: int | None = None
    tol: float | None = None
    seed: int = 0
    dso_method: str | None = None
    checkpoint: str | None = None
    checkpoint_every: int | None = None
    """In steps."""


def choose_solver(problem: Any, settings: Settings) -> jo.Solver[Any] | None:
    """None leaves the choice to `solve`."""
    if problem.has_nonconvex_penalty:
        if settings.solver not in FINITE_SUM_SOLVERS:
            return jo.DCA()
        inner: Any = build_solver(settings.solver, like_subproblems(problem), settings.step_size, FINITE_SUM_SOLVERS)
        return jo.DCA(inner)
    if (method := _dso_method(problem, settings)) is not None:
        return build_solver("dso", problem, settings.step_size, method=method)
    if settings.solver is not None:
        return build_solver(settings.solver, problem, settings.step_size)
    is_plain = isinstance(problem, jo.LinearProblem)
    if settings.l1_radius is not None and settings.step_size is None:
        fits = jo.PairwiseFrankWolfe().unmet_need(problem) is None
        return jo.PairwiseFrankWolfe() if fits and not problem.loss.margin_shape else None  # Fast with one margin.
    if settings.step_size is not None:
        is_lazy = is_plain and settings.l1_radius is None
        return build_solver("lazy-prox" if is_lazy else name_of(default_solver(problem)), problem, settings.step_size)
    return default_online_solver(problem) if is_plain and _is_for_online(problem, settings) else None


def _dso_method(problem: Any, settings: Settings) -> str | None:
    """The one asked for; or the variance-reduced one, where it is the default or the only one that fits."""
    if settings.dso_method is not None or jo.DSO(method="variance-reduced").unmet_need(problem) is not None:
        return settings.dso_method
    is_only_one = settings.solver == "dso" and jo.DSO().unmet_need(problem) is not None
    return "variance-reduced" if settings.solver is None or is_only_one else None


def _is_for_online(problem: jo.LinearProblem, settings: Settings) -> bool:
    """Whether the run is about a few passes, which give a useful model only online, and not about the optimum."""
    if settings.tol is not None:
        return settings.tol == 0
    # With a weight for every row and no penalty, the optimum, if there is one, has learnt the rows by heart.
    can_memorise = not (settings.l1 or settings.l2) and math.prod(problem.weights_shape) >= problem.n_rows
    return settings.passes is not None or can_memorise
