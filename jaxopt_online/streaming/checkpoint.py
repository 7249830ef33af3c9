"""The checkpoint of a stream: a model file that also says what was asked for, and how far the run has come."""

import os
import time
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import asdict
from pathlib import Path
from typing import Any

from jaxopt_online.checkpoints import CheckpointWriteError
from jaxopt_online.checkpoints.fingerprint import Fingerprint, first_difference
from jaxopt_online.checkpoints.locking import lock
from jaxopt_online.checkpoints.runs import next_due
from jaxopt_online.fitting.choosing import default_of_stored_stream
from jaxopt_online.io.atomic import FilePath, check_writable, remove_unfinished
from jaxopt_online.io.chunking import Position
from jaxopt_online.io.model import Model
from jaxopt_online.io.model_file import load_model, save_model
from jaxopt_online.io.source import file_digest, is_regular_file, source_name
from jaxopt_online.online import OnlineSolver
from jaxopt_online.streaming.learner import StreamLearner, made_by
from jaxopt_online.streaming.settings import reading_notes
from jaxopt_online.streaming.summary import StreamSummary


def solver_to_resume(path: FilePath | None) -> OnlineSolver | None:
    """For a run that names none. Whatever is wrong with the file, `Checkpoint` says."""
    if path is None or not os.path.isfile(path):
        return None
    with suppress(OSError, ValueError), reading_notes("the checkpoint"):
        return default_of_stored_stream(made_by(load_model(path)))
    return None


class Checkpoint:
    def __init__(self, path: FilePath, every: int | None, settings: Fingerprint, sources: Sequence[Any]) -> None:
        self.name, self._every, self._settings, self._sources = os.fspath(path), every, settings, sources
        if os.path.exists(path) and not os.path.isfile(path):
            raise self.refusal("is not a file, as that of a stream is; a folder is of a run in memory")
        check_writable(path, inputs=[each for each in sources if is_regular_file(each)])
        self._files = [file_digest(each) if is_regular_file(each) else None for each in sources]
        self._saved_rows = 0
        self._due = time.monotonic()  # The first rows are saved, so that a disk that fails does so early.

    @contextmanager
    def locked(self) -> Iterator[None]:
        with ExitStack() as locks:
            if not lock(Path(os.path.realpath(self.name)), locks):
                raise self.refusal("is in use by another run")
            yield

    def load(self, passes: int) -> tuple[Model, Position, StreamSummary] | None:
        if not os.path.exists(self.name):
            return None
        try:
            model = load_model(self.name)
        except ValueError as error:
            raise self.refusal(f"cannot be used: {error}") from None
        if model.training is None or "run" not in model.training.notes:
            raise ValueError(f"{self.name} is a model and not a checkpoint. It was left as it is; give a new path")
        with reading_notes(f"the checkpoint {self.name}"):
            run = model.training.notes["run"]
            position, summary = Position.from_json(run["place"]), StreamSummary(**run["tally"])
            difference = first_difference(run["settings"], self._settings) or self._other_file(run["files"])
            self._saved_rows = sum(summary.rows)
        if difference:
            raise self.refusal(f"is of another run: {difference}")
        if position.pass_number >= passes:
            raise self.refusal(f"is in pass {position.pass_number + 1:,}, beyond this run's limit of {passes:,}")
        remove_unfinished(self.name)
        return model, position, summary

    def rows_before_save(self, summary: StreamSummary) -> int | None:
        return self._every and self._every - sum(summary.rows) % self._every

    def is_due(self, summary: StreamSummary) -> bool:
        if self._every is None:
            return time.monotonic() >= self._due
        return sum(summary.rows) // self._every > self._saved_rows // self._every

    def save(self, learner: StreamLearner, position: Position, summary: StreamSummary) -> None:
        if sum(summary.rows) == self._saved_rows:
            return
        start = time.monotonic()
        run = {"settings": self._settings, "files": self._files, "place": position, "tally": asdict(summary)}
        try:
            save_model(self.name, learner.model(run=run))
        except OSError as error:
            raise CheckpointWriteError(f"cannot write the checkpoint {self.name}: {error.strerror or error}") from error
        self._saved_rows, self._due = sum(summary.rows), next_due(start)

    def refusal(self, cause: str) -> ValueError:
        return ValueError(f"the checkpoint {self.name} {cause}. It was left as it is")

    def _other_file(self, saved: list[str | None]) -> str | None:
        """At a glance. What was learnt is checked in full as it is read again."""
        if len(saved) != len(self._files):
            return f"the number of data files was {len(saved):,}, and is now {len(self._files):,}"
        for source, then, now in zip(self._sources, saved, self._files, strict=True):
            if then and now and then != now:
                sizes = [int(each.split()[0]) for each in (then, now)]
                how = "" if sizes[0] == sizes[1] else f" (it had {sizes[0]:,} bytes, and now has {sizes[1]:,})"
                return f"{source_name(source)} holds other data{how}"
        return None
