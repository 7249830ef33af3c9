"""From the options to the library's problem and solver."""

import dataclasses
from collections.abc import Mapping
from typing import Any

import numpy as np
from scipy.sparse import csr_array

import jaxopt_online as jo
from jaxopt_online.catalog import LOSSES, ONLINE_SOLVERS, SOLVERS
from jaxopt_online.cli.arguments import NONCONVEX_PENALTIES
from jaxopt_online.cli.targets import Targets
from jaxopt_online.core.protocol import Problem
from jaxopt_online.penalties.separable import simplest_penalty


def build_problem(
    X: csr_array, targets: Targets, l1: float, l2: float, *, fit_intercept: bool, l1_radius: float | None = None
) -> jo.LinearProblem:
    loss = getattr(jo.losses, LOSSES[targets.loss])()
    penalty = simplest_penalty(l1, l2)
    if l1_radius is not None:
        penalty = penalty + jo.sets.L1Ball(l1_radius) if l1 or l2 else jo.sets.L1Ball(l1_radius)
    return jo.LinearProblem(X, targets.values, loss, penalty, fit_intercept=fit_intercept)


def with_nonconvex_penalty(
    problem: jo.LinearProblem, name: str, shape: float | None, l1: float, l2: float
) -> jo.LinearProblem:
    if not problem.loss.is_smooth:
        raise ValueError(f"--penalty {name} needs a smooth loss, such as --loss squared-hinge")
    numbers = (l1,) if shape is None else (l1, shape)
    return problem.replace(penalty=getattr(jo.penalties, NONCONVEX_PENALTIES[name])(*numbers, l2=l2 or None))


def build_solver(
    name: str, problem: Problem, step_size: float | str | None = None, offered: Mapping[str, str] = SOLVERS, **more: Any
) -> jo.Solver[Any]:
    """Refuses, in the command line's own names, a solver that does not fit the problem or the step size."""
    solver = getattr(jo, offered[name])(**more)
    if need := solver.unmet_need(problem):
        fitting = [other for other in offered if getattr(jo, offered[other])().unmet_need(problem) is None]
        raise ValueError(f"--solver {name} needs {need}; these fit: {', '.join(fitting)}")
    if name in ONLINE_SOLVERS:
        return type(solver)(step_size=jo.AdaGrad() if step_size == "adagrad" else step_size, shuffle=True)
    if step_size is None:
        return solver
    if "step_size" not in (field.name for field in dataclasses.fields(solver)):
        raise ValueError(f"--solver {name} finds its own steps; leave out --step-size")
    if step_size == "adagrad":
        raise ValueError(f"--step-size adagrad is for the online solvers; give {name} a number, or nothing")
    return solver.replace(step_size=step_size)


def name_of(solver: jo.Solver[Any]) -> str:
    return next(name for name in SOLVERS if SOLVERS[name] == type(solver).__name__)


def outcome_of(end: jo.Result | jo.Path, solver: jo.Solver[Any]) -> dict[str, Any]:
    """The fields of a `Fit`, from the end of a run or from one point of a path."""
    status = jo.Status(int(end.status))
    return {
        "weights": np.asarray(end.params.weights),
        "intercept": np.asarray(end.params.intercept),
        "solver": name_of(solver),
        "status": status.name.lower(),
        "advice": status.advice,
        "objective": float(end.objective),
        "gap": float(end.gap),
        "certified": bool(end.certified),
    }
