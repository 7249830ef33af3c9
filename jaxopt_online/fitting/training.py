"""From a matrix and its targets to a fitted model: to the optimum, or along a path."""

import copy
import functools
import itertools
import math
import os
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from scipy.sparse import issparse

from jaxopt_online.checkpoints.store import has_first_format
from jaxopt_online.core import platforms
from jaxopt_online.core.compilation import Compiled
from jaxopt_online.core.forks import check_can_compute
from jaxopt_online.core.processes import SINGLE_PROCESS, ProcessGroup
from jaxopt_online.core.protocol import Assessment, Solver
from jaxopt_online.core.result import Result, Status, Trace
from jaxopt_online.dc import DCA
from jaxopt_online.finite_sum import FiniteSumSolver, ProxNewton
from jaxopt_online.fitting import choosing
from jaxopt_online.fitting.padding import PaddedProblem, densified_if_tiny, padded_rows
from jaxopt_online.fitting.penalising import (
    ProportionalElasticNet,
    build_penalty,
    can_shift_levels,
    simplest_penalty,
    with_levels_shifted,
)
from jaxopt_online.fitting.scaling import column_means, column_scales
from jaxopt_online.fitting.settings import Settings
from jaxopt_online.fitting.targets import Targets
from jaxopt_online.io.model import Model, Record
from jaxopt_online.losses import Loss
from jaxopt_online.online import OnlineSolver
from jaxopt_online.penalties import L1, L2, ElasticNet, Penalty
from jaxopt_online.problems import LinearModel, LinearProblem
from jaxopt_online.sets import Boxed
from jaxopt_online.sharding import shard, shard_local
from jaxopt_online.solving import paths, solve
from jaxopt_online.solving.buckets import has_the_commonest_shape, padded_vector
from jaxopt_online.solving.refinement.centring import Centring
from jaxopt_online.solving.strengths import falling_strengths
from jaxopt_online.sparse import Rows

_SMOOTH_TOLS, _KINKED_TOLS = (1e-10, 1e-6), (1e-6, 1e-4)
"""The default relative tolerance, and what will do if the solver ends short of it. The weights' error is its root."""
_SMALL = 2**17
"""Entries times classes."""
_FAR_INTERCEPT = 2.0**20
"""Below this, its rounding in float64 costs less than the last digit of an objective of one."""
_PATH_COPIES, _PATH_VECTORS = 2, 16
_SPARE_BYTES = 2**31
"""The memory that paths may take by running side by side."""


class Coefficients(NamedTuple):
    """The models of all problems side by side, in the user's units and without padding."""

    weights: np.ndarray
    """Of shape `(d, k)`, where `k` is one for a single target and for a binary loss on two classes."""
    intercept: np.ndarray

    @classmethod
    def of(cls, models: Sequence[Any], n_features: int) -> "Coefficients":
        weights = np.column_stack([np.asarray(model.weights)[:n_features] for model in models])
        return cls(weights, np.hstack([np.asarray(model.intercept) for model in models]))

    def model(self, **fields: Any) -> Model:
        is_single = self.weights.shape[1] == 1
        return Model(*((self.weights[:, 0], self.intercept[0]) if is_single else self), **fields)

    def as_params(self, problem: Any, index: int) -> LinearModel:
        """For the problem of this `index`."""
        part = slice(None) if problem.loss.margin_shape else index
        arrays: Any = padded_vector(self.weights[:, part], problem.weights_shape[0]), self.intercept[part]
        dtype = (problem if problem.mesh is None else problem.data).X.dtype
        return LinearModel(*(np.asarray(array, dtype) for array in arrays))  # type: ignore[arg-type]


@dataclass(frozen=True, kw_only=True)
class Fit:
    """Over the problems of each class against the rest, the objective and the gap are sums, and the rest the worst."""

    coefficients: Coefficients
    objective: float
    gap: float
    certified: bool
    status: Status
    steps: int
    solver: Solver[Any]
    trace: Trace
    """Of the first problem, in NumPy, with an entry for each step that it took."""
    settings: Settings
    """With the strengths of this fit."""

    @property
    def nonzeros(self) -> int:
        return int(np.count_nonzero(self.coefficients.weights))

    @property
    def assessment(self) -> Assessment:
        return Assessment(self.objective, self.gap, self.certified, self.nonzeros)  # type: ignore[arg-type]

    @property
    def is_online(self) -> bool:
        return isinstance(self.solver, OnlineSolver)

    @property
    def solver_name(self) -> str:
        return choosing.solver_name(self.solver)

    def record(self, targets: Targets) -> Record:
        objective, gap = (value if math.isfinite(value) else None for value in (self.objective, self.gap))
        ending = self.status.name.lower(), objective, gap, bool(self.certified)
        return Record(self.settings.as_json(), *ending, has_offset=targets.offsets is not None)

    def model(self, targets: Targets, **reading: Any) -> Model:
        """`reading` says how the rows of a file become features."""
        of_fit = {"loss_options": self.settings.loss_options, "record": self.record(targets)}
        return self.coefficients.model(loss=targets.loss, labels=targets.classes, **of_fit, **reading)


class Trainer:
    """Lays the data out once, for any number of fits. Unless it standardises, it keeps no reference to `X`.

    A fit in float32 needs `exact_rows`, which gives `X` in float64, with the digits that float32 may have dropped.
    """

    def __init__(
        self, X: Any, targets: Targets, settings: Settings, exact_rows: Callable[[], Any] | None = None
    ) -> None:
        check_can_compute()
        targets.check_complete()
        self.targets, self.settings, self._shape, self._exact_rows = targets, settings, X.shape, exact_rows
        padding = None if settings.sharding or has_first_format(settings.checkpoint) else settings.padding
        X = densified_if_tiny(X) if padding == "array" else X
        is_centred = settings.fit_intercept and not issparse(X)
        self._centre = column_means(X, targets.row_weights) if is_centred else None
        self._scales = column_scales(X, targets.row_weights) if settings.standardize else None
        self._X, self.loss = X if settings.standardize else None, loss_of(targets, settings)
        if isinstance(settings.structure.groups, str) and not targets.margin_shape:  # Each group has one weight.
            self._structure = settings.structure._replace(groups=None)
        else:
            self._structure = settings.structure

        self._is_moved_to_cpu = False
        if settings.float64 and not self._can_widen:
            raise ValueError("this tolerance needs float64, which a TPU lacks; give a larger --tol, or do not shard")
        with self.on_device(float64=settings.float64):
            self._problems: list[Any] = self._laid_out(X, padding, settings)
            first = self._problems[0]
            as_given = first.replace(sample_weight=None) if padding and targets.weights is None else first
            self.solver = choosing.choose_solver(settings, as_given, X.shape)
            if self.solver is not None and as_given is not first and self.solver.unmet_need(first):
                padding, self._problems = None, self._laid_out(X, None, settings)  # It takes no rows of weight zero.
        self._padding = padding
        # An online solver is implied by a few passes or by a step size, and nobody asked for it to take a GPU.
        if settings.solver is None and self._is_online and platforms.is_on_accelerator():
            self._is_moved_to_cpu = True
            with self.on_device(float64=settings.float64):
                self._problems = self._laid_out(X, padding, settings)

    @contextmanager
    def on_device(self, *, float64: bool = True) -> Iterator[None]:
        """The device and the precision for work on this data."""
        with platforms.on_cpu(self._is_moved_to_cpu), platforms.with_float64(float64):
            yield

    def fit(self, strengths: tuple[float, float] | None = None, start: Coefficients | None = None) -> Fit:
        """At these `strengths` of L1 and L2, or at those of the settings."""
        settings = self._settings_at(strengths)
        has_limits = settings.tol is not None or settings.max_steps is not None or settings.checkpoint is not None
        if has_limits or self._is_online or not (self.loss.is_smooth and can_shift_levels(settings)):
            return self._fit(strengths, start)

        def shifted(fit: Fit) -> Coefficients:
            return Coefficients(*with_levels_shifted(*fit.coefficients, settings, self._scales))

        (rough := copy.copy(self)).settings = replace(self.settings, tol=_SMOOTH_TOLS[1])
        if (first := rough._fit(strengths, start)).status != Status.CONVERGED:
            return first
        last = self._fit(strengths, shifted(first))
        trace = jax.tree.map(lambda *columns: np.concatenate(columns), first.trace, last.trace)
        return replace(last, coefficients=shifted(last), steps=first.steps + last.steps, trace=trace)

    def _fit(self, strengths: tuple[float, float] | None, start: Coefficients | None) -> Fit:
        settings, runs = self._settings_at(strengths), []
        l1, l2 = settings.l1, settings.l2
        # Hinge with L1 alone is a linear programme. In float32 its gap wanders above the tolerance for long.
        is_linear_programme = not self.loss.is_smooth and l1 > 0 and not l2
        is_widened = is_linear_programme and not (settings.float64 or settings.sharding or self._is_online)
        with self.on_device(float64=settings.float64 or is_widened):
            if is_widened:
                self._problems = _in_float64(self._problems)
            penalty = self._penalty(l1, l2) if strengths or settings.one_penalty_type else None
            for index, problem in enumerate(self._problems):
                problem = problem if penalty is None else problem.replace(penalty=penalty)
                params = None if start is None else self._as_solved(start).as_params(problem, index)
                runs.append(run := [self._solved(problem, _for_problem(settings, index), params)])
                if not settings.float64 and (run[0].status == Status.STALLED or is_widened) and not self._is_online:
                    run.extend(self._on_exact_rows(index, run[0]))
        return self._joined(runs, l1, l2)

    def with_weights(self, row_weights: np.ndarray) -> "Trainer":
        """For a fold. Weights of zero leave every shape as it is, so one compilation serves all folds.

        Call it within `on_device`, like the next two.
        """
        if self._X is not None:  # The rows that are held out have no say in the scales.
            return Trainer(self._X, self.targets._replace(weights=row_weights), self.settings)
        fold, weights = copy.copy(self), padded_vector(row_weights, self._problems[0].n_rows)
        fold._problems = [problem.replace(sample_weight=weights) for problem in self._problems]
        return fold

    def path(self, l1s: np.ndarray, l2s: np.ndarray, relative_tol: float | None = None) -> Iterator[Fit]:
        """At each pair of strengths in turn. One of the two stays fixed, or else they keep their ratio.

        `relative_tol` stands in for the default tolerance.
        """
        results = (self._points(problem, l1s, l2s, *self._tols(problem, relative_tol)) for problem in self._problems)
        for l1, l2, *point in zip(l1s.tolist(), l2s.tolist(), *results, strict=True):
            fit = self._joined([[result] for result in point], l1, l2)
            yield replace(fit, coefficients=self._as_given(fit.coefficients))

    def falling_strengths(self, count: int, ratio: float | None, *, of_l1: bool) -> np.ndarray:
        """As `path` chooses them, for the problem that needs the strongest. Bounds can only hold more at zero."""
        settings = replace(self.settings, l1=float(of_l1), l2=float(not of_l1), penalty="l1")
        settings = replace(settings, structure=self._structure._replace(bounds=None))
        penalty = build_penalty(settings, self.loss, self._width, elastic_net=ElasticNet if of_l1 else _ridge)
        problems = (problem.replace(penalty=penalty) for problem in self._problems)
        grids = (falling_strengths(each.working_form() if each.mesh else each, count, ratio) for each in problems)
        return np.max([grid.strengths for grid in grids], axis=0) / (self._largest_factor or 1)

    def margins_and_losses(self, coefficients: Coefficients) -> tuple[np.ndarray, np.ndarray]:
        """Of every row: a column of margins for each of `coefficients`, and the loss summed over the problems."""
        centred, n_rows = self._as_solved(coefficients), self._shape[0]
        both = [_margins_and_losses(each, centred.as_params(each, index)) for index, each in enumerate(self._problems)]
        margins, losses = zip(*jax.device_get(both), strict=True)
        return np.column_stack(margins)[:n_rows], np.sum(losses, axis=0)[:n_rows]

    @property
    def paths_at_once(self) -> int:
        """Each takes copies of the data, and vectors of weights and of margins. Shards keep all devices busy."""
        if self.settings.sharding:
            return 1
        X, n_margins = self._problems[0].X, math.prod(self._problems[0].loss.margin_shape)
        numbers = _PATH_COPIES * X.values.size + _PATH_VECTORS * sum(X.shape) * n_margins
        return int(1 + _SPARE_BYTES // (len(self._problems) * X.dtype.itemsize * numbers))

    def _settings_at(self, strengths: tuple[float, float] | None) -> Settings:
        return self.settings if strengths is None else replace(self.settings, l1=strengths[0], l2=strengths[1])

    def _penalty(self, l1: float, l2: float, elastic_net: Any = None) -> Penalty:
        settings = replace(self.settings, l1=l1, l2=l2, structure=self._structure)
        return build_penalty(settings, self.loss, self._width, self._scales, elastic_net or self._elastic_net)

    def _elastic_net(self, l1: Any, l2: Any) -> Penalty:
        """Of one type if the settings ask; but on large data Newton's code for one term alone repays its compiling."""
        if not self.settings.one_penalty_type:
            return simplest_penalty(l1, l2)
        X, n_margins = self._problems[0].X, math.prod(self._problems[0].loss.margin_shape)
        is_large = X.values.size * n_margins > _SMALL and not (n_margins == 1 and has_the_commonest_shape(X))
        if (np.any(l1) and np.any(l2)) or not (is_large and self._may_use_newton):
            return ElasticNet(l1, l2)
        return L1(l1) if np.any(l1) else L2(l2)

    @property
    def _width(self) -> int:
        return int(self._problems[0].weights_shape[0])

    @property
    def _largest_factor(self) -> float:
        """A path's strength is that of the feature with this factor."""
        return 1.0 if self._structure.factors is None else float(self._structure.factors.max())

    @property
    def _is_online(self) -> bool:
        return isinstance(self.solver, OnlineSolver)

    @property
    def _can_widen(self) -> bool:
        """Work in float64 leaves a TPU for the CPU, which shards cannot."""
        return self.settings.sharding is None or platforms.has_float64()

    @property
    def _may_use_newton(self) -> bool:
        return isinstance(self.solver, ProxNewton | None) and self.loss.is_smooth

    @property
    def _group(self) -> ProcessGroup:
        return self.settings.sharding.group if self.settings.sharding else SINGLE_PROCESS

    @functools.cached_property
    def _exact(self) -> tuple[list[Any], bool]:
        """The problems in float64, and whether float32 held all their digits."""
        assert self._exact_rows is not None
        X = self._exact_rows()
        is_same = all(np.array_equal(each, each.astype(np.float32)) for each in (X.data, self.targets.values))
        with self.on_device():
            problems = self._laid_out(X, self._padding, replace(self.settings, float64=True))
        return problems, all(self._group.gather(is_same))

    def _laid_out(self, X: Any, padding: str | None, settings: Settings) -> list[Any]:
        sharding = settings.sharding
        with self._group.failing_together():
            dtype = np.float64 if settings.float64 else np.float32
            rows = padded_rows(X, padding, dtype, self._centre, self._scales)
            penalty = build_penalty(
                replace(settings, structure=self._structure), self.loss, rows.shape[1], self._scales
            )
            problems = build_problems(rows, X.shape, self.targets, settings, penalty, padding)
        if sharding is None:
            for problem in () if settings.float64 else problems:
                problem.remember_originals(X=None)  # So `solve` leaves the second stage to `_on_exact_rows`.
            return problems
        by = sharding.by or choosing.choose_layout(settings, problems[0])
        if sharding.group.size > 1:
            return [shard_local(problem, sharding.mesh, by) for problem in problems]
        return [shard(problem, sharding.mesh, by, row_cuts=sharding.row_cuts) for problem in problems]

    def _tols(self, problem: Any, *relative_defaults: float | None) -> list[Any]:
        """For each default, the tolerance as `solve` takes it."""
        tol = self.settings.tol
        if (tol is not None and not self.settings.is_tol_relative) or (tol, *relative_defaults) == (None, None):
            return [tol] * len(relative_defaults)
        unit = _tolerance_unit(problem)
        return [unit * (default if tol is None else tol) for default in relative_defaults]  # type: ignore[operator]

    def _solved(self, problem: Any, settings: Settings, params: LinearModel | None) -> Result:
        if _lacks_its_class(problem):
            return _never_predicted(problem)
        if not settings.is_tol_relative:
            result = _solve(problem, self.solver, settings, settings.tol, params=params)
            is_as_given = self._centre is None and self._scales is None
            return result if is_as_given else self._as_returned(problem, result, 0.0)
        aim, enough = self._tols(problem, *_SMOOTH_TOLS if self.loss.is_smooth else _KINKED_TOLS)
        result = self._as_returned(problem, _solve(problem, self.solver, settings, aim, params=params), enough)
        is_enough = result.status != Status.DIVERGED and aim and float(result.gap) <= enough  # type: ignore[operator]
        return result.replace(status=Status.CONVERGED) if is_enough else result

    def _on_exact_rows(self, index: int, result: Result) -> Iterator[Result]:
        """A run on rows that were read in float32 goes on in float64, if it has anything to gain there."""
        settings = _for_problem(self.settings, index)
        if (steps_left := settings.max_steps and settings.max_steps - int(result.steps)) == 0 or not self._can_widen:
            return
        (problems, is_same), is_widened = self._exact, result.objective.dtype == np.float64
        if is_widened and is_same:
            return
        checkpoint = settings.checkpoint and os.path.join(settings.checkpoint, "float64" if is_same else "exact")
        with self.on_device():
            problem, params = problems[index], _in_float64(result.params)
            if settings.l1_radius is not None:  # Within float32's rounding of the ball is outside it in float64.
                params = problem.prox(params, 0.0)
            settings, solver = replace(settings, max_steps=steps_left, checkpoint=checkpoint), self.solver
            start = {"state": result.state} if is_widened else {"params": params}
            result = _solve(problem, result.solver if settings.sharding else solver, settings, settings.tol, **start)
        yield result

    def _as_returned(self, problem: LinearProblem, result: Result, enough: Any) -> Result:
        """With the model in the user's units and rounded, and with a gap that holds for that very model."""
        params: Any = jax.device_get(result.params)
        params = params._replace(weights=self._unscaled(params.weights))
        if problem.loss.couples_margins:  # A shift of all margins changes nothing. This one is scikit-learn's.
            shift = self._centring.rounded(params, np.float64).intercept.mean()
            params = params._replace(intercept=params.intercept - shift)
        for dtype in dict.fromkeys((self.settings.model_dtype, np.float64)):
            model, objective = self._centring.rounded(params, dtype), float(result.objective)
            if dtype == np.float32 or (self._centre is not None and abs(model.intercept).max() > _FAR_INTERCEPT):
                centred: Any = self._centring.centred(model)
                objective = float(_objective(problem, centred._replace(weights=self._scaled(centred.weights))))
            gap = float(result.gap) + max(objective - float(result.objective), 0) * bool(result.certified)
            if gap <= max(enough, 2 * float(result.gap)):
                break
        return result.replace(params=model, objective=objective, gap=gap)

    def _points(self, problem: Any, l1s: np.ndarray, l2s: np.ndarray, tol: float | None) -> Iterator[Result]:
        solver, settings, l1, l2 = self.solver, self.settings, float(l1s[0]), float(l2s[0])
        if _lacks_its_class(problem):
            return itertools.repeat(_never_predicted(problem), len(l1s))
        is_nonconvex, is_l2_fixed = settings.penalty != "l1", bool((l2s == l2).all())
        if l1 and is_l2_fixed:
            penalty: Penalty | None = self._penalty(l1, l2)
        elif is_nonconvex or (l1 and self._structure.groups is not None):
            penalty = None
        else:
            penalty = self._penalty(l1, l2, ProportionalElasticNet if l1 else _ridge)
        if penalty is None or not isinstance(solver, FiniteSumSolver | DCA | None):
            return self._one_by_one(problem, l1s, l2s, tol)
        problem, strengths = problem.replace(penalty=penalty), self._largest_factor * (l1s if l1 else l2s)
        key = jax.random.key(settings.seed)
        return paths.points(problem, strengths, solver, key=key, tol=tol, max_steps=settings.max_steps)

    def _one_by_one(self, problem: Any, l1s: np.ndarray, l2s: np.ndarray, tol: float | None) -> Iterator[Result]:
        """An online solver starts afresh each time, since its few passes are a regularisation of their own."""
        quiet, params = replace(self.settings, progress=False), None
        for l1, l2 in zip(l1s.tolist(), l2s.tolist(), strict=True):
            result = _solve(problem.replace(penalty=self._penalty(l1, l2)), self.solver, quiet, tol, params=params)
            params = None if self._is_online else result.params
            yield result

    @functools.cached_property
    def _centring(self) -> Centring:
        return Centring(np.zeros(0) if self._centre is None else self._centre, 0.0)

    def _scaled(self, weights: np.ndarray) -> np.ndarray:
        """From the user's units to those of the problems. The weights may be padded."""
        if self._scales is None:
            return weights
        return (weights.T * np.pad(self._scales, (0, len(weights) - len(self._scales)), constant_values=1)).T

    def _unscaled(self, weights: np.ndarray) -> np.ndarray:
        """The way back, which rounding must not take beyond a bound."""
        if self._scales is None:
            return weights
        weights = weights / self._scaled(np.ones(weights.shape))
        if self._structure.bounds is not None:
            weights[: self._shape[1]] = np.clip(weights[: self._shape[1]].T, *self._structure.bounds).T
        return weights

    def _as_solved(self, coefficients: Coefficients) -> Coefficients:
        weights, intercept = coefficients
        return Coefficients(
            self._scaled(weights), intercept if self._centre is None else intercept + self._centre @ weights
        )

    def _as_given(self, coefficients: Coefficients) -> Coefficients:
        weights, intercept = self._unscaled(coefficients.weights), coefficients.intercept
        return Coefficients(weights, intercept if self._centre is None else intercept - self._centre @ weights)

    def _joined(self, runs: Sequence[Sequence[Result]], l1: float, l2: float) -> Fit:
        """From the results of each problem, of which the last counts."""
        results = [run[-1] for run in runs]
        weights, intercept = Coefficients.of([result.params for result in results], self._shape[1])
        solved = next(run for run in runs if run[-1].solver is not None)
        traces = [jax.tree.map(lambda column, n=int(each.steps): np.asarray(column)[:n], each.trace) for each in solved]
        return Fit(
            coefficients=Coefficients(weights, intercept),
            objective=sum(float(result.objective) for result in results),
            gap=sum(float(result.gap) for result in results),
            certified=all(result.certified for result in results),
            status=Status(max(int(result.status) for result in results)),
            steps=max(sum(int(result.steps) for result in run) for run in runs),
            solver=solved[-1].solver,
            trace=jax.tree.map(lambda *columns: np.concatenate(columns), *traces),
            settings=self._settings_at((l1, l2)),
        )


def loss_of(targets: Targets, settings: Settings) -> Loss:
    n_classes = None if targets.classes is None else len(targets.classes)
    return choosing.build_loss(targets.loss, n_classes=n_classes, **settings.loss_options)


def build_problems(
    rows: Rows, shape: tuple[int, int], targets: Targets, settings: Settings, penalty: Penalty, padding: str | None
) -> list[LinearProblem]:
    """`shape` is that of the rows before their padding."""
    loss, weights, n_rows = loss_of(targets, settings), targets.weights, rows.shape[0]
    build: Any = LinearProblem
    options = {"fit_intercept": settings.fit_intercept, "sample_weight": weights}
    if padding is not None:
        options["sample_weight"] = padded_vector(np.ones(shape[0], rows.dtype) if weights is None else weights, n_rows)
    if padding not in (None, "chunk"):  # A stream's state names the class of its problem.
        build, options["given_shape"] = PaddedProblem, jax.device_put(np.array(shape, np.int32))
    arrays = targets.by_problem(are_tied=settings.structure.groups is not None)
    padded = jax.tree.map(lambda array: padded_vector(array, n_rows, "edge"), arrays)
    return [build(rows, y, loss, penalty, offset=offset, **options) for y, offset in padded]


def _ridge(_: Any, l2: Any) -> Penalty:
    return L2(l2)


def _for_problem(settings: Settings, index: int) -> Settings:
    """Each of several targets or classes has a checkpoint of its own, within that of the first."""
    if not index or settings.checkpoint is None:
        return settings
    return replace(settings, checkpoint=os.path.join(settings.checkpoint, f"problem-{index}"))


def _solve(problem: Any, solver: Any, settings: Settings, tol: float | None, **start: Any) -> Result:
    options = {name: getattr(settings, name) for name in ("max_steps", "progress", "checkpoint", "checkpoint_every")}
    return solve(problem, solver, key=jax.random.key(settings.seed), tol=tol, **start, **options)


def _in_float64(tree: Any) -> Any:
    return jax.tree.map(lambda leaf: leaf.astype(jnp.float64) if jnp.result_type(leaf) == np.float32 else leaf, tree)


def _tolerance_unit(problem: Any) -> float:
    """The loss with no weights. With no penalty the gap is the length of a gradient, which goes as its root.

    But the slopes of a loss with kinks do not grow with the labels.
    """
    baseline = problem.working_form().baseline()
    # With constant labels, the loss is nothing but rounding.
    floor = np.finfo(np.float64).eps * float(np.square(np.asarray(baseline.params.intercept)).max())
    loss = max(float(baseline.loss), floor)
    if not 0 < loss < math.inf:
        return 1.0
    penalty = problem.penalty.inner if isinstance(problem.penalty, Boxed) else problem.penalty
    if any(np.asarray(leaf).any() for leaf in jax.tree.leaves(penalty)):
        return loss
    return math.sqrt(loss) if problem.loss.is_smooth else 1.0


def _lacks_its_class(problem: Any) -> bool:
    """In one class against the rest, that class may have no weight."""
    if getattr(problem, "sample_weight", None) is None or not problem.loss.is_classifier or problem.loss.margin_shape:
        return False
    return not np.asarray(problem.sample_weight)[np.asarray(problem.y) > 0].any()


def _never_predicted(problem: LinearProblem) -> Result:
    """A margin of -1 has no loss, for the hinge and its square. No solver runs."""
    fields: Any = (
        (np.zeros(problem.weights_shape, np.float32), np.float32(-1)),
        0.0,
        0.0,
        True,
        Status.CONVERGED,
        0,
        None,
        None,
        None,
    )
    return Result(LinearModel(*fields[0]), *fields[1:])


@Compiled
def _objective(problem: LinearProblem, params: LinearModel) -> jax.Array:
    return problem.objective(params)


@Compiled
def _margins_and_losses(problem: Any, params: LinearModel) -> tuple[jax.Array, jax.Array]:
    margins = problem.margins(params)
    return margins, jax.vmap(problem.loss.value)(problem.y, margins) if problem.mesh is None else problem.losses(params)
