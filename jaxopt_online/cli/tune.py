"""`jaxopt-online tune`."""

import os
import sys
import time
from argparse import Namespace
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from jaxopt_online.catalog import FINITE_SUM_SOLVERS
from jaxopt_online.cli import report, scoring
from jaxopt_online.cli.files import Dataset
from jaxopt_online.cli.plotting import WeightCurves, plot_path
from jaxopt_online.cli.terminal import CommandError, print_json, print_table, warn
from jaxopt_online.core.processes import SINGLE_PROCESS
from jaxopt_online.fitting import advice
from jaxopt_online.fitting.advice import FLAGS, counted
from jaxopt_online.fitting.scaling import largest_over_typical
from jaxopt_online.fitting.settings import Settings, Sharding
from jaxopt_online.fitting.targets import random_folds

if TYPE_CHECKING:
    from jaxopt_online.fitting.cross_validation import GridScores
    from jaxopt_online.fitting.training import Fit


class HeldOut(NamedTuple):
    """A score's mean over the folds and its standard error, at each strength."""

    name: str
    mean: np.ndarray
    error: np.ndarray

    @classmethod
    def of(cls, name: str, grid: "GridScores", values: np.ndarray) -> "HeldOut":
        """Along the path that was chosen."""
        from jaxopt_online.fitting.cross_validation import standard_errors

        by_fold = grid.by_path(values)[:, grid.chosen_place[0]]
        with np.errstate(invalid="ignore", over="ignore"):
            return cls(name, by_fold.mean(axis=0), standard_errors(by_fold))


def run(options: Namespace) -> None:
    if options.l2 and options.penalty == "l2":
        raise ValueError("--penalty l2 chooses the L2 strength; leave out --l2, or hold it fixed with --penalty l1")
    if options.l1_ratio and (options.l2 or options.penalty == "l2"):
        raise ValueError("--l1-ratio sets the L2 strengths; leave out --l2 and --penalty l2")
    sharding = _sharding(options)
    data = Dataset(options, np.float64)  # The weak end of a path is too ill-conditioned for less.
    folds = random_folds(data.targets, options.folds, options.seed)
    from jaxopt_online.core.result import Status

    start, curves = time.perf_counter(), WeightCurves(options.strengths)
    grid, fit = _search(options, data, folds, curves, sharding)
    seconds, (l1, l2), chosen = time.perf_counter() - start, grid.chosen, grid.chosen_place[1]
    loss = HeldOut.of("loss", grid, np.where(grid.statuses == Status.DIVERGED, np.nan, -grid.scores))
    score = HeldOut.of("rmse" if data.targets.classes is None else "accuracy", grid, grid.metrics)
    penalty, unconverged = "l1" if grid.is_along_l1 else "l2", int(np.count_nonzero(grid.statuses != Status.CONVERGED))

    figures = data.figures | {"l1": l1, "l2": l2} | report.fit_figures(fit, seconds)
    figures |= {"folds": options.folds, "penalty": penalty, "strength": figures[penalty], "rule": options.rule}
    if options.l1_ratio:
        figures["l1_ratio"] = options.l1_ratio[grid.chosen_place[0]]
    path: dict[str, Any] = {"strengths": grid.path.tolist(), "nonzeros": curves.nonzeros}
    for name, mean, error in (loss, score):
        figures[f"cv_{name}"] = float(mean[chosen])
        path |= {name: mean.tolist(), f"{name}_error": error.tolist()}
    figures |= {"unconverged": unconverged, "path": path}

    if fit.status == Status.DIVERGED or not np.isfinite(figures["cv_loss"]):
        if options.json:
            print_json(figures | {"status": "diverged"})
        raise CommandError.diverged(has_step_size=False)
    tested, saved = data.save_and_test(fit)
    if unconverged:
        warn(data.uneven_features)
    work = f"{counted(grid.scores.size + options.strengths, 'fit')} in {seconds:.1f} s with compiling"
    span = f"{options.strengths} strengths from {grid.path[0]:.3g} to {grid.path[-1]:.3g}"
    model, strengths = data.describe_model(fit), f"--{penalty} {figures[penalty]:g}"
    strengths += f" --l2 {l2:g}" if options.l1_ratio and l1 and l2 else ""
    rule = "the strongest within one standard error of " * (options.rule == "1se")
    summary = {
        "Data": data.description,
        "Solver": f"{fit.solver_name}, {work}",
        "Chosen": f"{strengths}, {rule}the lowest held-out loss of {span}",
        "Held out": f"{_describe(loss, chosen)}, {_describe(score, chosen)}, over {options.folds} folds",
        "Model": model,
    }
    summary |= report.fit_summary(fit) | saved
    if options.plot is not None:
        plot_path(
            options.plot,
            f"{os.path.basename(options.data)}: {model}",
            grid,
            curves,
            curves.names(fit.model(data.targets, **data.reading)),
            loss,
            score,
        )
        summary["Plot"] = options.plot
    warn(unconverged and advice.folds_not_converged(unconverged, grid.scores.size, FLAGS))
    warn(fit.status != Status.CONVERGED and f"in the saved model, {advice.not_converged(fit, FLAGS)}")
    warn(advice.doubtful_strength(grid, fit, FLAGS))

    if options.json:
        print_json(figures | ({score.name: figures[f"cv_{score.name}"]} if options.test is None else tested))
    else:
        print_table(summary)


def _sharding(options: Namespace) -> Sharding | None:
    if (options.devices or 1) == 1 and not options.shard_by:
        return None
    from jaxopt_online.cli.devices import count_devices, device_mesh, provide_cpu_devices

    provide_cpu_devices(options.devices)
    return Sharding(SINGLE_PROCESS, device_mesh(SINGLE_PROCESS, count_devices(options.devices)), options.shard_by, None)


def _search(
    options: Namespace, data: Dataset, folds: np.ndarray, curves: WeightCurves, sharding: Sharding | None
) -> tuple["GridScores", "Fit"]:
    from tqdm import tqdm

    from jaxopt_online.fitting.cross_validation import SearchSpace, cross_validate, refit
    from jaxopt_online.fitting.training import Trainer

    targets, X = data.targets, data.take_rows()
    is_uneven, n_paths = data.uneven_features or options.target, options.folds * len(options.l1_ratio or [1]) + 1
    settings = Settings(
        l1=float(options.penalty != "l2"),  # Any strength shows which solvers fit, and the path replaces it.
        l2=options.l2 or float(options.penalty == "l2"),
        solver=options.solver,
        offered=tuple(FINITE_SUM_SOLVERS),
        max_steps=options.passes,
        tol=options.tol,
        seed=options.seed,
        sharding=sharding,
        **data.settings,
    )
    search = SearchSpace(
        np.zeros(1) if options.penalty == "l2" else None,
        np.array([options.l2]) if options.l2 or options.penalty not in (None, "l2") else None,
        options.strengths,
        options.ratio,
        metric=lambda _, rows, margins: scoring.held_out_score(targets, rows, margins),
        unevenness=largest_over_typical(X) if is_uneven and not options.standardize else None,
        l1_ratios=options.l1_ratio and np.array(options.l1_ratio),
        rule=options.rule,
        n_jobs=options.jobs,
    )
    trainer = Trainer(X, targets._replace(weights=targets.row_weights), settings)  # So it shares the folds' code.
    del X  # JAX keeps a copy of its own.
    with tqdm(total=n_paths * options.strengths, unit="fit", disable=not sys.stderr.isatty()) as bar:
        splits = ((folds != fold, folds == fold) for fold in range(options.folds))

        def show_progress(_: int, assessment: Any) -> None:
            bar.set_postfix(gap=assessment.gap, refresh=False)
            bar.update()

        def record(fit: "Fit") -> None:
            curves.record(fit.coefficients.weights)
            show_progress(0, fit.assessment)

        grid = cross_validate(trainer, splits, search, show_progress)
        return grid, refit(trainer, grid, record, search.n_jobs)


def _describe(scores: HeldOut, chosen: int) -> str:
    mean, error = scores.mean[chosen], scores.error[chosen]
    if scores.name == "accuracy":
        return f"accuracy {mean:.2%} +/- {error:.2%}"
    return f"{'loss' if scores.name == 'loss' else 'root mean squared error'} {mean:.4g} +/- {error:.2g}"
