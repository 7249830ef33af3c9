"""`jaxopt-online train`."""

import math
import os
from argparse import Namespace
from contextlib import suppress
from typing import Any

import numpy as np
from scipy.sparse import csr_array

from jaxopt_online.cli.advice import warn_of_poor_outcome, warn_of_uneven_features
from jaxopt_online.cli.paths import check_outputs
from jaxopt_online.cli.plotting import check_can_plot, plot_run
from jaxopt_online.cli.scoring import describe_score, measure
from jaxopt_online.cli.targets import Targets, choose_targets
from jaxopt_online.cli.terminal import CommandError, counted, print_json, print_table, writing
from jaxopt_online.io import FileLayout, Model, load_svmlight, save_model
from jaxopt_online.io.scaling import scale_rows_to_unit_length

_FINEST_FLOAT32_GAP = 1e-5
"""As a share of the objective. A hundred roundings: below that, float32 cannot be trusted to show a gap."""
_COPIES_OF_WEIGHTS = 4
"""No solver gets by with fewer: its state before and after a pass, the model, and the gradient."""


def run(options: Namespace) -> None:
    if options.data == options.test == "-":
        raise ValueError("standard input can be read only once; give --test a file")
    check_outputs([options.output, options.plot], inputs=[options.data, options.test])
    if options.plot is not None:
        check_can_plot(options.plot)

    X, targets, layout = _read(options)
    # Read before training, so that a bad test file costs no time.
    test = None if options.test is None else load_svmlight(options.test, layout=layout, dtype=X.dtype)
    figures: dict[str, Any] = {"rows": X.shape[0], "features": X.shape[1], "loss": targets.loss}
    summary = {"Data": _describe_data(X, targets), "Model": _describe_model(targets, options)}

    rows = [X]  # the only reference, for `fit` to take: JAX keeps a copy of its own
    del X
    from jaxopt_online.cli.fitting import Settings, fit

    chosen = ("l1", "l2", "solver", "step_size", "passes", "tol", "seed")
    settings = Settings(fit_intercept=not options.no_intercept, **{name: vars(options)[name] for name in chosen})
    outcome = fit(rows.pop, targets, settings)
    figures |= outcome.figures()
    summary |= outcome.summary()

    if outcome.status == "diverged":
        if options.json:
            print_json(figures)
        raise CommandError(
            "training diverged, so no model was saved. Use a smaller --step-size, "
            "or scale the features (--unit-rows does) and the labels"
        )
    model = Model(
        outcome.weights,
        outcome.intercept,
        loss=targets.loss,
        labels=targets.classes,
        zero_based=layout.zero_based,
        unit_rows=options.unit_rows,
    )
    with writing(options.output):
        save_model(options.output, model)
    if test is not None:
        X_test, y_test = test
        figures |= measure(model, model.decision_function(X_test), y_test)
        summary["Test"] = describe_score(figures, len(y_test))
    summary["Saved"] = options.output
    if options.plot is not None:
        plot_run(options.plot, outcome, f"{os.path.basename(options.data)}: {summary['Model']}")
        summary["Plot"] = options.plot
    warn_of_poor_outcome(outcome, tol=options.tol, l1=options.l1)

    if options.json:
        print_json(figures)
    else:
        print_table(summary)


def _read(options: Namespace) -> tuple[csr_array, Targets, FileLayout]:
    tol = options.tol or math.inf
    dtype = np.float64 if tol < _FINEST_FLOAT32_GAP else np.float32
    X, y, layout = load_svmlight(options.data, dtype=dtype, return_layout=True)
    try:
        targets = choose_targets(y, layout.labels, options.loss)
    except ValueError as error:
        raise ValueError(f"{'standard input' if options.data == '-' else options.data}: {error}") from None
    if targets.classes is None:
        with np.errstate(over="ignore"):
            if tol < _FINEST_FLOAT32_GAP * np.var(y) / 2:  # the objective of the best constant
                X = X.astype(np.float64, copy=False)
    _check_memory(X, len(targets.classes or ()) if targets.loss == "multinomial" else 1)
    if options.unit_rows:
        scale_rows_to_unit_length(X)
    warn_of_uneven_features(X, first_index=int(not layout.zero_based))
    return X, targets, layout


def _check_memory(X: csr_array, n_columns: int) -> None:
    """A small file can ask for a huge model, and the system would end the process without a word."""
    needed = _COPIES_OF_WEIGHTS * X.shape[1] * n_columns * X.dtype.itemsize
    with suppress(AttributeError, ValueError):  # not every system tells its memory
        if needed > (installed := os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")) > 0:
            raise CommandError(
                f"training {X.shape[1]:,} x {n_columns:,} weights needs at least {needed / 1e9:,.0f} GB, and "
                f"this machine has {installed / 1e9:,.0f} GB; number the features without gaps, or use fewer"
            )


def _describe_data(X: csr_array, targets: Targets) -> str:
    sizes = [counted(X.shape[0], "row"), counted(X.shape[1], "feature"), counted(X.nnz, "non-zero")]
    return ", ".join([*sizes, counted(len(targets.classes), "class")] if targets.classes else sizes)


def _describe_model(targets: Targets, options: Namespace) -> str:
    strengths = [f"{name} {strength:g}" for name in ("l1", "l2") if (strength := vars(options)[name])]
    switches = [name.replace("_", " ") for name in ("no_intercept", "unit_rows") if vars(options)[name]]
    return ", ".join([f"{targets.loss} loss", *(strengths or ["no penalty"]), *switches])
