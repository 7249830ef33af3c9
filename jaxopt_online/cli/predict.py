"""`jaxopt-online predict`, a chunk at a time, and in NumPy and SciPy alone."""

import sys
import time
from argparse import Namespace
from collections import deque
from collections.abc import Iterator
from contextlib import closing
from dataclasses import replace
from decimal import Decimal

import numpy as np

from jaxopt_online.catalog import probabilities
from jaxopt_online.cli.applying import Application
from jaxopt_online.cli.choices import offset_of
from jaxopt_online.cli.files import check_outputs, separator_for
from jaxopt_online.cli.scoring import describe_score
from jaxopt_online.cli.terminal import print_json, print_table, tell, warn, writing
from jaxopt_online.io import Model, load_model
from jaxopt_online.io.atomic import atomic_write
from jaxopt_online.io.describing import as_csv
from jaxopt_online.io.model import class_names, means, winning_classes
from jaxopt_online.io.scanner import NUMBER

_ROWS_AT_ONCE = 2**12


def run(options: Namespace) -> None:
    start = time.perf_counter()
    output = None if options.output == "-" else options.output
    if options.json and (options.output == "-" or (options.probability and output is None)):
        raise ValueError("--json keeps standard output to itself; give -o a file for the predictions")
    check_outputs([output], inputs=[options.model, *options.data])
    model = _with_columns(replace(load_model(options.model), training=None), options)
    if model.table is not None and (output or "").lower().endswith(".parquet"):
        raise ValueError(f"cannot write {output}: predictions are text, with a line for each row; name a .csv file")
    if options.probability:  # a model that gives none refuses now, before the data is read
        model.predict_proba(np.empty((0, len(model.weights))))

    application = Application(model, options.data, needs_targets=bool(options.target))
    separator = None if model.table is None else separator_for(output)
    with closing(application.scores()) as chunks:
        predictions = ((_probabilities if options.probability else _predictions)(model, scores) for scores in chunks)
        if output is not None:
            with writing(output), atomic_write(output) as file:
                for each in predictions:
                    file.writelines(
                        map(str.encode, _as_text(each)) if separator is None else _as_table(each, separator)
                    )
        elif options.json:
            deque(chunks, maxlen=0)
        else:
            for each in predictions:
                with writing("standard output"):
                    _print_as_utf8(_as_text(each))

    score, rows = application.score.figures(), application.score.rows
    if options.json:
        sizes = {"rows": rows, "features": len(model.weights), "ignored": application.n_ignored}
        nonzeros = int(np.count_nonzero(model.weights))
        print_json(sizes | {"nonzeros": nonzeros, "seconds": time.perf_counter() - start} | score)
    elif output is not None:
        print_table({"Score": describe_score(score, rows), "Saved": output})
    elif score:
        tell("score", describe_score(score, rows))


def _with_columns(model: Model, options: Namespace) -> Model:
    """The model, with the columns of the target and of the offset that the options name."""
    (offset, is_exposure), layout = offset_of(options), model.table
    if layout is None and (options.target or offset):
        raise ValueError(f"{options.model} was not trained on a table, so it knows no columns; give it a LIBSVM file")
    if model.record and model.record.has_offset and not (offset or (layout and layout.offset)):
        remedy = "; name its column with --offset or --exposure" * (layout is not None)
        warn(f"the model was fitted with an offset, which is taken as zero here{remedy}")
    if layout is None:
        return model
    if offset:
        layout = layout._replace(offset=offset, is_exposure=is_exposure)
    return replace(model, table=layout._replace(targets=tuple(options.target or layout.targets)))


def _predictions(model: Model, scores: np.ndarray) -> np.ndarray:
    names = class_names(model)
    return means(model.loss, scores) if names is None else np.array(names, object)[winning_classes(scores)]


def _probabilities(model: Model, scores: np.ndarray) -> np.ndarray:
    return probabilities(scores) if scores.ndim == 2 else probabilities(scores)[:, 1]


def _as_table(predictions: np.ndarray, separator: str) -> Iterator[bytes]:
    """For a spreadsheet, in which a label must stay text, unless it is a number."""
    rows = predictions.reshape(len(predictions), -1).tolist()
    if predictions.dtype == object:
        rows = [[Decimal(label) if NUMBER.fullmatch(label.encode()) else label] for (label,) in rows]
    return as_csv(rows, separator)


def _as_text(predictions: np.ndarray) -> Iterator[str]:
    """A line for each row. A number has the fewest digits that read back as itself."""
    table = predictions.reshape(len(predictions), -1)
    for first in range(0, len(table), _ROWS_AT_ONCE):
        yield "".join(" ".join(row) + "\n" for row in table[first : first + _ROWS_AT_ONCE].astype(str).tolist())


def _print_as_utf8(text: Iterator[str]) -> None:
    """Labels come back as the bytes that they were read from, whatever the locale."""
    sys.stdout.flush()
    if hasattr(sys.stdout, "buffer"):
        sys.stdout.buffer.writelines(part.encode() for part in text)
    else:
        sys.stdout.writelines(text)
    sys.stdout.flush()
