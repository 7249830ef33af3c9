"""Draw a training run or a cross-validated path, to a file."""

from collections.abc import Iterator
from contextlib import contextmanager
from importlib.util import find_spec
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from jaxopt_online import plotting
from jaxopt_online.cli.run import Run
from jaxopt_online.cli.sweep import Scores, Sweep
from jaxopt_online.cli.terminal import writing
from jaxopt_online.io.atomic import atomic_write

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_SUFFIXES = (".png", ".svg", ".pdf")


def check_can_plot(path: str) -> None:
    if Path(path).suffix.lower() not in _SUFFIXES:
        raise ValueError(f"cannot plot to {path}: the name must end in one of {', '.join(_SUFFIXES)}")
    if find_spec("matplotlib") is None:
        raise ValueError("--plot needs matplotlib; install it with: pip install matplotlib")


def plot_run(path: str, run: Run, title: str) -> None:
    losses = {f"objective, after the {run.unit}": run.objectives}
    if run.is_online:
        losses["progressive loss, during it (no penalty)"] = run.progressive_losses
    with _panels(path, title, 1, 3) as panels:
        fit, gap, sparsity = panels
        plotting.curves(fit, losses, ylabel="mean over the rows")
        plotting.curves(gap, {"gap": run.gaps}, legend=False, ylabel=plotting.gap_label(run.certified), yscale="log")
        counted = f"non-zero weights, of {run.weights.size:,}"
        plotting.curves(sparsity, {"non-zeros": run.nonzero_counts}, legend=False, ylabel=counted)
        plotting.scale_for_counts(sparsity)
        for axes in panels:
            axes.set_xlabel(run.unit)
            plotting.tick_whole_steps(axes)


def plot_sweep(path: str, sweep: Sweep, title: str) -> None:
    from matplotlib.ticker import PercentFormatter

    strengths = sweep.strengths
    with _panels(path, title, 2, 2) as panels:
        weights, loss, sparsity, score = panels
        plotting.draw_path(weights, sparsity, strengths, sweep.curves, sweep.nonzeros)
        _draw_scores(loss, strengths, sweep.loss, "held-out loss")
        is_accuracy = sweep.score.name == "accuracy"
        _draw_scores(score, strengths, sweep.score, f"held-out {'accuracy' if is_accuracy else 'RMSE'}")
        if is_accuracy:
            score.yaxis.set_major_formatter(PercentFormatter(1))

        for axes in panels:
            axes.axvline(sweep.strength, color="0.3", linestyle="--", linewidth=1, label="chosen")
        loss.legend(frameon=False)
        for axes in (sparsity, score):
            axes.set_xlabel(f"{sweep.penalty} strength, from strong to weak")


@contextmanager
def _panels(path: str, title: str, rows: int, columns: int) -> Iterator[list["Axes"]]:
    """Axes to draw on, which are saved afterwards."""
    from matplotlib.figure import Figure  # unlike pyplot, this needs no display

    figure = Figure(figsize=(12, 4 * rows), dpi=150, layout="constrained")
    figure.suptitle(title.encode(errors="replace").decode(), parse_math=False)
    yield plotting.panels(rows, columns, figure=figure, sharex=True)
    with writing(path), atomic_write(path) as file:
        figure.savefig(file, format=Path(path).suffix[1:].lower())


def _draw_scores(axes: "Axes", strengths: np.ndarray, scores: Scores, label: str) -> None:
    mean, error = scores.mean, scores.error
    axes.plot(strengths, mean, marker=".", label=f"mean of {len(scores.by_fold)} folds")
    axes.fill_between(strengths, mean - error, mean + error, alpha=0.25, linewidth=0, label="± one standard error")
    axes.set_ylabel(label)
