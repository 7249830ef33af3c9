"""`jaxopt-online predict`, a chunk at a time, and in NumPy and SciPy alone."""

import sys
import time
from argparse import Namespace
from collections import deque
from collections.abc import Iterator
from contextlib import closing
from dataclasses import replace

import numpy as np

from jaxopt_online.cli.files import check_outputs
from jaxopt_online.cli.scoring import Score, describe_score, open_rows, scored_chunks
from jaxopt_online.cli.terminal import print_json, print_table, tell, writing
from jaxopt_online.io import Model, load_model
from jaxopt_online.io.atomic import atomic_write
from jaxopt_online.io.model import class_names, means, winning_classes

_ROWS_AT_ONCE = 2**12


def run(options: Namespace) -> None:
    start = time.perf_counter()
    output = None if options.output == "-" else options.output
    if options.json and (options.output == "-" or (options.probability and output is None)):
        raise ValueError("--json keeps standard output to itself; give -o a file for the predictions")
    check_outputs([output], inputs=[options.model, *options.data])
    model = replace(load_model(options.model), training=None)
    if options.probability:  # a model that gives none refuses now, before the data is read
        model.predict_proba(np.empty((0, len(model.weights))))

    with closing(open_rows(model, options.data)) as stream:
        chunks = scored_chunks(model, stream, scorer := Score(model))
        predictions = (
            _probabilities(model, X) if options.probability else _answers(model, scores) for X, scores in chunks
        )
        if output is not None:
            with writing(output), atomic_write(output) as file:
                file.writelines(part.encode() for each in predictions for part in _as_text(each))
        elif options.json:
            deque(chunks, maxlen=0)
        else:
            for each in predictions:
                with writing("standard output"):
                    _print_as_utf8(_as_text(each))

    score = scorer.figures()
    if options.json:
        sizes = {"rows": scorer.rows, "features": len(model.weights), "ignored": stream.layout.n_ignored}
        nonzeros = int(np.count_nonzero(model.weights))
        print_json(sizes | {"nonzeros": nonzeros, "seconds": time.perf_counter() - start} | score)
    elif output is not None:
        print_table({"Score": describe_score(score, scorer.rows), "Saved": output})
    elif score:
        tell("score", describe_score(score, scorer.rows))


def _answers(model: Model, scores: np.ndarray) -> np.ndarray:
    names = class_names(model)
    return means(model.loss, scores) if names is None else np.array(names, object)[winning_classes(scores)]


def _probabilities(model: Model, X: object) -> np.ndarray:
    probabilities = model.predict_proba(X)
    return probabilities if model.weights.ndim == 2 else probabilities[:, 1]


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
