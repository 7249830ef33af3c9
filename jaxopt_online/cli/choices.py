"""The options that `train` and `tune` share, in the terms of `fitting` and of `io.tables`."""

from argparse import Namespace
from types import SimpleNamespace
from typing import Any

from jaxopt_online.catalog import LOSS_OPTIONS, LOSSES
from jaxopt_online.fitting.structure import Features, Structure
from jaxopt_online.io.tables.layout import Roles

_OF_TABLES = ("weight", "offset", "exposure", "ignore", "categorical", "fill")


def flag(name: str) -> str:
    return "--" + name.replace("_", "-")


def roles_of(options: Namespace) -> Roles | None:
    """None unless the data is a table."""
    if not options.target:
        if given := [name for name in _OF_TABLES if vars(options)[name] is not None]:
            raise ValueError(f"{flag(given[0])} is for a table; name the column of its label with --target")
        return None
    offset, is_exposure = offset_of(options)
    if options.unit_rows or getattr(options, "features", None) is not None:
        raise ValueError(f"{'--unit-rows' if options.unit_rows else '--features'} is for LIBSVM files, not for a table")
    ignored, categorical = tuple(options.ignore or ()), tuple(options.categorical or ())
    return Roles(tuple(options.target), options.weight, offset, is_exposure, ignored, categorical, options.fill)


def offset_of(options: Namespace) -> tuple[str | None, bool]:
    """The column of the offset, and whether it holds an exposure."""
    if options.offset and options.exposure:
        raise ValueError("--exposure is an offset too; give only one of them")
    return options.offset or options.exposure, bool(options.exposure)


def loss_options_of(options: Namespace) -> dict[str, float]:
    given = {name: vars(options)[name] for name in LOSS_OPTIONS if vars(options)[name] is not None}
    for loss, entry in LOSSES.items():
        if entry.option in given and options.loss != loss:
            raise ValueError(f"--{entry.option} goes with --loss {loss}")
    return given


def settings_of(options: Namespace, features: Features) -> dict[str, Any]:
    """Those of the loss and of the penalty, but for its strengths."""
    penalty = "l1" if options.penalty in (None, "l2") else options.penalty
    bounds = (
        None
        if options.lower is options.upper is None
        else tuple(dict(each or ()) for each in (options.lower, options.upper))
    )
    asked = SimpleNamespace(
        penalty=penalty,
        penalty_shape=options.penalty_shape,
        penalty_factor=options.penalty_factor and dict(options.penalty_factor),
        feature_groups=options.feature_groups,
        group_ratio=options.group_ratio,
        bounds=bounds,
    )
    structure = Structure.of(features, asked, lambda name: "--lower and --upper" if name == "bounds" else flag(name))
    return {
        "penalty": penalty,
        "penalty_shape": options.penalty_shape,
        "structure": structure,
        "standardize": options.standardize,
        "loss_options": loss_options_of(options),
        "fit_intercept": not options.no_intercept,
        # A table's weights are for reading, so by default they are found as closely as the estimators find them.
        "is_tol_relative": bool(options.target) and options.tol is None,
    }


def shapes_the_penalty(options: Namespace) -> list[str]:
    """The names of those options that were given which go feature by feature."""
    names = ("standardize", "penalty_factor", "feature_groups", "group_ratio", "lower", "upper")
    return [name for name in names if vars(options)[name] is not None and vars(options)[name] is not False]
