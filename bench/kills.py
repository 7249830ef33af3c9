"""Kill a run of `train` at 20 random moments, and compare its model with an unbroken run's. Needs no data.

Other options, such as `--solver sdca`, are handed to `train`.
"""

import json
import os
import random
import time
from collections.abc import Iterator, Sequence
from pathlib import Path

from bench import common
from bench.killing import AIMS, Kill, KilledRun, report
from jaxopt_online.cli.synthetic import planted_corpus

_SAVES_PER_KILL = 5


class Trial(KilledRun):
    """A file of rows in `folder`, and the runs on it."""

    def __init__(self, folder: Path, rows: int, kills: int, options: Sequence[str] = ()) -> None:
        X, y, _ = planted_corpus(rows, 5000)
        with open(folder / "rows.svm", "w") as file:
            for label, start, end in zip(y, X.indptr, X.indptr[1:], strict=False):
                entries = zip(X.indices[start:end] + 1, X.data[start:end], strict=True)
                print(f"{label:g}", *(f"{index}:{value:.4g}" for index, value in entries), file=file)
        self.passes = _SAVES_PER_KILL * (kills + 3)
        arguments = f"rows.svm --l1 1e-5 --l2 1e-5 --tol 0 --passes {self.passes}".split()
        super().__init__(folder, kills, [*arguments, *options], every=rows)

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
            yield Kill(aim, self.saves(), self.is_saving())

    def saves(self) -> int:
        manifest = self.checkpoint / "checkpoint.json"
        return json.loads(manifest.read_bytes())["save"]["number"] if manifest.exists() else 0

    def is_saving(self) -> bool:
        """At rest, the folder holds the manifest and one save."""
        return len(os.listdir(self.checkpoint)) > 2


def main() -> None:
    report(__doc__, lambda folder, kills, options: Trial(folder, common.sized(50_000, 300), kills, options))


if __name__ == "__main__":
    main()
