"""`train_stream`: the loop over the pieces of a stream."""

import math
import warnings
import zlib
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import closing, nullcontext, suppress
from dataclasses import dataclass, replace
from itertools import chain
from typing import Any

import jax
import numpy as np
from numpy.typing import DTypeLike

from jaxopt_online.checkpoints.fingerprint import fingerprint
from jaxopt_online.core.interrupts import PendingSignal, deferring_signals
from jaxopt_online.io.atomic import FilePath
from jaxopt_online.io.errors import DataWarning, FileFormatError
from jaxopt_online.io.labels import class_values, encode_labels, spell
from jaxopt_online.io.model import Model, Training
from jaxopt_online.io.row_stream import RowStream, check_whole
from jaxopt_online.io.rows import LabelledRows
from jaxopt_online.io.scaling import warn_of_uneven_features
from jaxopt_online.io.source import Source
from jaxopt_online.io.svmlight import check_has_data, unseen_notice
from jaxopt_online.io.texts import OtherDataError
from jaxopt_online.io.waiting import CancelledError
from jaxopt_online.io.windows import Bookmark, Cutting, Piece
from jaxopt_online.online import OnlineSolver
from jaxopt_online.streaming.checkpoint import Checkpoint
from jaxopt_online.streaming.settings import Settings, reading_notes
from jaxopt_online.streaming.student import Student
from jaxopt_online.streaming.tally import Tally

_HEAD_ROWS, _HEAD_ENTRIES = 1000, 2**24
"""The first rows, which choose the loss before any is learnt."""
_IF_DIVERGED = "Use a smaller step size, or scale the features and the labels"

OnProgress = Callable[[int, int, float], object]


@dataclass(frozen=True, kw_only=True)
class StreamResult:
    """The end of `train_stream`.

    Attributes:
        model: With the solver's state, so that it can learn on.
        progressive_loss: For each pass, the mean loss of its rows, each scored just before it was learnt.
        rows: Of one pass.
        entries: The non-zeros of those rows that were learnt from.
    """

    model: Model
    progressive_loss: tuple[float, ...]
    rows: int
    entries: int


def train_stream(
    source: Source | Iterable[Source],
    solver: OnlineSolver | None = None,
    *,
    loss: str | None = None,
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
    """Fits a linear model to LIBSVM files or pipes of any size. New features and classes are taken as they come.

    A setting that is None is that of `continue_from`, or else the default.

    Args:
        source: As for `stream_svmlight`, which also explains `hash_bits`, `n_features`, `passes`, `shuffle_buffer`
            and `seed`.
        solver: An online one; by default `FTRL()`.
        loss: One that a `Model` can name. By default the first 1,000 labels choose it.
        l1: The L1 strength; by default 0.
        l2: The L2 strength; by default 0.
        fit_intercept: True by default.
        unit_rows: Whether to scale each row to length 1.
        dtype: float32, the default, or float64.
        classes: Labels that the first rows may lack. Each class that comes unannounced compiles again.
        continue_from: A model to go on from.
        checkpoint: A file to save the run to, and to resume from if it exists. SIGINT and SIGTERM save first.
        checkpoint_every: The rows between saves. By default there are 10 seconds or more between them.
        progress: Called now and then with the pass, from 1, its rows so far, and their progressive loss.

    Raises:
        ValueError: For bad data or settings, and for a checkpoint of other ones.
        FloatingPointError: Training diverged.
    """
    chosen = {"loss": loss, "l1": l1, "l2": l2, "fit_intercept": fit_intercept, "unit_rows": unit_rows, "dtype": dtype}
    settings = Settings.resolved(continue_from, solver=solver, hash_bits=hash_bits, n_features=n_features, **chosen)
    names = _checked_classes(classes, continue_from)
    cutting = Cutting(shuffle_buffer, seed, settings.solver.batch_size)
    stream = RowStream(
        source,
        np.dtype(settings.dtype),
        settings.hash_bits,
        passes=passes,
        cutting=cutting,
        known=names,
        is_resumable=checkpoint is not None,
    )

    keeper = None
    if checkpoint_every is not None:
        check_whole("checkpoint_every", checkpoint_every, 1)
        if checkpoint is None:
            raise ValueError("checkpoint_every goes with checkpoint")
    if checkpoint is not None:
        order = {"shuffle_buffer": shuffle_buffer, "seed": seed if shuffle_buffer else None}
        asked = fingerprint(
            **settings._asdict(), **order, classes=" ".join(names), continue_from=_digest(continue_from)
        )
        keeper = Checkpoint(checkpoint, checkpoint_every, asked, stream.sources)

    run = _Run(settings, stream, keeper, progress)
    deferral = deferring_signals() if keeper else nullcontext(PendingSignal())
    with jax.enable_x64(settings.dtype == "float64"), deferral as signals:
        try:
            run.start(continue_from, passes)
            run.learn(names, signals)
            return run.result(is_continued=continue_from is not None)
        except FloatingPointError:
            raise FloatingPointError(f"training diverged within {run.rows_begun:,} rows. {_IF_DIVERGED}") from None


class _Run:
    def __init__(
        self, settings: Settings, stream: RowStream, keeper: Checkpoint | None, progress: OnProgress | None
    ) -> None:
        self._settings, self._stream, self._keeper, self._progress = settings, stream, keeper, progress
        self._student: Student | None = None
        self._place, self.tally = Bookmark(), Tally()
        self.rows_begun = 0

    def start(self, earlier: Model | None, passes: int) -> None:
        model = earlier
        if self._keeper and (saved := self._keeper.recall(passes)):
            model, self._place, self.tally = saved
            self.rows_begun = sum(self.tally.rows)
        if model is not None:
            with reading_notes("the model"):
                self._student = Student.of(model, self._settings)
            self._student.is_base_fixed = earlier is not None
            self._stream.labels.known = tuple(self._student.classes)

    def learn(self, classes: Sequence[str], signals: PendingSignal) -> None:
        try:
            with (
                closing(self._stream.pieces(self._place, lambda: signals.is_pending)) as stream,
                suppress(CancelledError),
            ):
                for piece in stream if self._student else self._after_head(stream, classes):
                    self._learn_piece(piece, signals)
        except OtherDataError as error:
            assert self._keeper
            raise self._keeper.refusal(f"is of other data: {error}") from None
        except FileFormatError as error:
            if not signals.is_pending:  # Ctrl-C also ends the program that writes to a pipe, in mid-line.
                raise error from None
        except ValueError as error:
            raise ValueError(f"{self._stream.name}: {error}") from None
        if self._keeper and self._student and self.tally.rows:
            self._keeper.save(self._student, self._place, self.tally)
            signals.raise_if_pending(
                f"the checkpoint {self._keeper.name} holds {sum(self.tally.rows):,} rows; run again to go on"
            )
        signals.raise_if_pending("nothing was saved")

    def result(self, *, is_continued: bool) -> StreamResult:
        student, tally, name = self._student, self.tally, self._stream.name
        check_has_data(name, sum(tally.rows), 0, None)
        assert student
        if not is_continued:
            check_has_data(name, tally.rows[0], student.learner.width - 1, None)
        if len(student.classes) == 1:
            try:
                encode_labels(class_values(student.classes), student.classes, signed=False)
            except ValueError as error:
                raise ValueError(f"{name}: {error}") from None
        model = student.model()
        assert model.training
        model = replace(model, training=Training(model.training.notes, tuple(map(np.array, model.training.arrays))))
        if tally.ignored:
            notice = unseen_notice(name, tally.ignored, int(not model.zero_based), len(model.weights))
            warnings.warn(notice, DataWarning, stacklevel=3)
        if tally.is_sorted:
            notice = (
                f"{name}: the rows seem to be sorted by label, so the model favours the last ones and the progressive "
                "loss is too low; shuffle the file, or give a shuffle buffer that spans all the labels"
            )
            warnings.warn(notice, DataWarning, stacklevel=3)
        if tally.has_blown_up:  # Not an error, since a mean cannot tell whether the run has recovered.
            notice = f"the progressive loss, {tally.progressive_losses[-1]:.3g}, is far above that of no model at all"
            warnings.warn(f"{notice}, so training may have diverged. {_IF_DIVERGED}", stacklevel=3)
        return StreamResult(
            model=model, progressive_loss=tally.progressive_losses, rows=tally.rows[0], entries=tally.nonzeros
        )

    def _after_head(self, pieces: Iterator[Piece], classes: Sequence[str]) -> Iterator[Piece]:
        """The same pieces, once the first rows have made a student."""
        held, parts, n_rows, n_entries = [], [], 0, 0
        for piece in pieces:
            held.append(piece)
            if piece.bookmark.pass_number:
                break
            parts.append(piece.rows.part(0, _HEAD_ROWS - n_rows))
            n_rows, n_entries = n_rows + parts[-1].size, n_entries + len(parts[-1].values)
            if n_rows == _HEAD_ROWS or n_entries > _HEAD_ENTRIES:
                break
        if parts:
            head = LabelledRows.joined(parts)
            head = head.part(0, int(head.indptr.searchsorted(_HEAD_ENTRIES, side="right")))
            self._student = Student.new(self._settings, head, classes, self._stream.labels.name_of)
            if self._settings.hash_bits is None and not self._settings.unit_rows and len(head.values):
                warn_of_uneven_features(head.matrix(0, int(head.indices.max()) + 1), first_index=0)
        return chain(held, pieces)

    def _learn_piece(self, piece: Piece, signals: PendingSignal) -> None:
        student, keeper, tally, unit = self._student, self._keeper, self.tally, self._settings.solver.batch_size
        assert student
        at = 0
        while at < piece.rows.size:
            if signals.is_pending:
                raise CancelledError
            most = (keeper and keeper.rows_before_save(tally)) or piece.rows.size
            rows, ignored = student.prepared(
                piece.rows.part(at, at + -(-most // unit) * unit), self._stream.labels.name_of
            )
            self.rows_begun += rows.size
            if not math.isfinite(loss := student.learner.learn(rows)):
                raise FloatingPointError
            at += rows.size
            self._place = piece.bookmark.after(at)
            tally.add(self._place.pass_number, rows.y, loss, len(rows.values), ignored)
            if keeper and keeper.is_due(tally):
                keeper.save(student, self._place, tally)
            if self._progress:
                self._progress(len(tally.rows), tally.rows[-1], tally.losses[-1] / tally.rows[-1])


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
