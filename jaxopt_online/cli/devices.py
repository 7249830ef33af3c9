"""The devices that `--devices` asks for, and how the problem is laid out on them."""

import os
import warnings
from contextlib import suppress
from typing import NamedTuple

import jax
from jax.sharding import Mesh

import jaxopt_online as jo
from jaxopt_online.catalog import DISTRIBUTED_SOLVERS
from jaxopt_online.cli.terminal import counted
from jaxopt_online.core.processes import ProcessGroup
from jaxopt_online.core.protocol import Problem

_ALWAYS_ALLOWED = 8
"""A CPU device is a thread, so a small machine can try out the layout of a larger one."""
_NARROW = 2**12
"""Up to this many features, summing a whole gradient across devices costs little more than summing margins."""


class Spread(NamedTuple):
    group: ProcessGroup
    devices: int
    """Of each process."""
    by: str | None
    row_cuts: list[int] | None

    def lay_out(self, problem: jo.LinearProblem, solver: str | None) -> Problem:
        """`problem` holds this process's rows."""
        mesh, by = self._mesh(), self.by or _layout_for(problem, solver)
        if self.group.size > 1:
            return jo.shard_local(problem, mesh, by)
        return jo.shard(problem, mesh, by, row_cuts=self.row_cuts)

    def _mesh(self) -> Mesh:
        by_process = (jax.local_devices(process) for process in range(self.group.size))
        return Mesh([device for devices in by_process for device in devices[: self.devices]], ("devices",))


def provide_cpu_devices(wanted: int | None) -> None:
    """Splits the CPU into devices, unless JAX has been told how many to make, or has made them."""
    if wanted is not None and not _is_cpu_count_given():
        with suppress(RuntimeError):
            jax.config.update("jax_num_cpu_devices", min(wanted, max(_cores(), _ALWAYS_ALLOWED)))


def count_devices(wanted: int | None) -> int:
    """Those that this process uses: by default, all that it has."""
    devices = jax.local_devices()
    is_cpu = devices[0].platform == "cpu"
    if wanted is not None and wanted > len(devices):
        cause = f"--devices {wanted} is more than the {counted(len(devices), f'{devices[0].platform.upper()} device')}"
        limit = f"; a CPU gives one for each core, at least {_ALWAYS_ALLOWED}, or as many as JAX_NUM_CPU_DEVICES says"
        raise ValueError(f"{cause} available{limit if is_cpu else ''}")
    if is_cpu and (wanted or 0) > _cores():
        warnings.warn(f"{wanted} devices share {counted(_cores(), 'core')}, so fewer would be faster", stacklevel=1)
    return wanted or len(devices)


def _layout_for(problem: jo.LinearProblem, solver: str | None) -> str:
    if solver in DISTRIBUTED_SOLVERS or not problem.loss.is_smooth:
        return "blocks"
    return "rows" if problem.X.shape[1] <= _NARROW else "columns"


def _is_cpu_count_given() -> bool:
    flags = os.environ.get("XLA_FLAGS", "")
    return jax.config.values["jax_num_cpu_devices"] > 0 or "host_platform_device_count" in flags


def _cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
