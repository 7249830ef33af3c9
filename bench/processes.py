"""DSO in several processes on loopback: the memory of each, and a model of an epoch's time. Linux only.

Each process generates its own rows. Its memory is measured above that after the same work on a tiny problem.
"""

import argparse
import gc
import json
import os
import socket
import subprocess
import sys
from pathlib import Path
from typing import Any

import jax
import numpy as np
from scipy.optimize import nnls

import jaxopt_online as jo
from bench import common, wide_text
from jaxopt_online.cli.cluster import joined
from jaxopt_online.cli.cluster_config import ClusterConfig

FOR_MEMORY = common.sized((64_000_000, 16_000_000), (100_000, 200_000))
FOR_TIME = [(nonzeros, d) for nonzeros in (5_400_000, 21_600_000) for d in (4_000_000, 16_000_000)]
FOR_TIME = common.sized(FOR_TIME, [])
PROJECTED = (1_000_000_000, 16_600_000)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--worker", type=json.loads, help=argparse.SUPPRESS)
    if (job := parser.parse_args().worker) is not None:
        work(**job)
        return
    common.print_setup()
    runs = {processes: launch(processes, *FOR_MEMORY) for processes in common.sized((1, 2, 4, 8), (1, 2))}
    rows = (
        [processes, *(f"{run[kind]:.0f} ({run[kind] / runs[1][kind]:.2f})" for kind in ("training", "peak"))]
        for processes, run in runs.items()
    )
    common.print_table(["Processes", "MB while training", "MB at the peak, with laying out"], rows)
    fit_times([runs[1], runs[2], *(launch(processes, *size) for size in FOR_TIME for processes in (1, 2))])


def terms(nonzeros: float, d: float, p: int) -> list[float]:
    """Non-zeros that a device visits, weights that it owns, and weights that it sends."""
    return [nonzeros / p, d / p, d * (p > 1)]


def fit_times(runs: list[dict[str, Any]]) -> None:
    relative = np.array([np.divide(terms(run["nonzeros"], run["d"], run["p"]), run["seconds"]) for run in runs])
    costs, _ = nnls(relative, np.ones(len(runs)))
    rows = ([f"{run['nonzeros']:,}", f"{run['d']:,}", run["p"], f"{run['seconds']:.2f}"] for run in runs)
    common.print_table(["Non-zeros", "Features", "Processes", "Seconds an epoch"], rows)
    model = "{:.0f}·nnz/p + {:.0f}·d/p + {:.0f}·d".format(*1e9 * costs)
    common.print_table(
        ["An epoch, in ns", "Worst error of the fit"], [[model, f"{abs(relative @ costs - 1).max():.0%}"]]
    )
    alone = costs @ terms(*PROJECTED, 1)
    projected = {p: costs @ terms(*PROJECTED, p) for p in (8, 16, 32, 64, 128, 256)}
    rows = ([p, f"{seconds:.2f}", f"{alone / seconds:.0f}"] for p, seconds in projected.items())
    common.print_table(["Devices", "Projected seconds an epoch", "Projected speed-up"], rows)


def launch(processes: int, nonzeros: int, d: int) -> dict[str, Any]:
    """The largest of each measurement over the processes."""
    with socket.create_server(("127.0.0.1", 0)) as probe:
        port = probe.getsockname()[1]
    job = {"port": port, "processes": processes, "nonzeros": nonzeros, "d": d}
    commands = (
        [sys.executable, "-m", __spec__.name, "--worker", json.dumps(job | {"rank": rank})] for rank in range(processes)
    )
    on_cpus = os.environ | {"JAX_PLATFORMS": "cpu"}
    workers = [subprocess.Popen(command, stdout=subprocess.PIPE, text=True, env=on_cpus) for command in commands]
    reports = [json.loads(worker.communicate()[0].splitlines()[-1]) for worker in workers]
    largest = {name: max(report[name] for report in reports) for name in reports[0]}
    return largest | {"nonzeros": sum(report["nonzeros"] for report in reports), "d": d, "p": processes}


def work(port: int, processes: int, rank: int, nonzeros: int, d: int) -> None:
    member = ClusterConfig(f"127.0.0.1:{port}", processes, rank, None)
    with joined(member, argparse.Namespace(join_timeout=120, devices=1, checkpoint=None)):
        train(1, 20_000, rank)
        Path("/proc/self/clear_refs").write_text("5")  # Starts the peak afresh.
        before = common.megabytes("VmRSS")
        report = train(nonzeros // processes, d, rank)
        print(json.dumps(report | {kind: report[kind] - before for kind in ("training", "peak")}))


def train(nonzeros: int, d: int, rank: int) -> dict[str, float]:
    X, y = wide_text.rows(nonzeros, d, rank)
    problem, count = jo.LinearProblem(X, y, jo.losses.Hinge(), jo.penalties.L2(1e-5)), X.nnz
    del X
    sharded = jo.shard_local(problem, jax.make_mesh((jax.device_count(),), ("devices",)))
    del problem
    gc.collect()
    laying_out = common.megabytes("VmHWM")
    Path("/proc/self/clear_refs").write_text("5")

    solver, times = jo.DSO(), []
    state = solver.init(sharded)
    for _ in range(4):
        took, (state, _) = common.timed(lambda state=state: solver.step(sharded, state))
        times.append(took)
    jax.block_until_ready(solver.assess(sharded, state))
    training = common.megabytes("VmHWM")
    return {"nonzeros": count, "seconds": np.median(times[1:]), "training": training, "peak": max(training, laying_out)}


if __name__ == "__main__":
    main()
