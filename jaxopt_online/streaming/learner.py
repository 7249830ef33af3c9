"""Between a file's rows and a solver's state: the classes and columns as they come, and the model that results."""

import re
import warnings
from collections.abc import Callable, Sequence
from typing import Any, Self

import numpy as np

from jaxopt_online.catalog import task_of
from jaxopt_online.fitting.choosing import build_loss
from jaxopt_online.fitting.targets import (
    LabelSummary,
    check_classes,
    check_late_labels,
    check_quantities,
    choose_loss,
    loss_for_classes,
    loss_with_late_class,
    starting_intercept,
)
from jaxopt_online.io import limits
from jaxopt_online.io.chunking import LabelledRows
from jaxopt_online.io.labels import are_words, class_indices, class_values
from jaxopt_online.io.model import Model, Record, Training, class_names, scale_rows_to_unit_length
from jaxopt_online.streaming.padded_state import PaddedState
from jaxopt_online.streaming.settings import StreamSettings

NameOf = Callable[[Any], str]

_LEARNER_KEY = "student"
"""The key of the learner's notes. Model files store it, so it cannot be renamed."""


class StreamLearner:
    """Classes keep the order in which they were found until a model is made, since any may come late.

    Attributes:
        zero_based: Whether index 0 has occurred; or, if `is_base_fixed`, what an earlier model decided.
    """

    def __init__(
        self, settings: StreamSettings, loss: str, classes: Sequence[str], state: PaddedState, *, zero_based: bool
    ) -> None:
        self._settings, self.loss, self.classes, self.state = settings, loss, list(classes), state
        self.zero_based, self.is_base_fixed = zero_based, False

    @classmethod
    def new(cls, settings: StreamSettings, head: LabelledRows, classes: Sequence[str], name_of: NameOf) -> Self:
        """For a stream whose first rows are `head`, and whose classes include `classes`."""
        distinct = np.unique(head.y)
        if classes:
            _check_kind(head.y, classes)
            check_late_labels(head.y, class_indices(head.y, classes) < 0, settings.loss)
            distinct = np.union1d(class_values(classes), distinct)
        if len(classes) > 2:  # They are classes, whatever they look like.
            loss = loss_for_classes(settings.loss or "logistic", len(classes))
        else:
            loss = choose_loss(settings.loss, LabelSummary(distinct, head.n_rows, is_complete=False))
        names: list[str] = []
        if task_of(loss) != "regression":
            places = class_indices(distinct, classes) if classes else np.full(len(distinct), -1)
            names = [classes[at] if at >= 0 else name_of(label) for at, label in zip(places, distinct, strict=True)]
            if len(names) > 2:
                check_classes(loss, names)
            if head.offsets is not None and len(names) != 2:
                raise ValueError(
                    "one offset for each row suits two classes; if the first rows lack one, give --classes"
                )
        shape = (max(len(names), 2),) if task_of(loss) == "multiclass" else ()
        first_width = settings.n_features or int(head.indices.max(initial=-1)) + 1
        width = 0 if settings.n_features else first_width
        intercept = np.full(shape, starting_intercept(loss, head.y, head.offsets) if settings.fit_intercept else 0.0)
        state = PaddedState(settings, loss, np.broadcast_to(0.0, (width, *shape)), intercept, first_width)
        return cls(settings, loss, names, state, zero_based=settings.hash_bits is not None)

    @classmethod
    def from_model(cls, model: Model, settings: StreamSettings) -> Self:
        """With the model's state, if this solver can go on from it; otherwise from its weights."""
        loss, zero_based = model.loss or settings.loss, model.zero_based
        assert loss is not None
        if model.training is not None:
            notes, arrays = model.training.notes[_LEARNER_KEY], model.training.arrays
            blank = np.broadcast_to(0.0, (len(arrays[0]) - 1, *model.intercept.shape))
            state = PaddedState(settings, loss, blank, np.zeros_like(model.intercept), notes["first_width"])
            if state.made_by == notes["made_by"] and state.fits(arrays):
                state.restore(arrays)
                return cls(settings, loss, notes["classes"], state, zero_based=zero_based)
        cause = "holds no solver's state" if model.training is None else f"is of {notes['made_by']}"
        advice = ""
        if model.training is None:
            advice = (
                f" and with l1={settings.l1:g} and l2={settings.l2:g}, whatever it was trained with. "
                "Only a model from a stream keeps its state and its strengths"
            )
        warnings.warn(
            f"the model {cause}, so learning goes on from its weights, with step sizes that start afresh{advice}",
            stacklevel=4,
        )
        weights = model.weights if zero_based else np.concatenate([np.zeros_like(model.weights[:1]), model.weights])
        state = PaddedState(settings, loss, weights, model.intercept, len(weights))
        classes = () if task_of(loss) == "regression" else class_names(model) or ("-1", "1")
        return cls(settings, loss, classes, state, zero_based=zero_based)

    def prepare(self, rows: LabelledRows, name_of: NameOf) -> tuple[LabelledRows, int]:
        """The first of `rows`, as the solver takes them, and the count of entries that were left out.

        They end before the round in which a new class or index 0 appears, so that it does not matter how rows are cut.
        """
        batch_size, fixed = self._settings.solver.batch_size, self._settings.n_features
        if not (self.zero_based or self.is_base_fixed or rows.indices.min(initial=1) > 0):
            row = int(rows.indptr.searchsorted(rows.indices.argmin(), side="right")) - 1
            self.zero_based = row < batch_size
            rows = rows if self.zero_based else rows.slice(0, row - row % batch_size)
        targets = (
            self._quantities(rows.y) if task_of(self.loss) == "regression" else self._class_targets(rows.y, name_of)
        )
        rows = rows.slice(0, len(targets))._replace(y=targets)

        first = int(not self.zero_based)
        stop = limits.MAX_INDEX + 1 if fixed is None else fixed + first
        self.state.widen(min(int(rows.indices.max(initial=-1)) + 1, stop))
        rows, ignored = rows.select_columns(first, stop)
        if self._settings.unit_rows:
            scale_rows_to_unit_length(matrix := rows.to_csr(0, stop))
            rows = rows._replace(values=matrix.data).select_columns(first, stop)[0]
        return rows, ignored

    def model(self, **more_notes: Any) -> Model:
        """Its state is a view, which is good until the next round."""
        weights, intercept = self.state.params()
        if not (np.isfinite(weights).all() and np.isfinite(intercept).all()):
            raise FloatingPointError
        first, labels = int(not self.zero_based), None
        n_features = self._settings.n_features or max(len(weights) - first, 1)
        weights = weights[first : first + n_features]
        weights = np.pad(weights, [(0, n_features - len(weights))] + [(0, 0)] * intercept.ndim)
        if len(self.classes) > 1:
            order = class_values(self.classes).argsort()
            labels = tuple(self.classes[place] for place in order)
            if intercept.ndim:
                weights, intercept = weights[:, order], intercept[order]
            elif order[0]:  # Losses and penalties are symmetric, so this is the model of the other order.
                weights, intercept = 0 - weights, 0 - intercept
        own = {"classes": list(self.classes), "made_by": self.state.made_by, "first_width": self.state.first_width}
        training = Training({"settings": self._settings.notes(), _LEARNER_KEY: own} | more_notes, self.state.arrays())
        reading = {name: getattr(self._settings, name) for name in ("unit_rows", "hash_bits", "loss_options", "table")}
        has_offset = self._settings.table is not None and self._settings.table.offset is not None
        asked = {name: getattr(self._settings, name) for name in ("l1", "l2", "fit_intercept")}
        reading["record"] = Record(asked, has_offset=has_offset)
        return Model(
            weights, intercept, loss=self.loss, labels=labels, zero_based=self.zero_based, training=training, **reading
        )

    def _quantities(self, y: np.ndarray) -> np.ndarray:
        check_quantities(self.loss, y)
        try:
            build_loss(self.loss, **self._settings.loss_options or {}).for_labels(y)
        except ValueError as error:  # Its place among these few rows would mislead.
            raise ValueError(re.sub(r"y\[\d+\]", "a label", str(error))) from None
        with np.errstate(over="ignore"):
            targets = y.astype(self._settings.dtype)
        if not (finite := np.isfinite(targets)).all():
            raise ValueError(f"the label {y[finite.argmin()]:g} overflows {targets.dtype}; scale the labels down")
        return targets

    def _class_targets(self, y: np.ndarray, name_of: NameOf) -> np.ndarray:
        batch_size = self._settings.solver.batch_size
        _check_kind(y, self.classes)
        places = class_indices(y, self.classes)
        check_late_labels(y, places < 0, self._settings.loss)
        while (places[:batch_size] < 0).any():
            self._add_class(name_of(y[places.argmin()]))
            places = class_indices(y, self.classes)
        if (places < 0).any():
            places = places[: places.argmin() // batch_size * batch_size]
        return (places if task_of(self.loss) == "multiclass" else 2 * places - 1).astype(self._settings.dtype)

    def _add_class(self, name: str) -> None:
        loss = loss_with_late_class(self.loss, self._settings.loss, [*self.classes, name])
        if loss != self.loss:
            three = (np.stack([-each / 2, each / 2, 0 * each], axis=-1) for each in self.state.params())
            self.loss = loss
            self.state = PaddedState(self._settings, loss, next(three), next(three), self.state.first_width)
        elif len(self.classes) >= 2:
            self.state.add_class()
        self.classes.append(name)


def made_by(model: Model) -> str | None:
    """The description of the solver's state that it holds, if it holds one."""
    return None if model.training is None else model.training.notes[_LEARNER_KEY]["made_by"]


def _check_kind(y: np.ndarray, classes: Sequence[str]) -> None:
    if (has_words := y.dtype.kind == "U") != are_words(classes):
        raise ValueError(
            f"the labels are {'words' if has_words else 'numbers'}, unlike the classes, such as {classes[0]!r}"
        )
