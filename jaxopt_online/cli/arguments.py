"""The commands and their options. Nothing here imports NumPy or JAX, so help comes at once."""

import math
from argparse import ArgumentParser, ArgumentTypeError
from collections.abc import Callable

from jaxopt_online import __version__
from jaxopt_online.catalog import SOLVERS
from jaxopt_online.cli.terminal import PROGRAM

LOSSES = {
    "logistic": "Logistic",
    "hinge": "Hinge",
    "squared-hinge": "SquaredHinge",
    "multinomial": "Multinomial",
    "squared": "Squared",
    "huber": "Huber",
}
"""From the name on the command line to the name of the class."""

_MAX_PASSES = 10**6  # the trace has room for every pass from the start
_DATA_HELP = "a LIBSVM file, plain or compressed; - for standard input"


def build_parser() -> ArgumentParser:
    # An abbreviation that works today could become ambiguous when an option is added.
    parser = ArgumentParser(
        PROGRAM,
        description="Fit sparse, regularised linear models to LIBSVM files.",
        epilog="Exit codes: 0 done, 1 training failed, 2 bad input or usage.",
        allow_abbrev=False,
    )
    parser.add_argument("--version", action="version", version=f"{PROGRAM} {__version__}")
    commands = parser.add_subparsers(dest="command", required=True, title="commands")
    for name, add_options, purpose in (
        ("demo", _add_run_options, "recover a planted model from synthetic text; needs no file"),
        ("train", _add_train_options, "fit a model to a file, and save it"),
        ("predict", _add_predict_options, "apply a saved model to a file"),
    ):
        command = commands.add_parser(name, help=purpose, description=purpose, allow_abbrev=False)
        add_options(command)
        command.add_argument("--json", action="store_true", help="print one JSON object and nothing else")
    return parser


def _add_train_options(parser: ArgumentParser) -> None:
    parser.add_argument("data", metavar="DATA", help=_DATA_HELP)
    parser.add_argument("-o", "--output", metavar="MODEL", required=True, help="where to save the model")
    parser.add_argument("--test", metavar="FILE", help="score the model on this file")

    add = parser.add_argument_group("the model").add_argument
    add("--loss", choices=LOSSES, metavar="NAME", help=f"{', '.join(LOSSES)} (default: from the labels)")
    add("--l1", type=_magnitude, default=0.0, metavar="X", help="L1 strength, for fewer weights (default: 0)")
    add("--l2", type=_magnitude, default=0.0, metavar="X", help="squared L2 strength (default: 0)")
    add("--no-intercept", action="store_true", help="keep the intercept at zero")
    add("--unit-rows", action="store_true", help="scale each row to length 1, now and when predicting")

    add = parser.add_argument_group("the solver").add_argument
    add("--solver", choices=SOLVERS, metavar="NAME", help=f"{', '.join(SOLVERS)} (default: one that fits)")
    add(
        "--step-size",
        type=_step_size,
        metavar="X",
        help="X/sqrt(t) at row t, or 'adagrad' for a step size for each feature (default: from the data)",
    )
    add("--passes", type=_whole(1, _MAX_PASSES), metavar="N", help="at most N passes (default: 10)")
    add("--tol", type=_magnitude, metavar="X", help="stop at this gap; 0 runs every pass (default: 1e-4 or less)")
    _add_run_options(parser)


def _add_run_options(parser: ArgumentParser) -> None:
    add = parser.add_argument
    add("--seed", type=_whole(0, 2**31 - 1), default=0, metavar="N", help="the random seed (default: 0)")
    add("--plot", metavar="FILE", help="draw the run to a .png, .svg or .pdf file; needs matplotlib")


def _add_predict_options(parser: ArgumentParser) -> None:
    add = parser.add_argument
    add("model", metavar="MODEL", help="a file that train wrote")
    add("data", metavar="DATA", help=_DATA_HELP)
    add("-o", "--output", metavar="FILE", help="where to write the predictions (default: standard output)")
    add(
        "--probability",
        action="store_true",
        help="write the probability of the larger of two labels, or of each of more, in place of a label",
    )


def _number(text: str) -> float:
    try:
        return float(text)
    except ValueError:
        return math.nan


def _magnitude(text: str) -> float:
    if not 0 <= (number := _number(text)) < math.inf:
        raise ArgumentTypeError(f"must be a finite number, zero or more, not {text!r}")
    return number


def _step_size(text: str) -> float | str:
    if text != "adagrad" and not 0 < _number(text) < math.inf:
        raise ArgumentTypeError(f"must be a positive number or 'adagrad', not {text!r}")
    return text if text == "adagrad" else float(text)


def _whole(least: int, most: int) -> Callable[[str], int]:
    def parse(text: str) -> int:
        if not (least <= (number := _number(text)) <= most and number.is_integer()):
            raise ArgumentTypeError(f"must be a whole number from {least} to {most:,}, not {text!r}")
        return int(number)

    return parse
