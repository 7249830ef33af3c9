"""Solve to the optimum, at one pair of strengths or along a path. The caller enables float64."""

import itertools
import math
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
from scipy.sparse import issparse

from jaxopt_online.core.protocol import Solver
from jaxopt_online.core.result import Status
from jaxopt_online.estimators.examples import Coefficients, Examples
from jaxopt_online.estimators.padding import is_tiny, padded_for_fit
from jaxopt_online.finite_sum import FiniteSumSolver, ProxNewton
from jaxopt_online.penalties import L1, L2, ElasticNet, Penalty
from jaxopt_online.penalties.separable import ElasticNetBase
from jaxopt_online.problems import LinearModel, LinearProblem
from jaxopt_online.solving import paths, solve
from jaxopt_online.sparse.padding import padded_vector

_SMOOTH_TOLS, _KINKED_TOLS = (1e-10, 1e-6), (1e-6, 1e-4)
"""The default tolerance, and what will do if the solver ends short of it. The weights' error goes as its root."""
_SMALL = 2**17
"""Entries times classes."""


class Settings(NamedTuple):
    """None leaves a choice to the library."""

    solver: Solver[Any] | None
    tol: float | None
    """As a share of the loss with no weights."""
    max_steps: int | None
    fit_intercept: bool
    key: jax.Array


class Fit(NamedTuple):
    """Over the problems of one class against the rest, the objective and the gap are sums, and the rest the worst."""

    model: Coefficients
    objective: float
    gap: float
    status: Status
    steps: int


class _End(NamedTuple):
    """What a `Result` and a point of a `Path` have in common."""

    params: LinearModel
    objective: Any
    gap: Any
    status: Any
    steps: Any


class Trainer:
    """Lays the examples out once, for any number of fits."""

    def __init__(self, examples: Examples, settings: Settings) -> None:
        examples.check_complete(examples.weights)
        X = examples.X
        if issparse(X) and is_tiny(X):
            X.check_format(full_check=True)
            X = X.toarray()
        self._examples, self._settings = examples, settings
        self._may_use_newton = isinstance(settings.solver, ProxNewton | None) and examples.loss.is_smooth
        self._center = _center(X, examples.weights) if settings.fit_intercept and not issparse(X) else None
        self._problems = examples.problems(padded_for_fit(X, self._center), settings.fit_intercept)

    def penalty(self, l1: float, l2: float) -> ElasticNetBase:
        """One type for all strengths, unless Newton's faster code for one term alone would repay its compiling."""
        problem = self._problems[0]
        is_large = problem.X.values.size * math.prod(problem.loss.margin_shape) > _SMALL
        if (l1 and l2) or not (is_large and self._may_use_newton):
            return ElasticNet(l1, l2)
        return L1(l1) if l1 else L2(l2)

    def fit(self, penalty: Penalty, start: Coefficients | None = None) -> Fit:
        if start is not None and self._center is not None:
            start = start._replace(intercept=start.intercept + self._center @ start.weights)
        ends = []
        for index, problem in enumerate(self._problems):
            params = None if start is None else start.start_of(problem, index)
            ends.append(self._solved(problem.replace(penalty=penalty), params))
        return self._joined(ends)

    def walk(self, weights: np.ndarray, penalty: Penalty, strengths: np.ndarray, tol: float) -> Iterator[Fit]:
        """Each strength in turn takes the place of the penalty's own. The rows have these `weights`."""
        weights = padded_vector(weights, self._problems[0].n_rows)
        problems = (problem.replace(penalty=penalty, sample_weight=weights) for problem in self._problems)
        walks = (self._ends(problem, strengths, tol * _unit(problem)) for problem in problems)
        return map(self._joined, zip(*walks, strict=True))

    def falling_strengths(self, penalty: Penalty, count: int, ratio: float | None) -> np.ndarray:
        """As `path` chooses them, for the problem that needs the strongest."""
        problems = (problem.replace(penalty=penalty) for problem in self._problems)
        return np.max([paths.falling_strengths(problem, count, ratio) for problem in problems], axis=0)

    def _solved(self, problem: LinearProblem, params: LinearModel | None) -> _End:
        assert isinstance(problem.penalty, ElasticNetBase)
        (l1, l2), (_, tol, max_steps, _, _), unit = problem.penalty.strengths, self._settings, _unit(problem)
        aim, enough = (tol, tol) if tol is not None else _SMOOTH_TOLS if problem.loss.is_smooth else _KINKED_TOLS
        (end,) = self._ends(problem, [l2 if l1 is None else l1], aim * unit, params)
        if l1 == 0 and self._may_use_newton and int(end.status) != Status.CONVERGED and max_steps is None and aim:
            # Nearly collinear features defeat coordinate descent, but not the linear system of L2 alone.
            return self._solved(problem.replace(penalty=L2(l2 or 0.0)), params)
        status = Status.CONVERGED if float(end.gap) <= enough * unit else end.status
        return _End(end.params, end.objective, end.gap, status, end.steps)

    def _ends(self, problem: LinearProblem, strengths: Any, tol: float, params: Any = None) -> Iterator[Any]:
        if _lacks_its_class(problem):
            return itertools.repeat(_never_predicted(problem), len(strengths))
        solver, _, max_steps, _, key = self._settings
        options: Any = {"params": params, "key": key, "tol": tol, "max_steps": max_steps}
        if solver is None or isinstance(solver, FiniteSumSolver):  # A single fit too, to share the compiled path.
            return paths.points(problem, strengths, solver, **options)
        penalties = map(problem.penalty.with_strength, strengths)
        return (solve(problem.replace(penalty=penalty), solver, **options) for penalty in penalties)

    def _joined(self, ends: Sequence[Any]) -> Fit:
        weights, intercept = Coefficients.of([end.params for end in ends], self._examples.X.shape[1])
        if self._center is not None:
            intercept -= self._center @ weights
        if self._examples.loss.margin_shape:  # A shift of all margins changes nothing. This one is scikit-learn's.
            intercept -= intercept.mean()
        return Fit(
            Coefficients(weights, intercept),
            objective=sum(float(end.objective) for end in ends),
            gap=sum(float(end.gap) for end in ends),
            status=Status(max(int(end.status) for end in ends)),
            steps=max(int(end.steps) for end in ends),
        )


def _center(X: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """The columns' means, which the intercept takes over: first-order methods crawl where they are far from zero."""
    relative = weights / weights.max()
    mean = (relative / relative.sum()).astype(X.dtype) @ X
    return np.clip(mean, X.min(axis=0), X.max(axis=0)).astype(np.float64)  # So a constant column is exactly empty.


def _unit(problem: LinearProblem) -> float:
    """Of tolerances. With no penalty the gap is the length of a gradient, which goes as the root of the loss."""
    baseline = problem.baseline()
    # With constant labels, the loss is nothing but rounding.
    floor = np.finfo(np.float64).eps * float(np.square(np.asarray(baseline.params.intercept)).max())
    loss = max(float(baseline.loss), floor)
    if not 0 < loss < math.inf:
        return 1.0
    return loss if any(jax.tree.leaves(problem.penalty)) else math.sqrt(loss)


def _lacks_its_class(problem: LinearProblem) -> bool:
    """In one class against the rest, that class may have no weight."""
    is_binary = problem.loss.is_classifier and not problem.loss.margin_shape
    return is_binary and not np.asarray(problem.sample_weight)[np.asarray(problem.y) > 0].any()


def _never_predicted(problem: LinearProblem) -> _End:
    """A margin of -1 has no loss, for the hinge and its square."""
    arrays: Any = np.zeros(problem.weights_shape), -1.0
    return _End(LinearModel(*arrays), 0.0, 0.0, Status.CONVERGED, 0)
