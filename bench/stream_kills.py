"""Kill one run of `train --stream` with SIGKILL at 20 random moments, and compare its model with an unbroken run's.

It needs no data. The run reads two files, one of them compressed, in three shuffled passes. Other options, such as
`--solver rda`, are handed to `train`.
"""

import gzip
import os
import random
import subprocess
import time
from collections.abc import Iterator, Sequence
from itertools import islice
from pathlib import Path

from bench import common, text_stream
from bench.killing import AIMS, Kill, KilledRun, report
from jaxopt_online.io import load_model

_PASSES = 3
_SAVES_PER_KILL = 6


class Trial(KilledRun):
    def __init__(self, folder: Path, blocks: int, kills: int, options: Sequence[str] = ()) -> None:
        texts = [b"".join(islice(text_stream.blocks("binary", seed), blocks)) for seed in range(2)]
        (folder / "a.svm").write_bytes(texts[0])
        (folder / "b.svm.gz").write_bytes(gzip.compress(texts[1], 1))
        rows = sum(text.count(b"\n") for text in texts)
        arguments = f"a.svm b.svm.gz --stream --l1 1e-5 --passes {_PASSES} --shuffle-buffer {rows // 7}".split()
        super().__init__(folder, kills, [*arguments, *options], _PASSES * rows // (_SAVES_PER_KILL * (kills + 1)))

    def killed_runs(self, rng: random.Random) -> Iterator[Kill]:
        startup, saved = 0.0, 0
        for number in range(self.kills):
            aim, start = AIMS[number % len(AIMS)], time.monotonic()
            with self.start() as process:
                try:
                    if aim == "the start":  # while it imports, compiles, or finds its place
                        time.sleep(rng.uniform(0, startup))
                    else:
                        self._wait_for_save(process)
                        startup = time.monotonic() - start
                        self._wait_for_save(process)
                        if aim == "a save":
                            self.wait(process, self._is_saving)
                        else:
                            time.sleep(rng.uniform(0, time.monotonic() - start - startup))
                finally:
                    process.kill()
            before, saved = saved, sum(load_model(self.checkpoint).training.notes["run"]["tally"]["rows"])
            if saved < before:
                raise RuntimeError(f"the run began anew, after {before} rows")
            yield Kill(aim, saved, aim != "the start" and self._is_saving())

    def _is_saving(self) -> bool:
        return any(name.startswith(".run.") for name in os.listdir(self.folder))

    def _wait_for_save(self, process: subprocess.Popen[str]) -> None:
        def stamp() -> int | None:
            return self.checkpoint.stat().st_mtime_ns if self.checkpoint.exists() else None

        before = stamp()
        self.wait(process, lambda: stamp() != before)


def main() -> None:
    report(__doc__, lambda folder, kills, options: Trial(folder, common.sized(15, 1), kills, options))


if __name__ == "__main__":
    main()
