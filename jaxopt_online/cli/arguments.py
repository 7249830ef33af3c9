"""The commands and their options. Nothing here imports NumPy or JAX, so help comes at once."""

import math
import re
from argparse import ArgumentParser, ArgumentTypeError
from collections.abc import Callable

from jaxopt_online import __version__
from jaxopt_online.catalog import (
    DC_SOLVERS,
    DISTRIBUTED_SOLVERS,
    FINITE_SUM_SOLVERS,
    FRANK_WOLFE_SOLVERS,
    LOSSES,
    NONCONVEX_PENALTIES,
    ONLINE_SOLVERS,
    RULES,
    SOLVERS,
)
from jaxopt_online.cli.terminal import PROGRAM

_DSO_METHODS = ("sweep", "block-gradient", "variance-reduced")
_LAYOUTS = ("blocks", "rows", "columns")

_MAX_PASSES = 10**6  # the trace has room for every pass from the start
_MAX_STRENGTHS = 10**4
_MAX_WHOLE = 2**31 - 1
_MAX_FEATURES = 2**28 + 1  # the reader's limit, with index 0
_MAX_HASH_BITS = 28
_MAX_SECONDS = 10**6
_DATA_HELP = "a LIBSVM file or a table, plain or compressed; - for standard input"


def build_parser() -> ArgumentParser:
    # An abbreviation that works today could become ambiguous when an option is added.
    parser = ArgumentParser(
        PROGRAM,
        description="Fit sparse, regularised linear models to LIBSVM files, and to CSV, TSV or Parquet tables.",
        epilog="Exit codes: 0 done, 1 training failed, 2 bad input or usage.",
        allow_abbrev=False,
    )
    parser.add_argument("--version", action="version", version=f"{PROGRAM} {__version__}")
    commands = parser.add_subparsers(dest="command", required=True, title="commands")
    for name, add_options, purpose in (
        ("demo", _add_run_options, "recover a planted model from synthetic text; needs no file"),
        ("train", _add_train_options, "fit a model to a file, and save it"),
        ("tune", _add_tune_options, "choose the strength by cross-validation, and save the model that it gives"),
        ("predict", _add_predict_options, "apply a saved model to a file"),
        ("inspect", _add_inspect_options, "show how a saved model was fitted, and its largest weights by name"),
    ):
        command = commands.add_parser(name, help=purpose, description=purpose, allow_abbrev=False)
        add_options(command)
        command.add_argument("--json", action="store_true", help="print one JSON object and nothing else")
    return parser


def _add_train_options(parser: ArgumentParser) -> None:
    add = _add_model_options(parser)
    parser.add_argument(
        "more_data", nargs="*", default=[], metavar="DATA", help="with --stream, more files to read after it"
    )
    add("--l1", type=_magnitude, metavar="X", help="L1 strength, for fewer weights (default: 0)")
    add("--l2", type=_magnitude, metavar="X", help="squared L2 strength (default: 0)")
    add(
        "--l1-radius",
        type=_positive,
        metavar="R",
        help="keep the sum of the weights' sizes within R (default: no bound)",
    )
    add(
        "--penalty",
        choices=("l1", *NONCONVEX_PENALTIES),
        default="l1",
        metavar="NAME",
        help=f"what --l1 is the strength of: l1, or, to spare large weights, {', '.join(NONCONVEX_PENALTIES)} "
        "(default: l1)",
    )
    _add_penalty_options(add)
    add("--features", type=_whole(1, _MAX_FEATURES), metavar="N", help="the data's width (default: as the file needs)")
    _add_table_options(parser)

    add = parser.add_argument_group("the solver").add_argument
    families = {
        "to the optimum": FINITE_SUM_SOLVERS,
        "online": ONLINE_SOLVERS,
        "distributed": DISTRIBUTED_SOLVERS,
        "for --l1-radius": FRANK_WOLFE_SOLVERS,
        "for a non-convex --penalty": DC_SOLVERS,
    }
    names = "; ".join(f"{family}: {', '.join(solvers)}" for family, solvers in families.items())
    default = (
        "the fastest to the optimum; but an online one for --step-size or --tol 0, and, without --tol, "
        "for --passes or for wide data with no penalty"
    )
    add("--solver", choices=SOLVERS, metavar="NAME", help=f"{names} (default: {default})")
    add(
        "--step-size",
        type=_step_size,
        metavar="X",
        help="online, X/sqrt(t) at row t, or 'adagrad' for a step size for each feature; otherwise a constant "
        "(default: from the data)",
    )
    add(
        "--passes",
        type=_whole(1, _MAX_PASSES),
        metavar="N",
        help="at most N passes of an online solver (default: 10; 1 with --stream), or N steps of another "
        "(default: its own limit)",
    )
    add("--tol", type=_magnitude, metavar="X", help="stop at this gap; 0 runs every pass (default: 1e-4 or less)")
    add(
        "--dso-method",
        choices=_DSO_METHODS,
        metavar="NAME",
        help=f"{', '.join(_DSO_METHODS)} (default: sweep, if it fits)",
    )
    _add_stream_options(parser)
    _add_checkpoint_options(parser)
    _add_scaling_options(parser)
    _add_run_options(parser)


def _add_penalty_options(add: Callable[..., object]) -> None:
    add(
        "--penalty-shape",
        type=_positive,
        metavar="X",
        help="gamma for mcp (default: 3) and scad (3.7), the cap of capped-l1 (1), or the scale of log-sum (1)",
    )
    add("--standardize", action="store_true", help="penalise as if each feature had a standard deviation of one")
    by_name = {"type": _named_number, "action": "append", "metavar": "[NAME=]X"}
    add("--penalty-factor", **by_name, help="a factor on the penalty of a column or a feature; 0 leaves it free")
    add("--lower", **by_name, help="the least weight of a column or a feature; with no name, of all the others")
    add("--upper", **by_name, help="the greatest, likewise. These three can be given many times")
    add(
        "--feature-groups",
        type=_groups,
        metavar="WHICH",
        help="make L1 a group lasso: 'features' ties each across classes or targets, 'columns' ties a column's levels "
        "too, and 0,0,1,... gives the group of each",
    )
    add(
        "--group-ratio",
        type=_proportion,
        metavar="X",
        help="the part of L1 on groups, and not on single weights (default: 1)",
    )


def _add_table_options(parser: ArgumentParser) -> None:
    purpose = "With --target, DATA is a CSV, TSV or Parquet table with a header. This needs pyarrow."
    add = parser.add_argument_group("tables", purpose).add_argument
    add("--target", action="append", metavar="COLUMN", help="the label; give it again for each further target")
    add("--weight", metavar="COLUMN", help="the weights of the rows")
    _add_offset_options(add)
    add("--ignore", action="append", metavar="COLUMN", help="leave it out; can be given many times, like the next")
    add("--categorical", action="append", metavar="COLUMN", help="take its values for levels, even if they are numbers")
    add(
        "--fill",
        type=_fill,
        metavar="X",
        help="a number, or 'mean', for gaps among numbers; gaps among levels are then a level (default: refuse gaps)",
    )


def _add_offset_options(add: Callable[..., object]) -> None:
    add("--offset", metavar="COLUMN", help="a known part of each row's margin")
    add("--exposure", metavar="COLUMN", help="a column whose logarithm is the offset, such as the years of a policy")


def _add_stream_options(parser: ArgumentParser) -> None:
    add = parser.add_argument_group("data larger than memory").add_argument
    add(
        "--stream",
        action="store_true",
        help="learn while reading, in bounded memory, with an online solver (default: normalised-ftrl)",
    )
    add(
        "--shuffle-buffer",
        type=_whole(0, _MAX_WHOLE),
        metavar="ROWS",
        help="shuffle each run of this many rows (default: keep their order)",
    )
    add("--classes", metavar="A,B,...", help="labels that the first rows may lack (default: taken as they come)")
    add("--continue-from", metavar="MODEL", help="go on learning from this model, with its settings; implies --stream")
    add("--weights-only", action="store_true", help="leave the solver's state out of the model, which makes it smaller")


def _add_checkpoint_options(parser: ArgumentParser) -> None:
    add = parser.add_argument_group("checkpoints").add_argument
    add(
        "--checkpoint",
        metavar="PATH",
        help="save the run there, and resume from it: a file with --stream; otherwise a folder, with orbax-checkpoint",
    )
    add(
        "--checkpoint-every",
        type=_whole(1, 2**53),
        metavar="ROWS",
        help="the rows between saves; without --stream, rounded up to whole passes or steps (default: 10 s or more)",
    )


def _add_device_options(add: Callable[..., object]) -> None:
    add("--devices", type=_whole(1, _MAX_WHOLE), metavar="N", help="shard the problem over N devices of this process")
    add("--shard-by", choices=_LAYOUTS, metavar="NAME", help=f"{', '.join(_LAYOUTS)} (default: as suits the solver)")


def _add_scaling_options(parser: ArgumentParser) -> None:
    purpose = "The processes do not authenticate each other: use a network that you trust."
    add = parser.add_argument_group("many devices and processes", purpose).add_argument
    _add_device_options(add)
    add("--coordinator", type=_address, metavar="HOST:PORT", help="where process 0 listens (default: from Slurm)")
    add("--processes", type=_whole(1, _MAX_WHOLE), metavar="N", help="how many train together (default: from Slurm)")
    add("--process-id", type=_whole(0, _MAX_WHOLE), metavar="I", help="this one, from 0 (default: from Slurm)")
    add(
        "--join-timeout",
        type=_whole(1, _MAX_SECONDS),
        default=120,
        metavar="SECONDS",
        help="how long to wait for the other processes to start (default: 120)",
    )


def _add_tune_options(parser: ArgumentParser) -> None:
    add = _add_model_options(parser)
    add(
        "--penalty",
        choices=("l1", "l2", *NONCONVEX_PENALTIES),
        help="the strength to choose (default: l1; l2 for the hinge loss)",
    )
    add("--l2", type=_magnitude, default=0.0, metavar="X", help="a fixed L2 strength beside the L1 (default: 0)")
    add(
        "--l1-ratio",
        type=_proportions,
        metavar="X,...",
        help="l1 / (l1 + l2), in place of --l2; each of several is tried",
    )
    _add_penalty_options(add)
    _add_table_options(parser)

    add = parser.add_argument_group("the search").add_argument
    add("--folds", type=_whole(2, _MAX_WHOLE), default=5, metavar="K", help="the number of folds (default: 5)")
    add(
        "--rule",
        choices=RULES,
        default="best",
        help="take the lowest held-out loss, or the strongest penalty within one standard error of it (default: best)",
    )
    add("--jobs", type=_whole(1, _MAX_WHOLE), metavar="N", help="the most folds at once (default: one for each core)")
    add("--strengths", type=_whole(2, _MAX_STRENGTHS), default=30, metavar="N", help="how many to try (default: 30)")
    add(
        "--ratio",
        type=_fraction,
        metavar="X",
        help="the weakest strength over the strongest (default: 1e-3 for l1, 1e-6 for l2)",
    )

    add = parser.add_argument_group("the solver").add_argument
    names = ", ".join(FINITE_SUM_SOLVERS)
    add("--solver", choices=FINITE_SUM_SOLVERS, metavar="NAME", help=f"{names} (default: the fastest that fits)")
    add("--passes", type=_whole(1, _MAX_PASSES), metavar="N", help="at most N steps a fit (default: the solver's own)")
    add("--tol", type=_positive, metavar="X", help="the gap of each fit (default: 1e-6 or less; more on the folds)")
    _add_device_options(parser.add_argument_group("many devices").add_argument)
    _add_run_options(parser)


def _add_model_options(parser: ArgumentParser) -> Callable[..., object]:
    """Adds those that `train` and `tune` share, and returns the way to add more to their group."""
    parser.add_argument("data", metavar="DATA", help=_DATA_HELP)
    parser.add_argument("-o", "--output", metavar="MODEL", required=True, help="where to save the model")
    parser.add_argument("--test", metavar="FILE", help="score the model on this file")

    add = parser.add_argument_group("the model").add_argument
    add("--loss", choices=LOSSES, metavar="NAME", help=f"{', '.join(LOSSES)} (default: from the labels)")
    add("--power", type=_positive, metavar="X", help="of the tweedie loss, from 1 to 2 (default: 1.5)")
    add("--quantile", type=_fraction, metavar="X", help="of the quantile loss (default: 0.5)")
    add("--delta", type=_positive, metavar="X", help="the error beyond which the huber loss is linear (default: 1)")
    add("--no-intercept", action="store_true", help="keep the intercept at zero")
    add("--unit-rows", action="store_true", help="scale each row to length 1, now and when predicting")
    add(
        "--hash-bits",
        type=_whole(1, _MAX_HASH_BITS),
        metavar="B",
        help="hash features into 2^B weights, for 64-bit ids and for words, as in cheap:1 "
        "(default: no hashing; 20 for a table with --stream)",
    )
    return add


def _add_run_options(parser: ArgumentParser) -> None:
    add = parser.add_argument
    add("--seed", type=_whole(0, _MAX_WHOLE), default=0, metavar="N", help="the random seed (default: 0)")
    add("--plot", metavar="FILE", help="draw the run to a .png, .svg or .pdf file; needs matplotlib")


def _add_predict_options(parser: ArgumentParser) -> None:
    add = parser.add_argument
    add("model", metavar="MODEL", help="a file that train or tune wrote")
    add("data", nargs="+", metavar="DATA", help=_DATA_HELP)
    add("-o", "--output", metavar="FILE", help="where to write the predictions (default: standard output)")
    add(
        "--probability",
        action="store_true",
        help="write the probability of the larger of two labels, or of each of more, in place of a label",
    )
    add = parser.add_argument_group("tables", "By default, the columns are those that the model names.").add_argument
    add("--target", action="append", metavar="COLUMN", help="the label to score against")
    _add_offset_options(add)


def _add_inspect_options(parser: ArgumentParser) -> None:
    add = parser.add_argument
    add("model", metavar="MODEL", help="a file that train or tune wrote, or an estimator saved")
    add("--top", type=_whole(0, _MAX_WHOLE), default=20, metavar="N", help="how many weights to show (default: 20)")
    add("-o", "--output", metavar="FILE", help="write all weights as CSV, or as its name asks: .tsv or .parquet")


def _number(text: str) -> float:
    try:
        return float(text)
    except ValueError:
        return math.nan


def _magnitude(text: str) -> float:
    if not 0 <= (number := _number(text)) < math.inf:
        raise ArgumentTypeError(f"must be a finite number, zero or more, not {text!r}")
    return number


def _positive(text: str) -> float:
    if not 0 < (number := _number(text)) < math.inf:
        raise ArgumentTypeError(f"must be a positive number, not {text!r}")
    return number


def _fraction(text: str) -> float:
    if not 0 < (number := _number(text)) < 1:
        raise ArgumentTypeError(f"must be a number between 0 and 1, not {text!r}")
    return number


def _proportion(text: str) -> float:
    if not 0 <= (number := _number(text)) <= 1:
        raise ArgumentTypeError(f"must be a number from 0 to 1, not {text!r}")
    return number


def _proportions(text: str) -> list[float]:
    return list(map(_proportion, text.split(",")))


def _named_number(text: str) -> tuple[str | None, float]:
    name, has_name, value = text.rpartition("=")
    if math.isnan(number := _number(value)):
        raise ArgumentTypeError(f"must be a number, or a name and a number as in age=0, not {text!r}")
    return name if has_name else None, number


def _groups(text: str) -> str | list[int]:
    if text not in ("features", "columns") and not re.fullmatch(r"[0-9]{1,15}(,[0-9]{1,15})*", text):
        raise ArgumentTypeError(f"must be 'features', 'columns', or numbers as in 0,0,1, not {text!r}")
    return text if text.isalpha() else list(map(int, text.split(",")))


def _fill(text: str) -> float | str:
    if text != "mean" and not math.isfinite(_number(text)):
        raise ArgumentTypeError(f"must be a number or 'mean', not {text!r}")
    return text if text == "mean" else float(text)


def _step_size(text: str) -> float | str:
    if text != "adagrad" and not 0 < _number(text) < math.inf:
        raise ArgumentTypeError(f"must be a positive number or 'adagrad', not {text!r}")
    return text if text == "adagrad" else float(text)


def _address(text: str) -> str:
    if not (match := re.fullmatch(r"(?:[\w.-]+|\[[\w:.%]+\]):([0-9]{1,5})", text)) or not 0 < int(match[1]) < 2**16:
        raise ArgumentTypeError(f"must be HOST:PORT, such as 127.0.0.1:7000, not {text!r}")
    return text


def _whole(least: int, most: int) -> Callable[[str], int]:
    def parse(text: str) -> int:
        if not (least <= (number := _number(text)) <= most and number.is_integer()):
            raise ArgumentTypeError(f"must be a whole number from {least} to {most:,}, not {text!r}")
        return int(number)

    return parse
