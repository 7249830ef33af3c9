"""The solver for a user who names none."""

import functools
import itertools
from collections.abc import Callable, Iterable
from typing import Any

from jaxopt_online.core.platforms import is_on_accelerator
from jaxopt_online.core.protocol import Problem, Solver
from jaxopt_online.dc import DCA, SPD, like_subproblems
from jaxopt_online.distributed import DSO
from jaxopt_online.finite_sum import DASVRDA, SDCA, ProxGradient, ProxNewton
from jaxopt_online.finite_sum.prox_newton import goes_by_products, is_by_blocks
from jaxopt_online.frank_wolfe import FrankWolfe, FrankWolfeState, PairwiseFrankWolfe
from jaxopt_online.losses import Quantile
from jaxopt_online.online import FOBOS, FTRL, LazyProx, OnlineState
from jaxopt_online.penalties import L2
from jaxopt_online.penalties.norms import SparseGroupLasso
from jaxopt_online.problems import CompletionProblem, DCProblem, LinearProblem, RowProblem
from jaxopt_online.sparse import SparseRows


def default_solver(
    problem: Problem, state: Any = None, is_wanted: Callable[[Solver[Any]], bool] | None = None
) -> Solver[Any]:
    """The fastest that fits; or the one of the usual choices that made `state`, or that `is_wanted`."""
    if isinstance(state, OnlineState):
        return default_online_solver(problem)
    fitting = (solver for solver in _by_preference(problem, state) if solver.unmet_need(problem) is None)
    if (first := next(fitting, None)) is None:
        if problem.has_nonconvex_penalty:
            DCA().check(problem)  # It says what is lacking.
        raise ValueError(f"no built-in solver is the default for a {type(problem).__name__}: pass one as solver=")
    if state is not None:
        is_wanted = functools.partial(_can_resume, problem=problem, state=state)
    return next(filter(is_wanted, itertools.chain([first], fitting)), first)


def with_default_inner(solver: Solver[Any], problem: Problem) -> Solver[Any]:
    """`solver`; but if it is DCA on a linear model, with the fastest solver of its subproblems unless it has one."""
    if not isinstance(solver, DCA) or solver.inner is not None or not problem.has_nonconvex_penalty:
        return solver
    return solver.replace(inner=default_solver(like_subproblems(problem)))


def default_online_solver(problem: Problem) -> Solver[Any]:
    """On a linear model FTRL is the sparsest and needs the least luck with scale. FOBOS takes any penalty."""
    preferred = (FTRL(shuffle=True), LazyProx(shuffle=True)) if isinstance(problem, LinearProblem) else ()
    return next((solver for solver in preferred if solver.unmet_need(problem) is None), FOBOS(shuffle=True))


def _by_preference(problem: Problem, state: Any) -> Iterable[Solver[Any]]:
    if isinstance(problem, DCProblem):
        return [SPD(), DCA()]
    if isinstance(problem, LinearProblem) and problem.has_nonconvex_penalty:
        both: list[Solver[Any]] = [DCA(), ProxNewton()] if goes_by_products(problem) else [ProxNewton(), DCA()]
        return (with_default_inner(solver, problem) for solver in both)
    if not problem.has_prox or isinstance(problem, CompletionProblem) or isinstance(state, FrankWolfeState):
        return [PairwiseFrankWolfe(), FrankWolfe()]
    if not isinstance(problem := problem.working_form(), RowProblem):
        return [ProxGradient()]
    if not isinstance(problem, LinearProblem):
        return [DASVRDA(), SDCA()]
    others: list[Solver[Any]] = [DASVRDA(), SDCA()]
    if problem.mesh is not None:
        others = [DASVRDA(), DSO(method="variance-reduced"), DSO()]
    is_on_one_cpu, loss = problem.mesh is None and not is_on_accelerator(), problem.loss
    if not loss.is_smooth:
        # SDCA sets aside the rows that a hinge ignores. The quantile loss ignores none, and has the labels' scale.
        return (
            [SDCA(), ProxNewton()]
            if is_on_one_cpu and not isinstance(loss.plain, Quantile)
            else [ProxNewton(), *others]
        )
    # A user's loss may hide a kink, on which Newton's method sticks. A ball leaves it one step size for all features.
    if not loss.has_conjugate or not (is_by_blocks(problem.penalty) or isinstance(problem.penalty, SparseGroupLasso)):
        return [*others, ProxNewton()]
    n_rows, n_features = problem.X.shape
    if is_on_one_cpu and isinstance(problem.penalty, L2) and isinstance(problem.X, SparseRows) and n_features >= n_rows:
        return [SDCA(), ProxNewton()]  # Such rows hardly overlap, so their dual variables hardly interfere.
    return [ProxNewton(), *others]


def _can_resume(solver: Solver[Any], problem: Problem, state: Any) -> bool:
    try:
        solver.check_state(problem, state)
    except ValueError:
        return False
    return True
