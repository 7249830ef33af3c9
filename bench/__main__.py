"""Run every benchmark, each in a process of its own, and write its tables and plots into the page of figures.

Without a folder of data, generated data of the same shapes stands in, and the page says so.
"""

import argparse
import os
import shutil
import subprocess
import sys
import tempfile
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

from bench import page, summary

BENCHMARKS = (
    "optimum",
    "unseen",
    "everyday",
    "cross_validation",
    "insurance",
    "raw_data",
    "path",
    "speed",
    "speed_oldest",
    "scaling",
    "growth",
    "first_answer",
    "first_minute",
    "stream",
    "raw_streams",
    "embeddings",
    "sparse_adam",
    "reader",
    "memory",
    "accuracy",
    "long_run",
    "kills",
    "stream_kills",
    "paper",
    "thesis",
    "launches",
    "shards",
    "devices",
    "dso_paper",
    "dso_trial",
    "processes",
    "frank_wolfe",
    "frank_wolfe_rates",
    "boltzmann",
    "boltzmann_speed",
    "dc_penalties",
)
ROOT = Path(__file__).parents[1]


def main() -> int:
    parser = argparse.ArgumentParser("python -m bench", description=__doc__)
    parser.add_argument("names", nargs="*", metavar="NAME", help=f"of {', '.join(BENCHMARKS)} (default: all)")
    parser.add_argument("--quick", action="store_true", help="check them on tiny data, and leave the page as it is")
    options = parser.parse_args()
    if unknown := set(options.names) - set(BENCHMARKS):
        parser.error(f"there is no benchmark called {', '.join(sorted(unknown))}")

    with tempfile.TemporaryDirectory() as scratch:
        target = ROOT / "docs/benchmarks.md"
        settings = {name: value for name, value in os.environ.items() if not name.startswith("JAX_COMPILATION_CACHE")}
        if options.quick:
            target = Path(shutil.copy(target, scratch))
            settings |= {"BENCH_QUICK": "1", "JAX_DISABLE_MOST_OPTIMIZATIONS": "1", "JAXOPT_ONLINE_DATA": ""}
        settings |= {"BENCH_PLOTS": str(target.parent), "JAXOPT_ONLINE_CACHE": str(Path(scratch, "cache"))}
        if not settings.get("JAXOPT_ONLINE_DATA"):
            print("There is no real data here, so generated data stands in for it.", flush=True)
            settings["JAXOPT_ONLINE_DATA"] = str(Path(scratch, "data"))
            settings.pop("BENCH_SETTINGS", None)  # The peers' settings in that file hold for the real data alone.
            subprocess.run([sys.executable, "-m", "bench.stand_ins"], env=settings, cwd=ROOT, check=True)

        has_oldest = bool(settings.get("OLDEST_PYTHON"))
        failed, names = [], [name for name in options.names or BENCHMARKS if name != "speed_oldest" or has_oldest]
        with ThreadPoolExecutor(os.cpu_count() if options.quick else 1) as pool:  # A timing must have the machine.
            for name, output in zip(names, pool.map(lambda name: run(name, settings), names), strict=True):
                if output is None:
                    failed.append(name)
                else:
                    target.write_text(page.revised(target.read_text("utf-8"), name, output), "utf-8")
        if not options.quick and set(names) & set(summary.SOURCES):
            target.write_text(summary.revised(target.read_text("utf-8"), target.with_name("summary.png")), "utf-8")
    if failed:
        print(f"These failed, and their tables are as they were: {', '.join(failed)}", file=sys.stderr)
    return int(bool(failed))


def run(name: str, settings: dict[str, str]) -> str | None:
    """What it printed; None if it failed."""
    start, command = time.monotonic(), [sys.executable, "-m", f"bench.{name}"]
    if name == "speed_oldest":
        command = [settings["OLDEST_PYTHON"], "-m", "bench.speed", "--repeats", "5"]
    if name == "launches" and (plugin := settings.get("CUDA_PLUGIN")):  # Any other would look for a GPU through it.
        settings = settings | {"PYTHONPATH": plugin, "JAX_PLATFORMS": "cpu"}
    done = subprocess.run(command, env=settings, cwd=ROOT, stdout=subprocess.PIPE, encoding="utf-8", check=False)
    print(f"## {name}, in {time.monotonic() - start:.0f} s\n\n{done.stdout}", flush=True)
    return None if done.returncode else done.stdout


if __name__ == "__main__":
    sys.exit(main())
