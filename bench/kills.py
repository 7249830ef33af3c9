"""Kill a run of `train` at 20 random moments, and compare its model with an unbroken run's. Needs no data.

Other options, such as `--solver sdca`, are handed to `train`.
"""

import argparse
import json
import os
import random
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import NamedTuple

from bench import common
from jaxopt_online.cli.synthetic import planted_corpus

AIMS = ("a save", "anywhere", "a save", "anywhere", "the start")
_SAVES_PER_KILL = 5
_PATIENCE = 300
"""Seconds after which a run is taken to hang."""


class Kill(NamedTuple):
    aim: str
    seconds: float
    saves: int
    """Those that had been finished."""
    was_saving: bool


class Trial:
    """A file of rows in `folder`, and the runs on it."""

    def __init__(self, folder: Path, rows: int, kills: int, options: Sequence[str] = ()) -> None:
        self.folder, self.kills, self.checkpoint = folder, kills, folder / "run"
        X, y, _ = planted_corpus(rows, 5000)
        with open(folder / "rows.svm", "w") as file:
            for label, start, end in zip(y, X.indptr, X.indptr[1:], strict=False):
                entries = zip(X.indices[start:end] + 1, X.data[start:end], strict=True)
                print(f"{label:g}", *(f"{index}:{value:.4g}" for index, value in entries), file=file)
        self.passes = _SAVES_PER_KILL * (kills + 3)
        self._train = f"train rows.svm --l1 1e-5 --l2 1e-5 --tol 0 --passes {self.passes}".split() + list(options)
        self._saving = f"-o resumed.model --checkpoint run --checkpoint-every {rows}".split()

    def killed_runs(self, rng: random.Random) -> Iterator[Kill]:
        startup = 0.0
        for number in range(self.kills):
            aim, before, start = AIMS[number % len(AIMS)], self.saves(), time.monotonic()
            with self.start() as process:
                try:
                    if aim == "the start":  # while it imports, reads, or loads the checkpoint
                        moment = start + rng.uniform(0, startup)
                        self.wait(process, lambda at=moment, n=before: time.monotonic() > at or self.saves() != n)
                    else:
                        self.wait(process, lambda before=before: self.saves() != before)
                        first_save = time.monotonic()
                        self.wait(process, lambda before=before: self.saves() != before + 1)
                        startup, period = first_save - start, time.monotonic() - first_save
                        if aim == "a save":
                            self.wait(process, lambda: not self.is_saving())
                            self.wait(process, self.is_saving)
                        time.sleep(rng.uniform(0, period / 4 if aim == "a save" else period))
                finally:
                    process.kill()
            if self.saves() < before:
                raise RuntimeError(f"the run began anew, after {before} saves")
            yield Kill(aim, time.monotonic() - start, self.saves(), self.is_saving())

    def ends_as_if_unbroken(self) -> bool:
        for options in (self._saving, ["-o", "unbroken.model"]):
            with self.start(options) as process:
                errors = process.communicate()[1]
            if process.returncode:
                raise RuntimeError(f"train ended with code {process.returncode}: {errors}")
        return (self.folder / "resumed.model").read_bytes() == (self.folder / "unbroken.model").read_bytes()

    def start(self, options: Sequence[str] | None = None) -> subprocess.Popen[str]:
        cache = {"JAX_COMPILATION_CACHE_DIR": "compiled", "JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS": "0"}
        command = [sys.executable, "-m", "jaxopt_online", *self._train, *(options or self._saving)]
        streams = {"stdout": subprocess.DEVNULL, "stderr": subprocess.PIPE}
        return subprocess.Popen(command, cwd=self.folder, env=os.environ | cache, text=True, **streams)

    def saves(self) -> int:
        manifest = self.checkpoint / "checkpoint.json"
        return json.loads(manifest.read_bytes())["save"]["number"] if manifest.exists() else 0

    def is_saving(self) -> bool:
        """At rest, the folder holds the manifest and one save."""
        return len(os.listdir(self.checkpoint)) > 2

    def wait(self, process: subprocess.Popen[str], is_ready: Callable[[], bool]) -> None:
        deadline = time.monotonic() + _PATIENCE
        while not is_ready():
            if process.poll() is not None:
                raise RuntimeError(f"train ended by itself with code {process.returncode}: {process.communicate()[1]}")
            if time.monotonic() > deadline:
                raise TimeoutError("train hangs")
            time.sleep(0.005)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, allow_abbrev=False)
    parser.add_argument("--kills", type=int, default=1 if common.QUICK else 20)
    own, options = parser.parse_known_args()
    common.print_setup("orbax-checkpoint")
    with tempfile.TemporaryDirectory() as folder:
        trial = Trial(Path(folder), 300 if common.QUICK else 50_000, own.kills, options)
        kills = list(trial.killed_runs(random.Random(0)))
        rows = ([kill.aim, f"{kill.seconds:.2f}", kill.saves, "yes" if kill.was_saving else "no"] for kill in kills)
        common.print_table(["Aimed at", "Seconds", f"Saves of {trial.passes}", "During a save"], rows)
        if not trial.ends_as_if_unbroken():
            raise SystemExit("The model differs from that of the unbroken run.")
    during = sum(kill.was_saving for kill in kills)
    common.print_table(["Kills", "During a save", "Model file"], [[len(kills), during, "That of the unbroken run"]])


if __name__ == "__main__":
    main()
