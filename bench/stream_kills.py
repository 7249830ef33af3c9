"""Kill one run of `train --stream` with SIGKILL at 20 random moments, and compare its model with an unbroken run's.

It needs no data. The run reads two files, one of them compressed, in three shuffled passes. Other options, such as
`--solver rda`, are handed to `train`.
"""

import argparse
import gzip
import os
import random
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Iterator, Sequence
from itertools import islice
from pathlib import Path

from bench import common, text_stream
from jaxopt_online.io import load_model

AIMS = ("a save", "anywhere", "a save", "anywhere", "the start")
_PASSES = 3
_SAVES_PER_KILL = 6
_PATIENCE = 300
"""Seconds after which a run is taken to hang."""


class Trial:
    def __init__(self, folder: Path, blocks: int, kills: int, options: Sequence[str] = ()) -> None:
        self._folder, self._kills, self._checkpoint = folder, kills, folder / "run"
        texts = [b"".join(islice(text_stream.blocks("binary", seed), blocks)) for seed in range(2)]
        (folder / "a.svm").write_bytes(texts[0])
        (folder / "b.svm.gz").write_bytes(gzip.compress(texts[1], 1))
        rows = sum(text.count(b"\n") for text in texts)
        self._train = [
            *f"train a.svm b.svm.gz --stream --l1 1e-5 --passes {_PASSES} --shuffle-buffer {rows // 7}".split(),
            *options,
        ]
        every = _PASSES * rows // (_SAVES_PER_KILL * (kills + 1))
        self._saving = f"-o resumed.model --checkpoint run --checkpoint-every {every}".split()

    def killed_runs(self, rng: random.Random) -> Iterator[tuple[str, int, bool]]:
        """What each kill was aimed at, the rows that were saved by then, and whether a save was cut short."""
        startup, saved = 0.0, 0
        for number in range(self._kills):
            aim, start = AIMS[number % len(AIMS)], time.monotonic()
            with self._start(self._saving) as process:
                try:
                    if aim == "the start":  # while it imports, compiles, or finds its place
                        time.sleep(rng.uniform(0, startup))
                    else:
                        self._wait_for_save(process)
                        startup = time.monotonic() - start
                        self._wait_for_save(process)
                        if aim == "a save":
                            self._wait(process, self._is_saving)
                        else:
                            time.sleep(rng.uniform(0, time.monotonic() - start - startup))
                finally:
                    process.kill()
            before, saved = saved, sum(load_model(self._checkpoint).training.notes["run"]["tally"]["rows"])
            if saved < before:
                raise RuntimeError(f"the run began anew, after {before} rows")
            yield aim, saved, aim != "the start" and self._is_saving()

    def ends_as_if_unbroken(self) -> bool:
        for options in (self._saving, ["-o", "unbroken.model"]):
            with self._start(options) as process:
                errors = process.communicate()[1]
            if process.returncode:
                raise RuntimeError(f"train ended with code {process.returncode}: {errors}")
        return (self._folder / "resumed.model").read_bytes() == (self._folder / "unbroken.model").read_bytes()

    def _start(self, options: Sequence[str]) -> subprocess.Popen[str]:
        command = [sys.executable, "-m", "jaxopt_online", *self._train, *options]
        environment = os.environ | {"JAXOPT_ONLINE_CACHE": str(self._folder / "cache")}
        streams = {"stdout": subprocess.DEVNULL, "stderr": subprocess.PIPE}
        return subprocess.Popen(command, cwd=self._folder, env=environment, text=True, **streams)

    def _is_saving(self) -> bool:
        return any(name.startswith(".run.") for name in os.listdir(self._folder))

    def _wait_for_save(self, process: subprocess.Popen[str]) -> None:
        def stamp() -> int | None:
            return self._checkpoint.stat().st_mtime_ns if self._checkpoint.exists() else None

        before = stamp()
        self._wait(process, lambda: stamp() != before)

    def _wait(self, process: subprocess.Popen[str], is_ready: Callable[[], bool]) -> None:
        deadline = time.monotonic() + _PATIENCE
        while not is_ready():
            if process.poll() is not None:
                raise RuntimeError(f"train ended by itself with code {process.returncode}: {process.communicate()[1]}")
            if time.monotonic() > deadline:
                raise TimeoutError("train hangs")
            time.sleep(0.0005)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, allow_abbrev=False)
    parser.add_argument("--kills", type=int, default=1 if common.QUICK else 20)
    own, options = parser.parse_known_args()
    common.print_setup()
    with tempfile.TemporaryDirectory() as folder:
        trial = Trial(Path(folder), 1 if common.QUICK else 15, own.kills, options)
        kills = list(trial.killed_runs(random.Random(0)))
        rows = ([aim, f"{saved:,}", "yes" if was_saving else "no"] for aim, saved, was_saving in kills)
        common.print_table(["Aimed at", "Rows saved", "During a save"], rows)
        if not trial.ends_as_if_unbroken():
            raise SystemExit("The model differs from that of the unbroken run.")
    during = sum(was_saving for *_, was_saving in kills)
    common.print_table(["Kills", "During a save", "Model file"], [[len(kills), during, "That of the unbroken run"]])


if __name__ == "__main__":
    main()
