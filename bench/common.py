"""What the benchmarks share: their data, their clock and their tables."""

import argparse
import ctypes
import os
import platform
import re
import subprocess
import sys
import time
from collections.abc import Callable, Iterable, Mapping
from datetime import date
from importlib.metadata import entry_points, version
from importlib.util import find_spec
from pathlib import Path
from typing import Any, TextIO

import jax
import numpy as np
from scipy.sparse import csr_array

import jaxopt_online as jo

QUICK = os.environ.get("BENCH_QUICK") == "1"
"""Run at a tiny size, to check the benchmark itself. The times then mean nothing."""
PLOTS = Path(os.environ.get("BENCH_PLOTS", "docs"))
GENERATED = "generated"
"""A file of this name marks a folder of stand-ins."""
ON_GENERATED_DATA = "on generated data"


def sized(full: Any, quick: Any) -> Any:
    return quick if QUICK else full


def first_if_quick(cases: Mapping[Any, Any]) -> dict[Any, Any]:
    return dict(list(cases.items())[: sized(None, 1)])


def parser(description: str | None) -> argparse.ArgumentParser:
    """With the data folder as its one positional argument."""
    parser = argparse.ArgumentParser(description=description, formatter_class=argparse.RawDescriptionHelpFormatter)
    folder = os.environ.get("JAXOPT_ONLINE_DATA") or None
    help_ = "the folder that holds NAME.svm.xz (default: $JAXOPT_ONLINE_DATA)"
    parser.add_argument("data", type=Path, nargs="?" if folder else None, default=folder, help=help_)
    return parser


def two_classes(folder: Path, name: str, dtype: Any = np.float32) -> tuple[csr_array, np.ndarray]:
    """The upper half of the classes is +1."""
    X, y = jo.load_svmlight(folder / f"{name}.svm.xz", dtype=dtype)
    return X, np.where(y > np.median(np.unique(y)), 1, -1).astype(dtype)


def mesh(devices: int) -> jax.sharding.Mesh:
    """Of accelerators, where there are enough, and at least two: one device is only ever timed against two."""
    found = jax.devices() if jax.device_count() >= max(devices, 2) else jax.devices("cpu")
    return jax.make_mesh((devices,), ("devices",), devices=found[:devices])


def c_library(name: str, scratch: Path, *flags: str) -> ctypes.CDLL:
    """`NAME.c` of this folder, compiled for this machine."""
    source, library = Path(__file__).with_name(f"{name}.c"), scratch / f"{name}.so"
    if not library.exists():
        command = ["cc", "-O3", "-march=native", *flags, "-shared", "-fPIC", source, "-o", library, "-lm"]
        subprocess.run(command, check=True)
    return ctypes.CDLL(str(library))


def timed(function: Callable[[], Any]) -> tuple[float, Any]:
    start = time.perf_counter()
    output = jax.block_until_ready(function())
    return time.perf_counter() - start, output


def seconds(function: Callable[[], Any]) -> float:
    return timed(function)[0]


def race(runners: Mapping[Any, Callable[[], Any]], repeats: int) -> dict[Any, float]:
    """Median seconds. The runners take turns, so that a slow spell of the machine falls on them all."""
    times = np.array([[seconds(run) for run in runners.values()] for _ in range(sized(repeats, 1))])
    return dict(zip(runners, np.median(times, axis=0), strict=True))


def megabytes(field: str) -> float:
    """Of this process, as Linux counts them: "VmRSS" now, or "VmHWM" at the peak."""
    lines = Path("/proc/self/status").read_text().splitlines()
    return next(int(line.split()[1]) for line in lines if line.startswith(field)) * 1024 / 1e6


def print_setup(*packages: str, data: Path | None = None, devices: int = 1) -> None:
    """With fewer accelerators than `devices`, the benchmark runs on CPUs."""
    versions = ", ".join(f"{name} {version(name)}" for name in ("jax", *packages))
    source = f" **{ON_GENERATED_DATA} in place of the real sets**," if data and is_generated(data) else ""
    software = f"Python {platform.python_version()}, {versions}"
    print(f"Measured on {date.today()}{_commit()},{source} on {_hardware(devices)}, with {software}.\n")


def _commit() -> str:
    """The last that changed the package, if this is a checkout."""

    def git(*arguments: str) -> str:
        command = ["git", *arguments, "--", "."]
        return subprocess.check_output(command, cwd=Path(jo.__file__).parent, stderr=subprocess.DEVNULL, text=True)

    try:
        return f" at {git('log', '-1', '--format=%h').strip()}{' with changes' * bool(git('status', '--short'))}"
    except (OSError, subprocess.CalledProcessError):
        return ""


def is_generated(data: Path) -> bool:
    return (data / GENERATED).exists()


def _hardware(devices: int) -> str:
    """Asked of another process, since this one may yet set its devices up, or hand the accelerator to a child."""
    description = Path("/proc/cpuinfo").read_text() if sys.platform == "linux" else ""
    model = re.search(r"model name\s*: (.*)", description)
    processor = f"{os.cpu_count()} {model[1] if model else platform.machine()} cores"
    if not any(entry_points(group="jax_plugins")) and not find_spec("libtpu"):
        return processor
    question = "import jax; print(jax.device_count(), jax.devices()[0].device_kind)"
    found = subprocess.check_output([sys.executable, "-c", question], text=True).strip()
    return f"{found} beside {processor}" if int(found.split()[0]) >= devices else processor


def print_table(headings: Iterable[str], rows: Iterable[Iterable[Any]], file: TextIO | None = None) -> None:
    """In Markdown, a row at a time."""
    headings = list(headings)
    print("|", " | ".join(headings), "|\n|", " | ".join("---" for _ in headings), "|", file=file)
    for row in rows:
        print("|", " | ".join(map(str, row)), "|", file=file, flush=True)
    print(file=file)
