"""Draw a training run. matplotlib is an extra, and is imported only here."""

from importlib.util import find_spec
from pathlib import Path

import numpy as np

from jaxopt_online.cli.run import Run
from jaxopt_online.cli.terminal import writing
from jaxopt_online.io.atomic import atomic_write

_SUFFIXES = (".png", ".svg", ".pdf")


def check_can_plot(path: str) -> None:
    if Path(path).suffix.lower() not in _SUFFIXES:
        raise ValueError(f"cannot plot to {path}: the name must end in one of {', '.join(_SUFFIXES)}")
    if find_spec("matplotlib") is None:
        raise ValueError("--plot needs matplotlib; install it with: pip install matplotlib")


def plot_run(path: str, run: Run, title: str) -> None:
    from matplotlib.figure import Figure  # unlike pyplot, this needs no display
    from matplotlib.ticker import MaxNLocator, StrMethodFormatter

    figure = Figure(figsize=(10, 4), dpi=150, layout="constrained")
    figure.suptitle(title.encode(errors="replace").decode(), parse_math=False)
    fit, sparsity = figure.subplots(1, 2, sharex=True)
    passes, marker = np.arange(1, run.passes + 1), "o" if run.passes <= 40 else ""

    fit.plot(passes, run.objectives, marker=marker, label="objective, after the pass")
    fit.plot(passes, run.progressive_losses, marker=marker, label="progressive loss, during it (no penalty)")
    fit.set_ylabel("mean over the rows")
    fit.legend(frameon=False)

    sparsity.plot(passes, run.nonzero_counts, marker=marker, color="C2")
    sparsity.set_ylabel(f"non-zero weights, of {run.weights.size:,}")
    sparsity.set_ylim(0, 1.1 * run.nonzero_counts.max(initial=1))
    sparsity.yaxis.set_major_locator(MaxNLocator("auto", integer=True, steps=[1, 2, 5, 10]))
    sparsity.yaxis.set_major_formatter(StrMethodFormatter("{x:,.0f}"))

    for axes in (fit, sparsity):
        axes.set_xlabel("pass")
        axes.xaxis.set_major_locator(MaxNLocator("auto", integer=True, min_n_ticks=1))
        axes.spines[["top", "right"]].set_visible(False)
        axes.grid(alpha=0.25)
    with writing(path), atomic_write(path) as file:
        figure.savefig(file, format=Path(path).suffix[1:].lower())
