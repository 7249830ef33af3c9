"""`jaxopt-online train --stream`."""

import sys
import time
from argparse import Namespace
from collections import deque
from collections.abc import Callable, Iterator
from contextlib import closing, contextmanager
from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np

from jaxopt_online.catalog import ONLINE_SOLVERS
from jaxopt_online.cli import choices
from jaxopt_online.cli.applying import Application
from jaxopt_online.cli.choices import flag
from jaxopt_online.cli.files import check_outputs
from jaxopt_online.cli.report import describe_data, describe_losses, describe_model
from jaxopt_online.cli.scoring import describe_score
from jaxopt_online.cli.terminal import CommandError, print_json, print_table, warn, writing
from jaxopt_online.core.gpu_memory import allocate_on_demand
from jaxopt_online.fitting import advice
from jaxopt_online.io import Model, load_model, save_model
from jaxopt_online.io.chunking import ChunkReader
from jaxopt_online.io.describing import describe_weights
from jaxopt_online.io.errors import empty_error
from jaxopt_online.io.source import checked_sources, is_regular_file
from jaxopt_online.io.tables.cells import comparable
from jaxopt_online.io.tables.chunking import TableSource
from jaxopt_online.io.tables.files import read_blocks
from jaxopt_online.io.tables.layout import Roles

if TYPE_CHECKING:
    from jaxopt_online.streaming import StreamResult

_OWN_OPTIONS = ("shuffle_buffer", "classes", "weights_only")
_NEEDS_ALL_ROWS = ("l1_radius", "penalty_shape", "tol", "dso_method", "plot")
_NEEDS_SHARDS = ("devices", "shard_by", "coordinator", "processes", "process_id")
_ADVICE = "Every row was learnt. A stream is not measured against its optimum, so there is no gap."


def check_no_options(options: Namespace) -> None:
    """Refuses the options of a stream in a run in memory."""
    if options.more_data:
        raise ValueError(
            "several data files go with --stream; otherwise join them, as in: cat a b | jaxopt-online train -"
        )
    if given := [name for name in _OWN_OPTIONS if vars(options)[name]]:
        raise ValueError(f"{flag(given[0])} goes with --stream")


def run(options: Namespace) -> None:
    sources = [options.data, *options.more_data]
    _check_options(options)
    inputs = checked_sources(sources + ([] if options.test is None else [options.test]))
    check_outputs([options.output, options.checkpoint], inputs=[*inputs, options.continue_from])  # type: ignore[list-item]
    earlier = None if options.continue_from is None else load_model(options.continue_from)
    table = _table_source(options, sources, earlier)
    if is_regular_file(options.test) and table is not None:  # A file of the wrong kind costs no training.
        with closing(read_blocks(options.test, table.layout.names)) as blocks:
            next(blocks).require([name for name in table.layout.names if name != table.layout.weight])
    elif is_regular_file(options.test):
        hash_bits = earlier.hash_bits if earlier else options.hash_bits
        with closing(ChunkReader(options.test, np.dtype(np.float64), hash_bits).windows()) as windows:
            if next(windows, None) is None:
                raise empty_error(str(options.test))

    start = time.perf_counter()
    try:
        result = _train(options, table or sources, earlier)
    except FloatingPointError as error:
        if options.json:
            unknown = dict.fromkeys(("rows", "features", "objective", "gap", "nonzeros"))
            print_json(unknown | {"status": "diverged", "seconds": time.perf_counter() - start})
        raise CommandError(f"{error} (--unit-rows scales the features). No model was saved") from None
    seconds, model = time.perf_counter() - start, result.model
    with writing(options.output):
        save_model(options.output, replace(model, training=None) if options.weights_only else model)
    _report(options, result, seconds)


def _check_options(options: Namespace) -> None:
    given = [name for name in (*_NEEDS_ALL_ROWS, *_NEEDS_SHARDS) if vars(options)[name] is not None]
    given = [name for name in given if (name, vars(options)[name]) not in (("tol", 0), ("devices", 1))]
    if given := given + ["penalty"] * (options.penalty != "l1"):
        need = "runs on one device" if given[0] in _NEEDS_SHARDS else "keeps no rows"
        raise ValueError(f"--stream {need}, so it cannot go with {flag(given[0])}")
    if options.standardize or options.fill == "mean":
        name = "--standardize" if options.standardize else "--fill mean"
        raise ValueError(f"--stream keeps no rows, so it cannot go with {name}")
    if shaping := choices.shapes_the_penalty(options):
        raise ValueError(f"--stream does not know its features in advance, so it cannot go with {flag(shaping[0])}")
    if options.solver not in (None, *ONLINE_SOLVERS):
        raise ValueError(f"--solver {options.solver} needs all rows at once; these stream: {', '.join(ONLINE_SOLVERS)}")


def _table_source(options: Namespace, sources: list[str], earlier: Model | None) -> TableSource | None:
    """A model that goes on keeps its columns."""
    roles, layout = choices.roles_of(options), None if earlier is None else earlier.table
    if layout is None:
        return None if roles is None else TableSource(sources, roles)
    if roles is not None:
        asked, kept = (
            [comparable(name or "") for name in (*each.targets, each.weight, each.offset)] for each in (roles, layout)
        )
        if len(asked) != len(kept) or any(name not in ("", old) for name, old in zip(asked, kept, strict=True)):
            raise ValueError(
                "the model goes on with the columns that it was trained on; leave out --target and the rest"
            )
    return TableSource(sources, Roles(), layout)


def _train(options: Namespace, sources: list[str] | TableSource, earlier: Model | None) -> "StreamResult":
    from jaxopt_online.fitting.choosing import build_loss, choose_stream_solver
    from jaxopt_online.streaming.settings import stored_solver
    from jaxopt_online.streaming.training import train_stream

    allocate_on_demand()  # JAX starts on a GPU too, though rows are learnt on the CPU.
    solver = None  # which leaves it to the earlier model
    if options.solver or options.step_size:
        solver = choose_stream_solver(options.solver, options.step_size, earlier and stored_solver(earlier))
    loss_options = choices.loss_options_of(options)
    same = ("l1", "l2", "hash_bits", "seed", "checkpoint", "checkpoint_every")
    with _progress_line() as progress:
        return train_stream(
            sources,
            solver,
            loss=build_loss(options.loss, **loss_options) if loss_options else options.loss,
            fit_intercept=False if options.no_intercept else None,
            unit_rows=options.unit_rows or None,
            n_features=options.features,
            classes=None if options.classes is None else options.classes.replace(",", " ").split(),
            passes=options.passes or 1,
            shuffle_buffer=options.shuffle_buffer or 0,
            continue_from=earlier,
            progress=progress,
            **{name: vars(options)[name] for name in same},
        )


@contextmanager
def _progress_line() -> Iterator[Callable[[int, int, float], None] | None]:
    if not sys.stderr.isatty():
        yield None
        return
    from tqdm import tqdm

    with tqdm(unit=" rows", unit_scale=True, leave=False, miniters=0) as line:

        def show(pass_number: int, rows: int, loss: float) -> None:
            line.set_postfix_str(f"progressive loss {loss:.5g}", refresh=False)
            if line.desc != (title := f"pass {pass_number}"):
                line.n = line.last_print_n = rows  # A run that was resumed has not just learnt them all.
                line.set_description_str(title)
            line.update(rows - line.n)

        yield show


def _report(options: Namespace, result: "StreamResult", seconds: float) -> None:
    model, losses = result.model, result.progressive_loss
    assert model.training
    settings, nonzeros = model.training.notes["settings"], int(np.count_nonzero(model.weights))
    l1, l2, weights = settings["l1"], settings["l2"], model.weights.astype(np.float64)
    solver = next(name for name, kind in ONLINE_SOLVERS.items() if kind == settings["solver"][0])
    warn(advice.no_weights(nonzeros, l1, advice.FLAGS))
    score, test = {}, {}
    if options.test is not None:
        deque((application := Application(model, [options.test])).scores(), maxlen=0)
        test = {"Test": describe_score(score := application.score.figures(), application.score.rows)}

    if options.json:
        objective = losses[-1] + float(l1 * np.abs(weights).sum() + l2 / 2 * np.square(weights).sum())
        sizes = {"rows": result.rows, "features": len(weights), "loss": model.loss, "devices": 1, "processes": 1}
        end = {"solver": solver, "status": "max_steps", "advice": _ADVICE, "objective": objective, "gap": None}
        work = {"seconds": seconds, "passes": len(losses), "data_passes": len(losses), "progressive_loss": list(losses)}
        print_json(sizes | end | {"certified": False, "nonzeros": nonzeros} | work | score)
        return
    summary = {
        "Data": describe_data(result.rows, len(weights), result.entries, model.labels),
        "Model": describe_model(str(model.loss), settings | (model.loss_options or {}), vars(model)),
        "Solver": f"{solver}, {advice.counted(len(losses), 'pass')} over the stream in {seconds:.1f} s with compiling",
        "Weights": describe_weights(weights),
        "Progressive loss": describe_losses(losses),
    }
    print_table(summary | test | {"Saved": options.output})
