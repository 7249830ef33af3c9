"""`jaxopt-online inspect`, in NumPy and SciPy alone."""

import itertools
from argparse import Namespace
from pathlib import Path

import numpy as np

from jaxopt_online.cli.files import check_outputs, separator_for
from jaxopt_online.cli.terminal import print_json, show, writing
from jaxopt_online.io import Model, describing, load_model
from jaxopt_online.io.atomic import atomic_write
from jaxopt_online.io.model import Record, class_names
from jaxopt_online.io.tables.files import check_has_pyarrow


def run(options: Namespace) -> None:
    output = None if options.output == "-" else options.output
    if options.json and options.output == "-":
        raise ValueError("--json keeps standard output to itself; give -o a file for the weights")
    check_outputs([output], inputs=[options.model])
    model = load_model(options.model)
    if options.output is not None:
        _write_weights(model, output)
    if options.json:
        print_json(_figures(model, options.top))
    elif options.output != "-":
        show(describing.summary(model, options.top) + ("" if output is None else f"\n\nAll weights are in {output}"))


def _write_weights(model: Model, path: str | None) -> None:
    header = describing.header(model)
    weights = itertools.chain(describing.intercepts(model), describing.all_weights(model))
    if path is None:
        show(b"".join(describing.as_csv(itertools.chain([header], weights))).decode().removesuffix("\n"))
        return
    if is_parquet := Path(path).suffix.lower() == ".parquet":
        check_has_pyarrow("writing Parquet")
    with writing(path), atomic_write(path) as file:
        if not is_parquet:
            file.writelines(describing.as_csv(itertools.chain([header], weights), separator_for(path) or ","))
            return
        from pyarrow import parquet, table

        columns = [list(column) for column in zip(*weights, strict=True) if column[0] is not None]
        parquet.write_table(table(columns, header), file)


def _figures(model: Model, most: int) -> dict[str, object]:
    record, header = model.record or Record({}), describing.header(model)
    largest = [
        dict(zip(header, (cell for cell in row if cell is not None), strict=True))
        for row in describing.largest_weights(model, most)
    ]
    of_fit = {name: getattr(record, name) for name in ("status", "objective", "gap", "certified")}
    sizes = {"features": len(model.weights), "nonzeros": int(np.count_nonzero(model.weights))}
    weights = {"classes": class_names(model), "intercept": model.intercept.tolist(), "weights": largest}
    return {"loss": model.loss} | (model.loss_options or {}) | record.settings | of_fit | sizes | weights
