"""Choose the strengths of L1 and L2 by held-out scores along their paths, and fit all rows at the best."""

import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from jaxopt_online.core.driver import Report
from jaxopt_online.core.result import Status
from jaxopt_online.core.threads import interleave, n_cores
from jaxopt_online.fitting.targets import Targets
from jaxopt_online.fitting.training import Coefficients, Fit, Trainer
from jaxopt_online.solving.single import progress_report

Scorer = Callable[[Coefficients, np.ndarray, np.ndarray], float]
"""From a model, the numbers of the held-out rows and their margins to a score."""

_FOLD_TOL = 1e-4
"""As a fraction of the loss with no weights. It is far below the noise of a held-out score."""
_PATH_TOL = 1e-7
"""The same, for the path on all rows, whose weights are for reading."""
_WORTH_A_LONGER_PATH = 1e-2
"""The fraction by which the score would improve beyond the last strength."""
_SPAN, _UNEVEN = 1000, 100
"""A default path spans the first factor in the size of a feature, and is lengthened for one beyond the second."""
_MOST_PATHS = 3


class SearchSpace(NamedTuple):
    """What to try. Strengths are in falling order, and None asks for a path."""

    l1s: np.ndarray | None
    l2s: np.ndarray | None
    n_strengths: int
    ratio: float | None = None
    scorer: Scorer | None = None
    """The highest mean wins. By default it is minus the held-out loss."""
    metric: Scorer | None = None
    """It is recorded, but decides nothing."""
    unevenness: float | None = None
    """The size of the largest feature over the typical one's. If given, a default path grows where it is too short."""
    l1_ratios: np.ndarray | None = None
    """Of `l1` to `l1 + l2`, in place of `l2s`. Each makes a path."""
    rule: str = "best"
    n_jobs: int | None = None
    """The most folds to fit at once. If negative, it counts back from the number of cores, as in joblib."""


class GridScores(NamedTuple):
    """The arrays have an entry for each fold, L2 strength and L1 strength; with `l1_ratios`, for each of those."""

    l1s: np.ndarray
    l2s: np.ndarray
    """With `l1_ratios`, it has an entry for each ratio and L1 strength."""
    scores: np.ndarray
    metrics: np.ndarray
    statuses: np.ndarray
    rule: str = "best"

    @property
    def is_along_l1(self) -> bool:
        return bool(self.l1s.any())

    @property
    def path(self) -> np.ndarray:
        return self.l1s if self.is_along_l1 else self.l2s

    def by_path(self, values: np.ndarray) -> np.ndarray:
        """One of the arrays, with an entry for each fold, path and point."""
        return values if self.is_along_l1 else values.swapaxes(1, 2)

    @property
    def best_place(self) -> tuple[int, int]:
        """The path's and the point's. Of equals the strongest wins, and one that diverged only if all did."""
        means = self._sound_means()
        return divmod(int(np.nanargmax(means)), means.shape[1])

    @property
    def chosen_place(self) -> tuple[int, int]:
        """By the one-standard-error rule, the strongest on the best path whose mean is that near to the best."""
        path, point = self.best_place
        if self.rule == "1se":
            means = self._sound_means()[path]
            error = np.nan_to_num(standard_errors(self.by_path(self.scores))[path, point], posinf=0)
            point = int(np.argmax(means >= means[point] - error))
        return path, point

    @property
    def chosen(self) -> tuple[float, float]:
        """The L1 and the L2 strength."""
        path, point = self.chosen_place
        l1s, l2s = _paths(self.l1s, self.l2s)[path]
        return float(l1s[point]), float(l2s[point])

    def is_still_improving(self, by: float) -> bool:
        """At the weak end of the path, by this fraction of the score."""
        curve = self._best_curve()
        return bool(len(curve) > 1 and curve[-1] - curve[:-1].max() > by * abs(curve[-1]))

    def would_improve(self, by: float) -> bool:
        """Beyond the weak end too, to judge by the parabola through the last three scores."""
        if not self.is_still_improving(by):
            return False
        curve = self._best_curve()
        bend = -np.diff(curve[-3:], 2).sum()
        slope = max(curve[-1] - curve[-2] - bend / 2, 0)
        return not slope**2 <= 2 * bend * by * abs(curve[-1])

    def _best_curve(self) -> np.ndarray:
        return self.by_path(self.scores).mean(axis=0)[self.best_place[0]]  # type: ignore[no-any-return]

    def _sound_means(self) -> np.ndarray:
        means = self.by_path(self.scores).mean(axis=0)
        if np.isnan(means).all():
            raise ValueError("the mean held-out score is NaN at every strength; use another scoring, or fewer folds")
        sound = np.where((self.by_path(self.statuses) == Status.DIVERGED).any(axis=0), np.nan, means)
        return means if np.isnan(sound).all() else sound


def standard_errors(by_fold: np.ndarray) -> np.ndarray:
    """Of the mean over the first axis; zero for a single fold."""
    with np.errstate(invalid="ignore", over="ignore"):
        return by_fold.std(axis=0, ddof=int(len(by_fold) > 1)) / np.sqrt(len(by_fold))


def cross_validate(
    trainer: Trainer,
    splits: Iterable[tuple[Any, Any]],
    search: SearchSpace,
    progress: bool | Report = False,
) -> GridScores:
    """`splits` gives the rows to train on and those to hold out. `progress` is as for `path`.

    Folds are fitted in threads. Scorers and `progress` are called in this one.
    """
    folds = _folds(trainer.targets, splits)
    at_once = _at_once(trainer, search.n_jobs or len(folds))

    def scored(l1s: np.ndarray, l2s: np.ndarray) -> GridScores:
        if search.l1_ratios is not None and l1s.any():
            l2s = np.outer(1 / search.l1_ratios - 1, l1s)
        entries: list[list[tuple[float, float, Status]]] = [[] for _ in folds]

        def score(fold: int, fit: Fit) -> None:
            entries[fold].append((*_scores(trainer, search, fit.coefficients, folds[fold][1]), fit.status))
            if report is not None:
                report(sum(map(len, entries)), fit.assessment)

        with progress_report(progress, len(folds) * len(l1s) * len(l2s), "fit") as report:
            interleave([_fits(trainer, _paths(l1s, l2s), weights) for weights, _ in folds], score, at_once)
        scores, metrics, statuses = np.moveaxis(np.array(entries), -1, 0).reshape(3, -1, len(l2s), len(l1s))
        return GridScores(l1s, l2s, scores, metrics, statuses, search.rule)

    with trainer.on_device():
        l1s, l2s = _candidates(trainer, search)
        is_along_l1 = l1s.any()
        path, given = (l1s, search.l1s) if is_along_l1 else (l2s, search.l2s)
        if search.unevenness is None or search.ratio is not None or given is not None:
            return scored(l1s, l2s)
        # The largest feature decides where a path starts, and the typical one where it should end.
        least = 1 + math.log(search.unevenness, _SPAN) if search.unevenness > _UNEVEN else 1
        for power in least + np.arange(_MOST_PATHS):
            longer = path[0] * (path / path[0]) ** power
            grid = scored(longer, l2s) if is_along_l1 else scored(l1s, longer)
            if not grid.would_improve(_WORTH_A_LONGER_PATH):
                break
    return grid


def refit(trainer: Trainer, grid: GridScores, on_point: Callable[[Fit], object], n_jobs: int | None = None) -> Fit:
    """Of all rows, at the chosen strengths. `on_point` sees each fit of the whole path through them.

    If the trainer's targets have weights, it runs the folds' compiled code.
    """
    (path, chosen), settings = grid.chosen_place, trainer.settings
    is_rough = settings.is_tol_relative and settings.tol is None
    tol = (_PATH_TOL if trainer.loss.is_smooth else _FOLD_TOL) if is_rough else None
    with trainer.on_device():
        points = trainer.path(*_paths(grid.l1s, grid.l2s)[path], tol)
        if settings.is_tol_relative and settings.penalty == "l1":  # An estimator's model is that of a fit by itself.
            apart: list[Fit] = []
            takers: list[Callable[[Fit], object]] = [on_point, apart.append]
            jobs = [points, map(trainer.fit, [grid.chosen])]
            interleave(jobs, lambda job, fit: takers[job](fit), _at_once(trainer, n_jobs or len(jobs)))
            return apart[0]
        for index, fit in enumerate(points):
            on_point(fit)
            if index == chosen:
                on_path = fit
        # A penalty that is not convex must stay at the path's own minimum.
        return trainer.fit(grid.chosen, on_path.coefficients) if settings.is_tol_relative else on_path


def _at_once(trainer: Trainer, n_jobs: int) -> int:
    return min(trainer.paths_at_once, n_jobs if n_jobs > 0 else max(n_cores() + 1 + n_jobs, 1))


def _folds(targets: Targets, splits: Iterable[tuple[Any, Any]]) -> Sequence[tuple[Any, Any]]:
    """The weights to train with, and the rows to score. A fold trains on all rows, so that all have one shape."""
    rows, folds = np.arange(len(targets.values)), []
    for train, test in splits:
        weights, test = targets.row_weights * np.bincount(rows[train], minlength=len(rows)), rows[test]
        targets._replace(weights=weights).check_complete(" that a fold of cv trains on")
        if targets.classes is not None:  # The loss of an unseen class has no bound.
            test = test[np.isin(targets.values[test], targets.values[weights > 0])]
        if targets.row_weights[test].any():
            folds.append((weights, test))
    if not folds:
        raise ValueError("cv must hold out some row of positive weight, whose class is also trained on")
    return folds


def _candidates(trainer: Trainer, search: SearchSpace) -> tuple[np.ndarray, np.ndarray]:
    (l1s, l2s, count, ratio), ratios, settings = search[:4], search.l1_ratios, trainer.settings
    if ratios is not None and not ratios.all():
        if len(ratios) > 1 or l1s is not None:
            raise ValueError(
                "an L1 ratio of zero searches L2 alone, so it goes with no other ratio, and no L1 strength"
            )
        l1s = np.zeros(1)
    is_l1_implied = ratios is not None or l2s is not None or settings.structure.groups is not None
    if l1s is None and not is_l1_implied and not trainer.loss.is_smooth and trainer.loss.is_classifier:
        l1s = np.zeros(1)  # The hinge loss with L1 alone is a linear programme, which is slow to solve even once.
    if l1s is None:
        l1s = trainer.falling_strengths(count, ratio, of_l1=True)
    if l2s is None:
        l2s = np.zeros(1) if l1s.any() else trainer.falling_strengths(count, ratio, of_l1=False)
    return l1s, l2s


def _paths(l1s: np.ndarray, l2s: np.ndarray) -> list[tuple[np.ndarray, np.ndarray]]:
    """The L1 and the L2 strengths along each."""
    if not l1s.any():
        return [(np.zeros_like(l2s), l2s)]
    return [(l1s, np.broadcast_to(each, l1s.shape)) for each in l2s]


def _fits(trainer: Trainer, paths: list[tuple[np.ndarray, np.ndarray]], weights: np.ndarray) -> Iterator[Fit]:
    fold = trainer.with_weights(weights)
    for l1s, l2s in paths:
        yield from fold.path(l1s, l2s, _FOLD_TOL)


def _scores(trainer: Trainer, search: SearchSpace, model: Coefficients, rows: np.ndarray) -> tuple[float, float]:
    margins, losses = (each[rows] for each in trainer.margins_and_losses(model))
    if search.scorer is None:
        score = -float(np.average(losses, weights=trainer.targets.row_weights[rows]))
    else:
        score = search.scorer(model, rows, margins)
    return score, math.nan if search.metric is None else search.metric(model, rows, margins)
