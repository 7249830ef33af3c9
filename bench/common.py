"""What the benchmarks share: their data, their clock and their tables."""

import argparse
import ctypes
import os
import platform
import subprocess
import time
from collections.abc import Callable, Iterable, Mapping
from importlib.metadata import version
from pathlib import Path
from typing import Any

import jax
import numpy as np
from scipy.sparse import csr_array

import jaxopt_online as jo

QUICK = os.environ.get("BENCH_QUICK") == "1"
"""Run at a tiny size, to check the benchmark itself. The times then mean nothing."""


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
    return jax.make_mesh((devices,), ("devices",), devices=jax.devices()[:devices])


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
    times = np.array([[seconds(run) for run in runners.values()] for _ in range(repeats)])
    return dict(zip(runners, np.median(times, axis=0), strict=True))


def print_setup(*packages: str) -> None:
    versions = ", ".join(f"{name} {version(name)}" for name in ("jax", *packages))
    print(f"Python {platform.python_version()}, {versions}; {os.cpu_count()} cores, {platform.machine()}\n")


def print_table(headings: Iterable[str], rows: Iterable[Iterable[Any]]) -> None:
    """In Markdown, a row at a time."""
    headings = list(headings)
    print("|", " | ".join(headings), "|\n|", " | ".join("---" for _ in headings), "|")
    for row in rows:
        print("|", " | ".join(map(str, row)), "|", flush=True)
    print()
