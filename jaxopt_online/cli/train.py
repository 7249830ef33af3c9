"""`jaxopt-online train`."""

import math
import os
from argparse import Namespace

import numpy as np

from jaxopt_online.cli.advice import warn_of_poor_outcome
from jaxopt_online.cli.dataset import Dataset
from jaxopt_online.cli.plotting import plot_run
from jaxopt_online.cli.targets import Targets
from jaxopt_online.cli.terminal import CommandError, print_json, print_table

_FINEST_FLOAT32_GAP = 1e-5
"""As a share of the objective. A hundred roundings: below that, float32 cannot be trusted to show a gap."""


def run(options: Namespace) -> None:
    data = _read(options)
    from jaxopt_online.cli.fitting import Settings, fit

    chosen = ("l1", "l2", "solver", "step_size", "passes", "tol", "seed")
    settings = Settings(fit_intercept=not options.no_intercept, **{name: vars(options)[name] for name in chosen})
    outcome = fit(data.take_rows, data.targets, settings)
    figures = data.figures | outcome.figures()

    if outcome.status == "diverged":
        if options.json:
            print_json(figures)
        has_step_size = outcome.is_online or options.step_size is not None
        remedy = "Use a smaller --step-size, or scale" if has_step_size else "Scale"
        raise CommandError(
            f"training diverged, so no model was saved. {remedy} the features (--unit-rows does) and the labels"
        )
    score, saved = data.save_and_test(outcome)
    model = data.describe_model(options.l1, options.l2)
    summary = {"Data": data.description, "Model": model} | outcome.summary() | saved
    if options.plot is not None:
        plot_run(options.plot, outcome, f"{os.path.basename(options.data)}: {model}")
        summary["Plot"] = options.plot
    warn_of_poor_outcome(outcome, tol=options.tol, l1=options.l1)

    if options.json:
        print_json(figures | score)
    else:
        print_table(summary)


def _read(options: Namespace) -> Dataset:
    tol = options.tol or math.inf

    def has_large_labels(targets: Targets) -> bool:
        with np.errstate(over="ignore"):
            best_constant_loss = np.var(targets.values) / 2
        return targets.classes is None and bool(tol < _FINEST_FLOAT32_GAP * best_constant_loss)

    return Dataset(options, np.float64 if tol < _FINEST_FLOAT32_GAP else np.float32, has_large_labels)
