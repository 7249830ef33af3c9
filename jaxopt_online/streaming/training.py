"""`train_stream`: the loop over the chunks of a stream."""

import math
import warnings
import zlib
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import closing, nullcontext, suppress
from dataclasses import dataclass, replace
from itertools import chain
from typing import Any

import numpy as np
from numpy.typing import DTypeLike

from jaxopt_online.checkpoints.fingerprint import fingerprint
from jaxopt_online.core.forks import check_can_compute
from jaxopt_online.core.interrupts import PendingSignal, deferring_signals
from jaxopt_online.core.platforms import with_float64
from jaxopt_online.fitting import advice
from jaxopt_online.fitting.choosing import on_stream_device
from jaxopt_online.fitting.scaling import notice_of_uneven_features
from jaxopt_online.fitting.targets import check_classes
from jaxopt_online.io.atomic import FilePath
from jaxopt_online.io.chunking import Chunk, Chunking, ChunkReader, LabelledRows, Position, check_whole
from jaxopt_online.io.errors import FileFormatError, check_has_data, unseen_notice, warn_of_data
from jaxopt_online.io.labels import class_values, spell
from jaxopt_online.io.model import Model, Training
from jaxopt_online.io.source import CancelledError, DataChangedError, Source
from jaxopt_online.io.tables.chunking import TableChunkReader, TableSource
from jaxopt_online.losses import Loss
from jaxopt_online.online import OnlineSolver
from jaxopt_online.streaming.checkpoint import Checkpoint, solver_to_resume
from jaxopt_online.streaming.learner import StreamLearner
from jaxopt_online.streaming.settings import StreamSettings, reading_notes
from jaxopt_online.streaming.summary import StreamSummary

_HEAD_ROWS, _HEAD_ENTRIES = 1000, 2**24
"""The first rows, which choose the loss before any is learnt."""

OnProgress = Callable[[int, int, float], object]


@dataclass(frozen=True, kw_only=True)
class StreamResult:
    r"""The end of `train_stream`.

    Attributes:
        model: With the solver's state, so that it can learn on.
        progressive_loss: For each pass, the mean loss of its rows, each scored just before it was learnt.
        rows: Of one pass.
        entries: The non-zeros of those rows that were learnt from.

    >>> from io import StringIO
    >>> result = jo.train_stream(StringIO("1 1:1\n-1 2:1 3:1\n" * 50))
    >>> print(result.rows, result.entries)
    100 150
    """

    model: Model
    progressive_loss: tuple[float, ...]
    rows: int
    entries: int


def train_stream(
    source: Source | Iterable[Source] | TableSource,
    solver: OnlineSolver | None = None,
    *,
    loss: str | Loss | None = None,
    l1: float | None = None,
    l2: float | None = None,
    fit_intercept: bool | None = None,
    unit_rows: bool | None = None,
    dtype: DTypeLike | None = None,
    hash_bits: int | None = None,
    n_features: int | None = None,
    classes: Iterable[Any] | None = None,
    passes: int = 1,
    shuffle_buffer: int = 0,
    seed: int = 0,
    continue_from: Model | None = None,
    checkpoint: FilePath | None = None,
    checkpoint_every: int | None = None,
    progress: OnProgress | None = None,
) -> StreamResult:
    r"""Fits a linear model to LIBSVM files or pipes of any size. New features and classes are taken as they come.

    A setting that is None is that of `continue_from`, or else the default.

    Args:
        source: As for `stream_svmlight`.
        solver: An online one; by default `NormalisedFTRL()`. Unless it takes minibatches, it runs on the CPU.
        loss: A name, or a built-in loss such as `Tweedie(1.2)`. By default the first 1,000 labels choose it.
        l1: The L1 strength; by default 0.
        l2: The L2 strength; by default 0.
        fit_intercept: True by default.
        unit_rows: Whether to scale each row to length 1.
        dtype: float32, the default, or float64.
        hash_bits: Hash the names or ids of features to `2**hash_bits` columns.
        n_features: The number of columns. By default, as many as the rows need.
        classes: Labels that the first rows may lack. Each class that comes unannounced compiles again.
        passes: How often to read it all. More than one takes files.
        shuffle_buffer: Shuffle each run of this many rows, anew in every pass.
        seed: Of the shuffles.
        continue_from: A model to go on from.
        checkpoint: A file to save the run to, and to resume from if it exists. SIGINT and SIGTERM save first.
        checkpoint_every: The rows between saves. By default there are 10 seconds or more between them.
        progress: Called now and then with the pass, from 1, its rows so far, and their progressive loss.

    Returns:
        A `StreamResult`, with the model and each pass's progressive loss.

    Raises:
        ValueError: For bad data or settings, and for a checkpoint of other ones.
        FloatingPointError: Training diverged.

    >>> from io import StringIO
    >>> model = jo.train_stream(StringIO("spam 1:1\nham 2:1\n" * 50)).model
    >>> print(model.predict(np.eye(2)))
    ['spam' 'ham']
    """
    check_can_compute()
    chosen = {"loss": loss, "l1": l1, "l2": l2, "fit_intercept": fit_intercept, "unit_rows": unit_rows, "dtype": dtype}
    is_named, is_table = solver is not None, isinstance(source, TableSource)
    if solver is None and getattr(continue_from, "training", None) is None:
        solver = solver_to_resume(checkpoint)
    settings = StreamSettings.resolved(
        continue_from,
        solver=solver,
        hash_bits=hash_bits,
        n_features=n_features,
        table=getattr(source, "layout", None) if is_table else None,
        **chosen,
    )
    names = _checked_classes(classes, continue_from)
    chunking = Chunking(shuffle_buffer, seed, settings.solver.batch_size)
    reader: Any = TableChunkReader if is_table else ChunkReader
    stream = reader(
        source,
        np.dtype(settings.dtype),
        settings.hash_bits,
        passes=passes,
        chunking=chunking,
        known_classes=names,
        is_resumable=checkpoint is not None,
    )

    writer = None
    if checkpoint_every is not None:
        check_whole("checkpoint_every", checkpoint_every, 1)
        if checkpoint is None:
            raise ValueError("checkpoint_every goes with checkpoint")
    if checkpoint is not None:
        order = {"shuffle_buffer": shuffle_buffer, "seed": seed if shuffle_buffer else None}
        table = settings.table and f"the columns {zlib.crc32(repr(settings.table).encode()):08x}"
        asked = fingerprint(
            **settings._asdict() | {"table": table},
            **order,
            classes=" ".join(names),
            continue_from=_digest(continue_from),
        )
        writer = Checkpoint(checkpoint, checkpoint_every, asked, stream.sources)

    run = _Run(settings, stream, writer, progress)
    deferral = deferring_signals() if writer else nullcontext(PendingSignal())
    with (
        writer.locked() if writer else nullcontext(),
        on_stream_device(settings.solver, is_named=is_named),
        with_float64(settings.dtype == "float64"),
        deferral as signals,
    ):
        try:
            run.start(continue_from, passes)
            run.learn(names, signals)
            return run.result(is_continued=continue_from is not None)
        except FloatingPointError:
            remedy = advice.after_divergence(advice.ARGUMENTS)
            raise FloatingPointError(f"training diverged within {run.rows_begun:,} rows. {remedy}") from None


class _Run:
    def __init__(
        self, settings: StreamSettings, stream: ChunkReader, checkpoint: Checkpoint | None, progress: OnProgress | None
    ) -> None:
        self._settings, self._stream, self._checkpoint, self._progress = settings, stream, checkpoint, progress
        self._learner: StreamLearner | None = None
        self._position, self.summary = Position(), StreamSummary()
        self.rows_begun = 0

    def start(self, earlier: Model | None, passes: int) -> None:
        model = earlier
        if self._checkpoint and (saved := self._checkpoint.load(passes)):
            model, self._position, self.summary = saved
            self.rows_begun = sum(self.summary.rows)
        if model is not None:
            with reading_notes("the model"):
                self._learner = StreamLearner.from_model(model, self._settings)
            self._learner.is_base_fixed = earlier is not None
            self._stream.labels.known_classes = tuple(self._learner.classes)

    def learn(self, classes: Sequence[str], signals: PendingSignal) -> None:
        try:
            with (
                closing(self._stream.chunks(self._position, lambda: signals.is_pending)) as stream,
                suppress(CancelledError),
            ):
                for chunk in stream if self._learner else self._after_head(stream, classes):
                    self._learn_chunk(chunk, signals)
        except DataChangedError as error:
            assert self._checkpoint
            raise self._checkpoint.refusal(f"is of other data: {error}") from None
        except FileFormatError as error:
            if not signals.is_pending:  # Ctrl-C also ends the program that writes to a pipe, in mid-line.
                raise error from None
        except ValueError as error:
            name = self._stream.name
            raise ValueError(str(error) if str(error).startswith(f"{name} changed") else f"{name}: {error}") from None
        if self._checkpoint and self._learner and self.summary.rows:
            self._checkpoint.save(self._learner, self._position, self.summary)
            signals.raise_if_pending(
                f"the checkpoint {self._checkpoint.name} holds {sum(self.summary.rows):,} rows; run again to go on"
            )
        signals.raise_if_pending("nothing was saved")

    def result(self, *, is_continued: bool) -> StreamResult:
        learner, summary, name = self._learner, self.summary, self._stream.name
        check_has_data(name, sum(summary.rows), 0, None)
        assert learner
        if not is_continued:
            check_has_data(name, summary.rows[0], learner.state.width - 1, None)
        if len(learner.classes) == 1:
            try:
                check_classes(learner.loss, learner.classes)
            except ValueError as error:
                raise ValueError(f"{name}: {error}") from None
        model = learner.model()
        assert model.training
        model = replace(model, training=Training(model.training.notes, tuple(map(np.array, model.training.arrays))))
        if summary.ignored:
            notice = unseen_notice(name, summary.ignored, int(not model.zero_based), len(model.weights))
            warn_of_data(notice)
        if summary.is_sorted:
            warn_of_data(f"{name}: {advice.SORTED_STREAM}")
        if summary.has_blown_up:  # Not an error, since a mean cannot tell whether the run has recovered.
            warnings.warn(advice.blown_up_stream(summary.progressive_losses[-1]), stacklevel=3)
        return StreamResult(
            model=model, progressive_loss=summary.progressive_losses, rows=summary.rows[0], entries=summary.nonzeros
        )

    def _after_head(self, chunks: Iterator[Chunk], classes: Sequence[str]) -> Iterator[Chunk]:
        """The same chunks, once the first rows have made a learner."""
        held, parts, n_rows, n_entries = [], [], 0, 0
        for chunk in chunks:
            held.append(chunk)
            if chunk.position.pass_number:
                break
            parts.append(chunk.rows.slice(0, _HEAD_ROWS - n_rows))
            n_rows, n_entries = n_rows + parts[-1].n_rows, n_entries + len(parts[-1].values)
            if n_rows == _HEAD_ROWS or n_entries > _HEAD_ENTRIES:
                break
        if parts:
            head = LabelledRows.concatenate(parts)
            head = head.slice(0, int(head.indptr.searchsorted(_HEAD_ENTRIES, side="right")))
            self._learner = StreamLearner.new(self._settings, head, classes, self._stream.labels.name_of)
            is_raw = self._settings.hash_bits is None and not self._settings.unit_rows and len(head.values)
            is_at_risk = is_raw and not self._settings.solver.is_unit_free
            if is_at_risk and (notice := notice_of_uneven_features(head.to_csr(0, int(head.indices.max()) + 1))):
                warn_of_data(notice)
        return chain(held, chunks)

    def _learn_chunk(self, chunk: Chunk, signals: PendingSignal) -> None:
        learner, checkpoint, summary = self._learner, self._checkpoint, self.summary
        batch_size = self._settings.solver.batch_size
        assert learner
        at = 0
        while at < chunk.rows.n_rows:
            if signals.is_pending:
                raise CancelledError
            most = (checkpoint and checkpoint.rows_before_save(summary)) or chunk.rows.n_rows
            stop = at + -(-most // batch_size) * batch_size
            rows, ignored = learner.prepare(chunk.rows.slice(at, stop), self._stream.labels.name_of)
            self.rows_begun += rows.n_rows
            if not math.isfinite(loss := learner.state.learn(rows)):
                raise FloatingPointError
            at += rows.n_rows
            self._position = chunk.position.after(at)
            summary.add(self._position.pass_number, rows.y, loss, len(rows.values), ignored, rows.weights)
            if checkpoint and checkpoint.is_due(summary):
                checkpoint.save(learner, self._position, summary)
            if self._progress:
                self._progress(len(summary.rows), summary.rows[-1], summary.progressive_losses[-1])


def _checked_classes(classes: Iterable[Any] | None, model: Model | None) -> tuple[str, ...]:
    if classes is None:
        return ()
    if model is not None:
        raise ValueError("a model that goes on has its classes already, and takes new ones as they come")
    names = tuple(map(spell, classes))
    if isinstance(classes, str) or len(np.unique(class_values(names))) != len(names) or len(names) < 2:
        raise ValueError(f"classes must be two or more different labels, not {classes!r}")
    return names


def _digest(model: Model | None) -> str | None:
    return None if model is None else f"the model {zlib.crc32(model.weights.tobytes() + model.intercept.tobytes()):08x}"
