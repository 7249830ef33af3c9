"""What the runs that are killed have in common, whether their rows are in memory or streamed."""

import abc
import argparse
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

AIMS = ("a save", "anywhere", "a save", "anywhere", "the start")
_PATIENCE = 300
"""Seconds after which a run is taken to hang."""


class Kill(NamedTuple):
    aim: str
    saved: int
    """The saves or the rows that were safe by then."""
    was_saving: bool


class KilledRun(abc.ABC):
    """`train` in `folder`, with a checkpoint called "run" that is saved every so many rows."""

    def __init__(self, folder: Path, kills: int, arguments: Sequence[str], every: int) -> None:
        self.folder, self.kills, self.checkpoint, self._arguments = folder, kills, folder / "run", arguments
        self._saving = f"-o resumed.model --checkpoint run --checkpoint-every {every}".split()

    @abc.abstractmethod
    def killed_runs(self, rng: random.Random) -> Iterator[Kill]: ...

    def ends_as_if_unbroken(self) -> bool:
        for options in (self._saving, ["-o", "unbroken.model"]):
            with self.start(options) as process:
                errors = process.communicate()[1]
            if process.returncode:
                raise RuntimeError(f"train ended with code {process.returncode}: {errors}")
        return (self.folder / "resumed.model").read_bytes() == (self.folder / "unbroken.model").read_bytes()

    def start(self, options: Sequence[str] | None = None) -> subprocess.Popen[str]:
        command = [sys.executable, "-m", "jaxopt_online", "train", *self._arguments, *(options or self._saving)]
        settings = os.environ | {"JAXOPT_ONLINE_CACHE": str(self.folder / "cache")}
        streams = {"stdout": subprocess.DEVNULL, "stderr": subprocess.PIPE}
        return subprocess.Popen(command, cwd=self.folder, env=settings, text=True, **streams)

    def wait(self, process: subprocess.Popen[str], is_ready: Callable[[], bool]) -> None:
        deadline = time.monotonic() + _PATIENCE
        while not is_ready():
            if process.poll() is not None:
                raise RuntimeError(f"train ended by itself with code {process.returncode}: {process.communicate()[1]}")
            if time.monotonic() > deadline:
                raise TimeoutError("train hangs")
            time.sleep(0.0005)


def report(description: str | None, trial_for: Callable[[Path, int, list[str]], KilledRun]) -> None:
    parser = argparse.ArgumentParser(description=description, allow_abbrev=False)
    parser.add_argument("--kills", type=int, default=common.sized(20, 1))
    own, options = parser.parse_known_args()
    common.print_setup()
    with tempfile.TemporaryDirectory() as folder:
        trial = trial_for(Path(folder), own.kills, options)
        kills = list(trial.killed_runs(random.Random(0)))
        common.print_table(["Aimed at", "Saved", "During a save"], kills)
        if not trial.ends_as_if_unbroken():
            raise SystemExit("The model differs from that of the unbroken run.")
    during = sum(kill.was_saving for kill in kills)
    common.print_table(["Kills", "During a save", "Model file"], [[len(kills), during, "That of the unbroken run"]])
