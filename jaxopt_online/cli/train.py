"""`jaxopt-online train`."""

import math
import os
import sys
import time
from argparse import Namespace
from collections.abc import Callable
from contextlib import nullcontext
from typing import TYPE_CHECKING, Any

from jaxopt_online.catalog import DC_SOLVERS, DISTRIBUTED_SOLVERS, FINITE_SUM_SOLVERS, FRANK_WOLFE_SOLVERS, SOLVERS
from jaxopt_online.cli import choices, report, stream
from jaxopt_online.cli.cluster_config import find_cluster
from jaxopt_online.cli.files import Dataset, check_checkpoint
from jaxopt_online.cli.plotting import plot_run
from jaxopt_online.cli.terminal import CommandError, print_json, print_table, warn
from jaxopt_online.core.processes import SINGLE_PROCESS, ProcessGroup
from jaxopt_online.fitting import advice
from jaxopt_online.fitting.settings import Settings, Sharding, reading_dtype
from jaxopt_online.fitting.targets import Targets

if TYPE_CHECKING:
    from jaxopt_online.fitting.training import Fit

_SHARDED_SOLVERS = ("prox-newton", "dasvrda", *DISTRIBUTED_SOLVERS)
_FORWARDED_OPTIONS = ("l1", "l2", "l1_radius", "solver", "step_size", "dso_method", "tol", "seed", "checkpoint")


def run(options: Namespace) -> None:
    if options.hash_bits is not None and options.features is not None:
        raise ValueError("--hash-bits sets the width; leave out --features")
    if options.checkpoint is None and options.checkpoint_every is not None:
        raise ValueError("--checkpoint-every goes with --checkpoint")
    if options.stream or options.continue_from is not None:
        stream.run(options)
        return
    stream.check_no_options(options)
    options.l1, options.l2 = options.l1 or 0.0, options.l2 or 0.0
    options.solver = options.solver or ("dso" if options.dso_method else None)
    wants_sharding = bool(options.devices or options.shard_by) or options.solver in DISTRIBUTED_SOLVERS
    cluster = find_cluster(options, wants_sharding=wants_sharding)
    _check_options(options, has_peers=cluster is not None)
    if cluster is None and not wants_sharding:
        _conclude(options, *_train(options, SINGLE_PROCESS, None))
        return

    from jaxopt_online.cli.cluster import joined
    from jaxopt_online.cli.devices import count_devices, provide_cpu_devices

    provide_cpu_devices(options.devices)
    with nullcontext(SINGLE_PROCESS) if cluster is None else joined(cluster, options) as group:
        with group.failing_together():
            devices = count_devices(options.devices)
        is_sharded = group.size * devices > 1 or options.shard_by or options.solver in DISTRIBUTED_SOLVERS
        data, fit, seconds = _train(options, group, devices if is_sharded else None)
    if group.is_root:  # The cluster is left first, so that no process waits for the test or the plot.
        _conclude(options, data, fit, seconds)
    elif fit.status.name == "DIVERGED":
        raise CommandError("training diverged, so no model was saved")


def _check_options(options: Namespace, *, has_peers: bool) -> None:
    if options.dso_method is not None and options.solver != "dso":
        raise ValueError(f"--dso-method goes with --solver dso, not with {options.solver}")
    if options.solver in FRANK_WOLFE_SOLVERS and options.l1_radius is None:
        raise ValueError(f"--solver {options.solver} needs bounded weights: give --l1-radius")
    must_shard = has_peers or (options.devices or 1) > 1 or options.shard_by
    if must_shard and options.solver not in (None, *_SHARDED_SOLVERS):
        raise ValueError(f"--solver {options.solver} runs on one device; these shard: {', '.join(_SHARDED_SOLVERS)}")
    if (must_shard or options.solver in DISTRIBUTED_SOLVERS) and options.l1_radius is not None:
        raise ValueError("--l1-radius is for one device, and cannot be sharded")
    if options.l1_radius is not None and (shaping := choices.shapes_the_penalty(options)):
        raise ValueError(f"--l1-radius cannot go with {choices.flag(shaping[0])}")
    _check_penalty(options, must_shard=bool(must_shard))
    if options.checkpoint is not None:
        check_checkpoint(options.checkpoint, outputs=[options.output, options.plot])


def _check_penalty(options: Namespace, *, must_shard: bool) -> None:
    if options.penalty == "l1":
        if options.penalty_shape is not None or options.solver in DC_SOLVERS:
            flag = "--penalty-shape" if options.penalty_shape else f"--solver {options.solver}"
            raise ValueError(f"{flag} goes with a non-convex --penalty, such as mcp")
        return
    penalty = f"--penalty {options.penalty}"
    if not options.l1:
        raise ValueError(f"{penalty} needs a strength: give --l1")
    if must_shard or options.l1_radius is not None:
        raise ValueError(f"{penalty} is not convex, so it cannot be sharded or go with --l1-radius")
    if options.solver not in (None, *DC_SOLVERS, *FINITE_SUM_SOLVERS):
        fitting = ", ".join(FINITE_SUM_SOLVERS)
        raise ValueError(f"{penalty} is solved by dca with one of {fitting}; not with {options.solver}")
    if options.step_size is not None and options.solver not in FINITE_SUM_SOLVERS:
        raise ValueError(f"with {penalty}, --step-size needs a --solver for the subproblems, such as dasvrda")


def timed_fit(
    take_rows: Callable[[], Any], exact_rows: Callable[[], Any], targets: Targets, **settings: Any
) -> tuple["Fit", float]:
    """With the command line's defaults. `take_rows` hands the rows over, so that they can be freed."""
    from jaxopt_online.fitting.training import Trainer

    start, sharding = time.perf_counter(), settings.get("sharding")
    shows_bar = sys.stderr.isatty() and (sharding is None or sharding.group.is_root)
    # Any callback brings the loop back to Python after each step, where Ctrl-C is heard.
    progress = shows_bar or (lambda step, assessment: None)
    resolved = Settings(offered=tuple(SOLVERS), may_be_online=True, padding="file", progress=progress, **settings)
    return Trainer(take_rows(), targets, resolved, exact_rows).fit(), time.perf_counter() - start


def _train(options: Namespace, group: ProcessGroup, devices: int | None) -> tuple[Dataset, "Fit", float]:
    """Sharded over `devices` of each process, unless that is None."""
    data = Dataset(options, reading_dtype(options.tol), n_features=options.features, group=group, devices=devices or 1)
    data.figures |= {"devices": group.size * (devices or 1), "processes": group.size}
    sharding = None
    if devices is not None:
        from jaxopt_online.cli.devices import device_mesh

        sharding = Sharding(group, device_mesh(group, devices), options.shard_by, data.row_cuts)
    return data, *timed_fit(
        data.take_rows,
        data.exact_rows,
        data.targets,
        max_steps=options.passes,
        float64=data.is_float64,
        sharding=sharding,
        checkpoint_every=options.checkpoint_every and math.ceil(options.checkpoint_every / data.figures["rows"]),
        **data.settings,
        **{name: vars(options)[name] for name in _FORWARDED_OPTIONS},
    )


def _conclude(options: Namespace, data: Dataset, fit: "Fit", seconds: float) -> None:
    figures = data.figures | report.run_figures(fit, seconds)
    if figures["status"] != "converged":
        warn(data.uneven_features)
    if figures["status"] == "diverged":
        if options.json:
            print_json(figures)
        raise CommandError.diverged(has_step_size=fit.is_online or options.step_size is not None)
    score, saved = data.save_and_test(fit)
    model = data.describe_model(fit)
    summary = {"Data": data.description, "Model": model}
    if figures["devices"] > 1:
        summary["Devices"] = f"{figures['devices']}, in {advice.counted(figures['processes'], 'process')}"
    summary |= report.run_summary(fit, seconds) | saved
    if options.plot is not None:
        plot_run(options.plot, f"{os.path.basename(options.data)}: {model}", fit)
        summary["Plot"] = options.plot
    # Running out of passes is how online training normally ends, unless a tolerance was asked for.
    was_to_converge = not fit.is_online if options.tol is None else options.tol > 0
    if was_to_converge and figures["status"] != "converged":
        warn(advice.not_converged(fit, advice.FLAGS, report.step_unit(fit)))
    warn(advice.no_weights(fit.nonzeros, options.l1, advice.FLAGS))

    if options.json:
        print_json(figures | score)
    else:
        print_table(summary)
