"""`jaxopt-online predict`, in NumPy and SciPy alone."""

import sys
import time
from argparse import Namespace
from collections.abc import Iterator

import numpy as np

from jaxopt_online.cli.paths import check_outputs
from jaxopt_online.cli.scoring import class_names, describe_score, measure
from jaxopt_online.cli.terminal import print_json, print_table, tell, writing
from jaxopt_online.io import Model, load_model, load_svmlight
from jaxopt_online.io.atomic import atomic_write
from jaxopt_online.io.model import winning_classes

_ROWS_AT_ONCE = 2**12


def run(options: Namespace) -> None:
    start = time.perf_counter()
    output = None if options.output == "-" else options.output
    if options.json and (options.output == "-" or (options.probability and output is None)):
        raise ValueError("--json keeps standard output to itself; give -o a file for the predictions")
    check_outputs([output], inputs=[options.model, options.data])
    model = load_model(options.model)
    if options.probability:  # a model that gives none refuses now, before the data is read
        model.predict_proba(np.empty((0, len(model.weights))))

    dtype = np.result_type(model.weights.dtype, np.float32)
    X, y, layout = load_svmlight(options.data, layout=model.layout, dtype=dtype, return_layout=True)
    scores = model.decision_function(X)
    score = measure(model, scores, y)
    text = _as_text(_probabilities(model, X) if options.probability else _answers(model, scores))

    if output is not None:
        with writing(output), atomic_write(output) as file:
            file.writelines(part.encode() for part in text)
    elif not options.json:
        with writing("standard output"):
            _print_as_utf8(text)

    if options.json:
        sizes = {"rows": len(y), "features": layout.n_features, "ignored": layout.n_ignored}
        nonzeros = int(np.count_nonzero(model.weights))
        print_json(sizes | {"nonzeros": nonzeros, "seconds": time.perf_counter() - start} | score)
    elif output is not None:
        print_table({"Score": describe_score(score, len(y)), "Saved": output})
    elif score:
        tell("score", describe_score(score, len(y)))


def _answers(model: Model, scores: np.ndarray) -> np.ndarray:
    names = class_names(model)
    return scores if names is None else np.array(names, object)[winning_classes(scores)]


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
