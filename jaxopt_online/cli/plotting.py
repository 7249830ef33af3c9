"""Draw a training run or a path. matplotlib is an extra, and is imported only here."""

from collections.abc import Iterator
from contextlib import contextmanager
from importlib.util import find_spec
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from jaxopt_online.cli.run import Run
from jaxopt_online.cli.sweep import Scores, Sweep
from jaxopt_online.cli.terminal import writing
from jaxopt_online.io.atomic import atomic_write

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_SUFFIXES = (".png", ".svg", ".pdf")
_MOST_MARKERS = 40


def check_can_plot(path: str) -> None:
    if Path(path).suffix.lower() not in _SUFFIXES:
        raise ValueError(f"cannot plot to {path}: the name must end in one of {', '.join(_SUFFIXES)}")
    if find_spec("matplotlib") is None:
        raise ValueError("--plot needs matplotlib; install it with: pip install matplotlib")


def plot_run(path: str, run: Run, title: str) -> None:
    from matplotlib.ticker import MaxNLocator

    steps, marker = np.arange(1, run.steps + 1), "o" if run.steps <= _MOST_MARKERS else ""
    with _panels(path, title, 1, 3) as panels:
        fit, gap, sparsity = panels
        fit.plot(steps, run.objectives, marker=marker, label=f"objective, after the {run.unit}")
        if run.is_online:
            fit.plot(steps, run.progressive_losses, marker=marker, label="progressive loss, during it (no penalty)")
        fit.set_ylabel("mean over the rows")
        fit.legend(frameon=False)

        gap.plot(steps, run.gaps, marker=marker, color="C3")
        gap.set_ylabel("gap: a bound on objective − optimum" if run.certified else "stationarity")
        if (run.gaps > 0).any():
            gap.set_yscale("log")

        _draw_counts(sparsity, steps, run.nonzero_counts, marker, f"non-zero weights, of {run.weights.size:,}")
        for axes in panels:
            axes.set_xlabel(run.unit)
            axes.xaxis.set_major_locator(MaxNLocator("auto", integer=True, min_n_ticks=1))


def plot_sweep(path: str, sweep: Sweep, title: str) -> None:
    from matplotlib.ticker import PercentFormatter

    strengths = sweep.strengths
    with _panels(path, title, 2, 2) as panels:
        weights, loss, sparsity, score = panels
        if shown := sweep.curves.shape[1]:
            weights.plot(strengths, sweep.curves, linewidth=1)
        is_partial = shown < sweep.nonzeros.max()
        weights.set_ylabel(f"the first {shown} weights to grow" if is_partial else "weights")
        _draw_counts(sparsity, strengths, sweep.nonzeros, ".", "non-zero weights")

        _draw_scores(loss, strengths, sweep.loss, "held-out loss")
        is_accuracy = sweep.score.name == "accuracy"
        _draw_scores(score, strengths, sweep.score, f"held-out {'accuracy' if is_accuracy else 'RMSE'}")
        if is_accuracy:
            score.yaxis.set_major_formatter(PercentFormatter(1))

        for axes in panels:
            axes.axvline(sweep.strength, color="0.3", linestyle="--", linewidth=1, label="chosen")
        loss.legend(frameon=False)
        weights.set_xscale("log")
        weights.invert_xaxis()
        for axes in (sparsity, score):
            axes.set_xlabel(f"{sweep.penalty} strength, from strong to weak")


@contextmanager
def _panels(path: str, title: str, rows: int, columns: int) -> Iterator[list["Axes"]]:
    """Axes to draw on, which are saved afterwards."""
    from matplotlib.figure import Figure  # unlike pyplot, this needs no display

    figure = Figure(figsize=(12, 4 * rows), dpi=150, layout="constrained")
    figure.suptitle(title.encode(errors="replace").decode(), parse_math=False)
    panels = list(figure.subplots(rows, columns, sharex=True, squeeze=False).flat)
    for axes in panels:
        axes.spines[["top", "right"]].set_visible(False)
        axes.grid(alpha=0.25)
    yield panels
    with writing(path), atomic_write(path) as file:
        figure.savefig(file, format=Path(path).suffix[1:].lower())


def _draw_counts(axes: "Axes", places: np.ndarray, counts: np.ndarray, marker: str, label: str) -> None:
    from matplotlib.ticker import MaxNLocator, StrMethodFormatter

    axes.plot(places, counts, marker=marker, color="C2")
    axes.set_ylabel(label)
    axes.set_ylim(0, 1.1 * counts.max(initial=1))
    axes.yaxis.set_major_locator(MaxNLocator("auto", integer=True, steps=[1, 2, 5, 10]))
    axes.yaxis.set_major_formatter(StrMethodFormatter("{x:,.0f}"))


def _draw_scores(axes: "Axes", strengths: np.ndarray, scores: Scores, label: str) -> None:
    mean, error = scores.mean, scores.error
    axes.plot(strengths, mean, marker=".", label=f"mean of {len(scores.by_fold)} folds")
    axes.fill_between(strengths, mean - error, mean + error, alpha=0.25, linewidth=0, label="± one standard error")
    axes.set_ylabel(label)
