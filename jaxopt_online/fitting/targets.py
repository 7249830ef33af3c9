"""From labels to a loss and its targets, and to folds that share out the classes. It needs no JAX."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from jaxopt_online.catalog import exponential, inverse_link, task_of
from jaxopt_online.core.processes import SINGLE_PROCESS, ProcessGroup
from jaxopt_online.fitting.advice import counted
from jaxopt_online.io.errors import warn_of_data
from jaxopt_online.io.labels import (
    ALWAYS_CLASSES,
    MOST_CLASSES,
    class_indices,
    class_values,
    ids_notice,
    look_like_ids,
    spell,
)
from jaxopt_online.io.limits import MAX_NUMBER_NAMES
from jaxopt_online.io.model import checked_offset
from jaxopt_online.io.tables import encoding
from jaxopt_online.io.tables.cells import Table
from jaxopt_online.io.tables.layout import Roles

NEVER_HELD_OUT = -1
"""The fold of the only row of a class. Without it, training would not know the class."""

_FEW_ROWS = 5
"""To a class, on average. Labels that recur less often may be the ids of users or of documents."""
_MOST_SENT = 2**16
"""Of one process's distinct labels. Quantities may have as many as there are rows."""
_NAME_THE_LOSS = "pass --loss squared if {} are quantities, or --loss multinomial if classes"


class Targets(NamedTuple):
    loss: str
    """Its name in the catalog."""
    values: np.ndarray
    """Quantities, with a column for each of several targets; or the index of each row's class."""
    classes: Any = None
    """In order. None for regression."""
    weights: np.ndarray | None = None
    """Of the rows."""
    offsets: np.ndarray | None = None
    """Of the shape of the margins."""

    @property
    def margin_shape(self) -> tuple[int, ...]:
        if self.classes is None:
            return self.values.shape[1:]
        return (len(self.classes),) if len(self.classes) > 2 or task_of(self.loss) == "multiclass" else ()

    def with_offsets(self, offsets: Any) -> "Targets":
        if offsets is None:
            return self
        shape = (len(self.values), *self.margin_shape)
        if self.classes is not None and self.margin_shape and np.shape(offsets) != shape:
            raise ValueError(
                f"with {shape[1]} classes, offset needs a column for each, but has shape {np.shape(offsets)}"
            )
        return self._replace(offsets=checked_offset(offsets, shape))

    def on_rows(self, rows: Any) -> "Targets":
        offsets = None if self.offsets is None else self.offsets[rows]
        return self._replace(values=self.values[rows], weights=self.row_weights[rows], offsets=offsets)

    @property
    def row_weights(self) -> np.ndarray:
        return np.ones(len(self.values)) if self.weights is None else self.weights

    @property
    def labels(self) -> np.ndarray:
        """As the user gave them."""
        return self.values if self.classes is None else np.asarray(self.classes)[self.values]

    def by_problem(self, *, are_tied: bool = False) -> list[tuple[np.ndarray, np.ndarray | None]]:
        """The labels as the loss takes them, and the offsets.

        Each target is a problem of its own, and so under a binary loss is each of many classes against the rest;
        unless they `are_tied` by the penalty.
        """
        labels, task = self.values, task_of(self.loss)
        if task == "binary":
            is_positive = labels[:, None] == np.arange(len(self.classes)) if self.margin_shape else labels == 1
            labels = np.where(is_positive, np.int8(1), np.int8(-1))
        if labels.ndim == 1 or are_tied:
            return [(labels, self.offsets)]
        return [(y, None if self.offsets is None else self.offsets[:, index]) for index, y in enumerate(labels.T)]

    def of_weighted_rows(self) -> "Targets":
        """Without the rows of weight zero, and without the classes that have no other rows."""
        if self.weights is None or self.weights.all():
            return self
        kept = self.on_rows(self.weights > 0)
        if self.classes is None:
            return kept
        (present, values), offsets = np.unique(kept.values, return_inverse=True), kept.offsets
        loss = loss_for_classes("logistic" if self.loss == "multinomial" else self.loss, len(present))
        if offsets is not None and offsets.ndim == 2:
            offsets = offsets[:, present]
            offsets = np.diff(offsets)[:, 0] / (1 if inverse_link(loss) else 2) if len(present) == 2 else offsets
        return Targets(loss, values, np.asarray(self.classes)[present], kept.weights, offsets)

    def check_complete(self, which: str = "") -> None:
        """Refuse labels and weights that leave nothing to fit. In a chunk of a stream they would do."""
        has_log_link = inverse_link(self.loss) is exponential
        if has_log_link and self.row_weights.any() and not np.all(self.row_weights @ abs(self.values)):
            raise ValueError(f"the label is zero for every row{which}, so the {self.loss} loss has no optimum")
        if self.weights is None:
            return
        if not self.weights.any():
            raise ValueError(f"sample_weight is zero for every row{which}, so there is nothing to fit")
        indices = self.values[self.weights > 0]
        if self.classes is not None and (indices == indices[0]).all():
            rows = "every row" if self.weights.all() else "every row of positive weight"
            label = self.classes[indices[0]]
            raise ValueError(f"y must hold more than one class, but {rows}{which} has the label {label}")


class LabelSummary(NamedTuple):
    """Of the labels of all processes, or of a stream's first rows."""

    distinct: np.ndarray
    rows: int
    is_complete: bool = True

    @classmethod
    def of(cls, y: np.ndarray, group: ProcessGroup = SINGLE_PROCESS) -> "LabelSummary":
        distinct = np.unique(y)
        if group.size == 1:
            return cls(distinct, len(y))
        labels, counts, rows = zip(*group.gather([distinct[:_MOST_SENT].tolist(), len(distinct), len(y)]), strict=True)
        return cls(np.unique(np.concatenate(labels)), sum(rows), max(counts) <= _MOST_SENT)

    @property
    def may_be_classes(self) -> bool:
        return not _look_like_quantities(self.distinct) and len(self.distinct) <= self.rows / 2


def loss_for_classes(loss: str, n_classes: int) -> str:
    """The logistic loss is multinomial on more than two."""
    return "multinomial" if loss == "logistic" and n_classes > 2 else loss


def choose_loss(loss: str | None, labels: LabelSummary) -> str:
    """For the labels of a file, which does not say whether they are classes or quantities."""
    distinct, rows, is_complete = labels
    if distinct.dtype.kind == "U" and task_of(loss) != "regression":
        check_not_ids(len(distinct), rows, loss)
        if loss != "multinomial" and len(distinct) > max(ALWAYS_CLASSES, rows / _FEW_ROWS):
            notice = f"the labels make {len(distinct):,} classes in {rows:,} rows; if they are ids, no model is of use"
            warn_of_data(notice)
    if loss not in (None, "logistic"):
        return str(loss)
    if len(distinct) <= ALWAYS_CLASSES or distinct.dtype.kind == "U":
        return loss_for_classes("logistic", len(distinct))

    found = f"the labels take {'' if is_complete else 'at least '}{len(distinct):,} values in {rows:,} rows"
    if (distinct % 1).any() and loss is None:
        notice = f"{found}, some fractional, so this is regression; --loss multinomial takes them for classes"
        warn_of_data(notice)
        return "squared"
    if not labels.may_be_classes:
        ids = ". If they are ids, start each row with its label instead" if look_like_ids(len(distinct), rows) else ""
        raise ValueError(f"{found}; {_NAME_THE_LOSS.format('they')}{ids}")
    if loss is None:
        notice = f"{found}, and each is taken for a class; pass --loss squared if they are quantities"
        warn_of_data(notice)
    return "multinomial"


def check_not_ids(n_distinct: int, n_rows: int, asked: str | None) -> None:
    """A model with a class for each row is slow to fit, and of no use. `asked` is the loss that the user named."""
    if not look_like_ids(n_distinct, n_rows):
        return
    if asked != "multinomial":
        raise ValueError(f"{ids_notice(n_distinct, n_rows)}. If these are the classes, pass --loss multinomial")
    warn_of_data("hardly a label recurs, so they look like ids and not like classes")


def check_late_labels(y: np.ndarray, is_new: np.ndarray, asked: str | None) -> None:
    """Before a stream takes up its new labels as classes, each of which compiles again."""
    if is_new.any():
        check_not_ids(len(np.unique(y[is_new])), len(y) - int(is_new.argmax()), asked)


def loss_with_late_class(loss: str, asked: str | None, classes: Sequence[str]) -> str:
    """The loss of a stream once the last of `classes` has come. `asked` is the one that the user named."""
    if asked != "multinomial" and _look_like_quantities(class_values(classes)):
        remedy = _NAME_THE_LOSS.format("the labels")
        raise ValueError(f"the label {classes[-1]!r} would be class {len(classes)}; {remedy}")
    if task_of(loss := loss_for_classes(loss, len(classes))) == "binary" and len(classes) > 2:
        raise ValueError(
            f"the label {classes[-1]!r} is a third class, but the {loss} loss takes two; use the multinomial loss"
        )
    return loss


def file_targets(y: np.ndarray, loss: str | None, labels: LabelSummary, names: Sequence[str] | None) -> Targets:
    """From labels as the reader gives them. `names` are the classes as the file spells them, if that is known."""
    loss = choose_loss(loss, labels)
    if task_of(loss) == "regression":
        check_quantities(loss, y)
        return Targets(loss, y)
    check_classes(loss, names := tuple(names or map(spell, labels.distinct)), may_split=labels.may_be_classes)
    return Targets(loss, class_indices(y, names), names)


def table_targets(table: Table, roles: Roles, loss: str | None, weights: np.ndarray | None) -> Targets:
    """A column of numbers may hold classes, as the labels of a file may. Several columns are quantities."""
    if len(roles.targets) > 1:
        if task_of(loss := loss or "squared") != "regression":
            raise ValueError(f"several targets need a loss for quantities, not {loss}")
        return Targets(loss, encoding.labels(table, roles.targets), None, weights)
    y = encoding.labels(table, roles.targets, are_words=False if task_of(loss) == "regression" else None)
    try:
        summary, names = LabelSummary.of(y), None
        if y.dtype.kind != "U" and task_of(loss) != "regression" and len(summary.distinct) <= MAX_NUMBER_NAMES:
            spelt = encoding.spellings(table, roles.targets[0])
            names = [spelt.get(label) or spell(label) for label in summary.distinct.tolist()]
        targets = file_targets(y, loss, summary, names)._replace(weights=weights)
    except ValueError as error:
        raise ValueError(f"{table.name}, column {roles.targets[0]!r}: {error}") from None
    is_last_alone = targets.classes is not None and np.count_nonzero(targets.values == targets.values[-1]) == 1
    if is_last_alone and len(y) > _FEW_ROWS * len(targets.classes):
        notice = f"{table.name}: only the last row has the label {str(y[-1])!r}; if it is a row of totals, delete it"
        warn_of_data(notice)
    return targets


def starting_intercept(loss: str, y: np.ndarray, offsets: np.ndarray | None = None) -> Any:
    """For an online solver, whose steps would take long to reach the logarithm of large counts.

    Only the first label counts, so that it does not matter how rows are cut into chunks.
    """
    if inverse_link(loss) is not exponential or y.dtype.kind == "U":
        return 0.0
    return np.log(np.maximum(y[0], 1, dtype=np.float64)) - (0 if offsets is None else offsets[0])


def check_quantities(loss: str, y: np.ndarray) -> None:
    if y.dtype.kind == "U":
        raise ValueError(f"the {loss} loss needs numbers for labels, not words such as {str(y[0])!r}")


def check_classes(loss: str, names: Sequence[str], *, may_split: bool = False) -> None:
    """A binary loss takes more than two only if it `may_split` them, each against the rest."""
    shown = ", ".join(map(repr, names[:5])) + (", ..." if len(names) > 5 else "")
    if len(names) < 2:
        raise ValueError(f"the labels hold only one class ({shown}); a classifier needs at least two")
    if task_of(loss) == "binary" and len(names) > 2 and not may_split:
        raise ValueError(
            f"the labels hold {len(names):,} classes ({shown}), but this loss takes two; "
            "use the multinomial loss for classes, or the squared or Huber loss for quantities"
        )


def random_folds(targets: Targets, count: int, seed: int) -> np.ndarray:
    """The fold that holds out each row. Folds differ by one row at most, in all and in each class."""
    n_rows = len(targets.values)
    order = np.random.default_rng(seed).permutation(n_rows)
    if targets.classes is not None:
        sizes = np.bincount(targets.values)
        if np.count_nonzero(sizes > 1) < 2:
            raise ValueError("cross-validation needs two classes with two rows or more each; use train")
        order = order[sizes[targets.values[order]] > 1]
        order = order[np.argsort(targets.values[order], kind="stable")]
    if count > len(order):
        remedy = f"use at most {len(order):,}" if len(order) > 1 else "use train"
        raise ValueError(f"--folds {count} is more than the {counted(len(order), 'row')} to hold out; {remedy}")
    if alone := n_rows - len(order):
        notice = f"never held out: {counted(alone, 'row')} with a label that no other row has"
        warn_of_data(notice)
    folds = np.full(n_rows, NEVER_HELD_OUT)
    folds[order] = np.arange(len(order)) % count
    return folds


def _look_like_quantities(distinct: np.ndarray) -> bool:
    return distinct.dtype.kind != "U" and len(distinct) > (ALWAYS_CLASSES if (distinct % 1).any() else MOST_CLASSES)
