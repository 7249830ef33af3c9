"""`jaxopt-online tune`."""

import os
from argparse import Namespace

import numpy as np

from jaxopt_online.cli.advice import warn_of_poor_sweep
from jaxopt_online.cli.dataset import Dataset
from jaxopt_online.cli.folds import assign_folds
from jaxopt_online.cli.plotting import plot_sweep
from jaxopt_online.cli.terminal import CommandError, counted, print_json, print_table


def run(options: Namespace) -> None:
    if options.l2 and options.penalty == "l2":
        raise ValueError("--penalty l2 chooses the L2 strength; leave out --l2, or hold it fixed with --penalty l1")
    data = Dataset(options, np.float64)  # The weak end of a path is too ill-conditioned for less.
    folds = assign_folds(data.targets, options.folds, options.seed)
    from jaxopt_online.cli.validation import Settings, cross_validate

    # The hinge loss with L1 alone is a linear programme, which is slow to solve even once.
    penalty = options.penalty or ("l2" if data.targets.loss == "hinge" and not options.l2 else "l1")
    chosen = {name: vars(options)[name] for name in ("l2", "strengths", "ratio", "solver", "passes", "tol", "seed")}
    settings = Settings(penalty=penalty, fit_intercept=not options.no_intercept, **chosen)
    sweep, fit = cross_validate(data.take_rows, data.targets, folds, settings)
    strengths = {"l1": 0.0, "l2": options.l2} | {penalty: sweep.strength}
    figures = data.figures | strengths | fit.figures() | sweep.figures()

    if fit.status == "diverged" or not np.isfinite(figures["cv_loss"]):
        if options.json:
            print_json(figures | {"status": "diverged"})
        raise CommandError(
            "training diverged, so no model was saved. Scale the features (--unit-rows does) and the labels"
        )
    score, saved = data.save_and_test(fit)
    work = f"{counted((options.folds + 1) * options.strengths, 'fit')} in {fit.seconds:.1f} s with compiling"
    model = data.describe_model(strengths["l1"], strengths["l2"])
    summary = {"Data": data.description, "Solver": f"{fit.solver}, {work}"} | sweep.summary()
    summary |= {"Model": model} | fit.summary() | saved
    if options.plot is not None:
        plot_sweep(options.plot, sweep, f"{os.path.basename(options.data)}: {model}")
        summary["Plot"] = options.plot
    warn_of_poor_sweep(sweep, fit)

    if options.json:
        held_out = {sweep.score.name: figures[f"cv_{sweep.score.name}"]}
        print_json(figures | (held_out if options.test is None else score))
    else:
        print_table(summary)
