"""`jaxopt-online train`."""

import math
import os
from argparse import Namespace
from contextlib import nullcontext

import numpy as np

from jaxopt_online.catalog import DC_SOLVERS, DISTRIBUTED_SOLVERS, FINITE_SUM_SOLVERS, FRANK_WOLFE_SOLVERS
from jaxopt_online.cli import stream
from jaxopt_online.cli.advice import warn_of_poor_outcome
from jaxopt_online.cli.dataset import Dataset
from jaxopt_online.cli.membership import find_membership
from jaxopt_online.cli.paths import check_checkpoint
from jaxopt_online.cli.plotting import plot_run
from jaxopt_online.cli.run import Run
from jaxopt_online.cli.targets import Targets
from jaxopt_online.cli.terminal import CommandError, counted, print_json, print_table
from jaxopt_online.core.processes import SINGLE_PROCESS, ProcessGroup

_FINEST_FLOAT32_GAP = 1e-5
"""As a share of the objective. A hundred roundings: below that, float32 cannot be trusted to show a gap."""
_SHARDED_SOLVERS = ("dasvrda", *DISTRIBUTED_SOLVERS)


def run(options: Namespace) -> None:
    if options.hash_bits is not None and options.features is not None:
        raise ValueError("--hash-bits sets the width; leave out --features")
    if options.stream or options.continue_from is not None:
        stream.run(options)
        return
    stream.check_no_options(options)
    options.l1, options.l2 = options.l1 or 0.0, options.l2 or 0.0
    options.solver = options.solver or ("dso" if options.dso_method else None)
    wants_sharding = bool(options.devices or options.shard_by) or options.solver in DISTRIBUTED_SOLVERS
    member = find_membership(options, wants_sharding=wants_sharding)
    _check_options(options, has_peers=member is not None)
    if member is None and not wants_sharding:
        _conclude(options, *_train(options, SINGLE_PROCESS, None))
        return

    from jaxopt_online.cli.cluster import joined
    from jaxopt_online.cli.devices import count_devices, provide_cpu_devices

    provide_cpu_devices(options.devices)
    with nullcontext(SINGLE_PROCESS) if member is None else joined(member, options) as group:
        with group.failing_together():
            devices = count_devices(options.devices)
        is_sharded = group.size * devices > 1 or options.shard_by or options.solver in DISTRIBUTED_SOLVERS
        data, outcome = _train(options, group, devices if is_sharded else None)
    if group.is_root:  # The cluster is left first, so that no process waits for the test or the plot.
        _conclude(options, data, outcome)
    elif outcome.status == "diverged":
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
    _check_penalty(options, must_shard=bool(must_shard))
    if options.checkpoint is not None:
        check_checkpoint(options.checkpoint, outputs=[options.output, options.plot])
    elif options.checkpoint_every is not None:
        raise ValueError("--checkpoint-every goes with --checkpoint")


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
        raise ValueError(f"{penalty} is solved by dca, whose subproblems go to {fitting}; not to {options.solver}")
    if options.step_size is not None and options.solver not in FINITE_SUM_SOLVERS:
        raise ValueError(f"with {penalty}, --step-size needs a --solver for the subproblems, such as dasvrda")


def _train(options: Namespace, group: ProcessGroup, devices: int | None) -> tuple[Dataset, Run]:
    """Sharded over `devices` of each process, unless that is None."""
    data = _read(options, group, devices or 1)
    from jaxopt_online.cli.choosing import Settings
    from jaxopt_online.cli.devices import Spread
    from jaxopt_online.cli.fitting import fit

    chosen = ("l1", "l2", "l1_radius", "solver", "step_size", "passes", "tol", "seed", "dso_method", "checkpoint")
    settings = Settings(
        penalty=options.penalty,
        penalty_shape=options.penalty_shape,
        fit_intercept=not options.no_intercept,
        checkpoint_every=options.checkpoint_every and math.ceil(options.checkpoint_every / data.figures["rows"]),
        **{name: vars(options)[name] for name in chosen},
    )
    spread = None if devices is None else Spread(group, devices, options.shard_by, data.row_cuts)
    data.figures |= {"devices": group.size * (devices or 1), "processes": group.size}
    return data, fit(data.take_rows, data.targets, settings, spread)


def _conclude(options: Namespace, data: Dataset, outcome: Run) -> None:
    figures = data.figures | outcome.figures()

    if outcome.status == "diverged":
        if options.json:
            print_json(figures)
        has_step_size = outcome.is_online or options.step_size is not None
        remedy = "Use a smaller --step-size, or scale" if has_step_size else "Scale"
        raise CommandError(
            f"training diverged, so no model was saved. {remedy} the features (--unit-rows does) and the labels"
        )
    score, saved = data.save_and_test(outcome)
    model = data.describe_model(options.l1, options.l2, options.l1_radius, options.penalty)
    summary = {"Data": data.description, "Model": model}
    if figures["devices"] > 1:
        summary["Devices"] = f"{figures['devices']}, in {counted(figures['processes'], 'process')}"
    summary |= outcome.summary() | saved
    if options.plot is not None:
        plot_run(options.plot, outcome, f"{os.path.basename(options.data)}: {model}")
        summary["Plot"] = options.plot
    warn_of_poor_outcome(outcome, tol=options.tol, l1=options.l1)

    if options.json:
        print_json(figures | score)
    else:
        print_table(summary)


def _read(options: Namespace, group: ProcessGroup, devices: int) -> Dataset:
    tol = options.tol or math.inf

    def has_large_labels(targets: Targets) -> bool:
        return targets.classes is None and tol < _FINEST_FLOAT32_GAP * _variance(targets.values, group) / 2

    dtype = np.float64 if tol < _FINEST_FLOAT32_GAP else np.float32
    return Dataset(options, dtype, has_large_labels, n_features=options.features, group=group, devices=devices)


def _variance(values: np.ndarray, group: ProcessGroup) -> float:
    with np.errstate(over="ignore", invalid="ignore"):
        counts, means, variances = np.transpose(group.gather([len(values), values.mean(), values.var()]))
        shares = counts / counts.sum()
        return float(shares @ (variances + np.square(means - shares @ means)))
