"""A trained linear model with all that is needed to predict from a file, in NumPy and SciPy alone."""

from collections.abc import Iterator
from dataclasses import KW_ONLY, dataclass, field
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
from scipy.sparse import csr_array, issparse

from jaxopt_online.catalog import LOSSES, identity, inverse_link, options_of, task_of
from jaxopt_online.io.hashing import checked_hash_bits
from jaxopt_online.io.labels import class_values, spell
from jaxopt_online.io.layout import FileLayout
from jaxopt_online.io.tables.encoding import Encoder
from jaxopt_online.io.tables.frames import as_table
from jaxopt_online.io.tables.layout import TableLayout

if TYPE_CHECKING:
    from jaxopt_online.problems import LinearModel

_ENTRIES_AT_ONCE = 2**16


class Training(NamedTuple):
    """What an online solver needs to go on. Only `streaming` looks inside."""

    notes: dict[str, Any]
    """Whatever JSON can hold."""
    arrays: tuple[np.ndarray, ...]


class Record(NamedTuple):
    """How a model was fitted. Predictions need none of it."""

    settings: dict[str, Any]
    """The strengths and the other settings of the penalty, under the estimators' names."""
    status: str | None = None
    """None for a stream, like the next two."""
    objective: float | None = None
    gap: float | None = None
    certified: bool = False
    has_offset: bool = False
    label_type: str | None = None
    """Of an estimator's classes, as NumPy names it."""


@dataclass(frozen=True, eq=False)
class Model:
    """Weights, and how to read and answer the rows that they apply to.

    Attributes:
        weights: Of shape (d,), or (d, k) for k classes or targets.
        intercept: Of shape () or (k,).
        loss: Its name, such as "logistic" or "tweedie"; or None if unknown.
        labels: Class names in class order; for a binary model, the -1 class and then the +1 class. None
            for regression. A classifier without them predicts ±1 or 0 … k−1.
        zero_based: Whether the training file counted its features from 0.
        unit_rows: Whether rows are scaled to length 1 before scoring. Features that the model has no
            column for are dropped first, and do not count toward the length.
        hash_bits: If features are hashed, into `2**hash_bits` columns.
        training: The solver's state, if `train_stream` made the model. It serves only to learn on.
        loss_options: Such as `{"power": 1.5}`, if the loss takes a number.
        table: The columns, with their names and levels, if the model was trained on a table.
        record: The penalty, the status and the gap of the fit, if they are known.

    >>> model = jo.Model(np.array([1.0, -1.0]), np.array(0.0), loss="logistic", labels=("ham", "spam"))
    >>> print(model.predict(np.eye(2)))
    ['spam' 'ham']
    """

    weights: np.ndarray
    intercept: np.ndarray
    _: KW_ONLY
    loss: str | None = None
    labels: tuple[str, ...] | None = None
    zero_based: bool = False
    unit_rows: bool = False
    hash_bits: int | None = None
    training: Training | None = field(default=None, repr=False)
    loss_options: dict[str, float] | None = None
    table: TableLayout | None = field(default=None, repr=False)
    record: Record | None = field(default=None, repr=False)

    def __post_init__(self) -> None:
        weights, intercept = (
            _finite_floats(self.weights, "weights"),
            _finite_floats(self.intercept, "intercept"),
        )
        if weights.ndim not in (1, 2) or not weights.size:
            raise ValueError(f"weights must have shape (d,) or (d, k), not {weights.shape}")
        if intercept.shape not in ((), weights.shape[1:]):
            raise ValueError(f"intercept must have shape {weights.shape[1:]}, not {intercept.shape}")
        object.__setattr__(self, "weights", weights)
        object.__setattr__(self, "intercept", np.broadcast_to(intercept, weights.shape[1:]).copy())
        object.__setattr__(self, "hash_bits", checked_hash_bits(self.hash_bits))
        if self.hash_bits is not None and len(weights) != 2**self.hash_bits:
            raise ValueError(f"hash_bits={self.hash_bits} needs {2**self.hash_bits:,} weights, not {len(weights):,}")
        object.__setattr__(self, "zero_based", bool(self.zero_based) or self.hash_bits is not None)
        object.__setattr__(self, "unit_rows", bool(self.unit_rows))
        if self.labels is not None:
            object.__setattr__(self, "labels", tuple(map(spell, self.labels)))
        self._check_classes()
        object.__setattr__(self, "loss_options", options_of(self.loss, self.loss_options or {}) or None)
        if self.table is not None and self.hash_bits is None and self.table.widths.sum() != len(weights):
            raise ValueError(f"the table has {self.table.widths.sum():,} features, but the weights {len(weights):,}")

    def _check_classes(self) -> None:
        if self.loss is not None:
            if self.loss not in tuple(LOSSES):
                raise ValueError(f"loss must be None or one of {', '.join(LOSSES)}, not {self.loss!r}")
            if self.weights.ndim != {"multinomial": 2, "logistic": 1}.get(self.loss, self.weights.ndim):
                raise ValueError(f"weights of shape {self.weights.shape} do not fit the {self.loss} loss")
        if self.labels is None:
            return
        if task_of(self.loss) == "regression":
            raise ValueError(f"labels must be None for the {self.loss} loss, which predicts quantities")
        n_classes = self.weights.shape[1] if self.weights.ndim == 2 else 2
        if len(self.labels) != n_classes or len(np.unique(class_values(self.labels))) != n_classes:
            raise ValueError(f"labels must name {n_classes} different classes, not {self.labels[:10]}")

    @property
    def layout(self) -> FileLayout:
        """For `load_svmlight(..., layout=model.layout)`, which reads a file as the training file was read."""
        return FileLayout(
            zero_based=self.zero_based, n_features=len(self.weights), labels=self.labels, hash_bits=self.hash_bits
        )

    @property
    def params(self) -> "LinearModel":
        """The weights and intercept as a problem's parameters, to start a solver from. Imports JAX."""
        from jaxopt_online.problems import LinearModel

        arrays: tuple[Any, Any] = (self.weights, self.intercept)
        return LinearModel(*arrays)

    def decision_function(self, X: Any, offset: Any = None) -> np.ndarray:
        """The scores of the rows of a SciPy sparse matrix or a dense array, of shape (n,) or (n, k), plus `offset`.

        A model of a table also takes a frame, whose columns are matched by name. That of the offset is among them.
        """
        if self.table is not None:
            X, offset = encoded(X, offset, self.table, self.hash_bits)
        X = X if issparse(X) else np.asarray(X)
        if X.ndim != 2 or X.shape[1] != len(self.weights):
            raise ValueError(
                f"X must have shape (n, {len(self.weights)}), not {X.shape}; "
                "read a file with load_svmlight(path, layout=model.layout)"
            )
        dtype = np.result_type(X.dtype, self.weights.dtype, np.float32)
        X = csr_array(X if issparse(X) else X.astype(dtype, copy=False))
        weights = np.ascontiguousarray(self.weights, dtype)
        scores = np.empty((X.shape[0], *weights.shape[1:]), dtype)
        for start, stop in row_ranges(X.indptr):
            rows = X[start:stop].astype(dtype)  # a copy, so the caller's rows are not scaled
            if (bad := np.flatnonzero(~np.isfinite(rows.data))).size:
                row = start + rows.indptr.searchsorted(bad[0], side="right") - 1
                raise ValueError(f"X[{row}, {rows.indices[bad[0]]}] is {rows.data[bad[0]]}")
            if self.unit_rows:
                scale_rows_to_unit_length(rows)
            scores[start:stop] = rows @ weights + self.intercept
        scores = with_offset(scores, offset)
        if (places := np.argwhere(~np.isfinite(scores))).size:
            raise ValueError(f"the score of X[{places[0, 0]}] overflows {dtype}; scale the features down")
        return scores

    def predict(self, X: Any, offset: Any = None) -> np.ndarray:
        """Labels as `load_svmlight` gives them (float64, or str for words), so they compare with its `y`.

        A regression model gives means: its scores, or their exponentials under a log link. A weight vector with
        neither loss nor labels gives its scores.
        """
        scores = self.decision_function(X, offset)
        if self.labels is not None:
            return class_values(self.labels)[winning_classes(scores)]
        if scores.ndim == 2 and task_of(self.loss) != "regression":
            return winning_classes(scores)
        return np.where(scores > 0, 1.0, -1.0) if task_of(self.loss) == "binary" else means(self.loss, scores)

    def predict_proba(self, X: Any, offset: Any = None) -> np.ndarray:
        """The probability of each class, of shape (n, k) in class order; k is 2 for a binary model."""
        if (probabilities := inverse_link(self.loss)) is None or task_of(self.loss) == "regression":
            raise ValueError(
                "only the logistic and multinomial losses give probabilities, "
                f"and this model's loss is {self.loss or 'unknown'}"
            )
        return probabilities(self.decision_function(X, offset))


def encoded(X: Any, offset: Any, layout: TableLayout, hash_bits: int | None) -> tuple[Any, Any]:
    """A frame as the matrix of a layout's features, with its offsets unless those are given. Any other `X` stays."""
    if (table := as_table(X)) is None:
        return X, offset
    X = (encoder := Encoder(layout, hash_bits)).matrix(table)
    encoder.warn_of_unseen("X")
    return X, encoder.offsets(table) if offset is None else offset


def checked_offset(offset: Any, shape: tuple[int, ...]) -> np.ndarray:
    """For margins of this shape: one number, one for each row, or one for each margin."""
    values = _finite_floats(offset, "offset").astype(np.float64, copy=False)
    values = values[:, 0] if values.shape[1:] == (1,) else values
    if values.shape not in ((), shape[:1], shape):
        raise ValueError(f"offset must have shape {shape}, like the margins, but has shape {values.shape}")
    return np.broadcast_to(values.T, shape[::-1]).T


def with_offset(scores: np.ndarray, offset: Any) -> np.ndarray:
    return scores if offset is None else scores + checked_offset(offset, scores.shape)


def means(loss: str | None, scores: np.ndarray) -> np.ndarray:
    """The quantities that a regression predicts."""
    with np.errstate(over="ignore"):
        predictions = (inverse_link(loss) or identity)(scores)
    if (places := np.argwhere(np.isinf(predictions) & np.isfinite(scores))).size:
        row, score = places[0, 0], scores[tuple(places[0])]
        raise ValueError(f"the mean of X[{row}] overflows {predictions.dtype}: its score is {score:.3g}")
    return predictions


def class_names(model: Model) -> tuple[str, ...] | None:
    """The classes in order, also for a classifier that was saved without names. None for regression."""
    if model.labels is not None:
        return model.labels
    if model.weights.ndim == 2 and task_of(model.loss) != "regression":
        return tuple(map(str, range(model.weights.shape[1])))
    return ("-1", "1") if task_of(model.loss) == "binary" else None


def winning_classes(scores: np.ndarray) -> np.ndarray:
    """The index of each row's predicted class. A tie goes to the earlier class."""
    return scores.argmax(axis=1) if scores.ndim == 2 else (scores > 0).astype(np.intp)


def _finite_floats(values: Any, name: str) -> np.ndarray:
    array = np.asarray(values)
    if array.dtype not in (np.float16, np.float32, np.float64):
        if not np.can_cast(array.dtype, np.float64):
            raise ValueError(f"{name} must be an array of real numbers, not of {array.dtype}")
        array = array.astype(np.float64)
    if not (finite := np.isfinite(array)).all():
        place = np.unravel_index(finite.argmin(), array.shape)
        raise ValueError(f"{name}{list(map(int, place)) or ''} is {array[place]}")
    return array


def row_ranges(indptr: np.ndarray) -> Iterator[tuple[int, int]]:
    """Consecutive ranges of rows, each of one row or of few enough entries to copy cheaply."""
    start = 0
    while start < len(indptr) - 1:
        # A key of another type would make NumPy convert all of `indptr`.
        last_entry = indptr.dtype.type(min(int(indptr[start]) + _ENTRIES_AT_ONCE, int(indptr[-1])))
        stop = max(start + 1, int(indptr.searchsorted(last_entry, side="right")) - 1)
        yield start, stop
        start = stop


def scale_rows_to_unit_length(X: csr_array) -> None:
    """Divides each row of a floating-point CSR matrix by its L2 norm, in place. Rows of zeros stay."""
    X.sum_duplicates()
    for start, stop in row_ranges(X.indptr):
        bounds = np.unique(X.indptr[start : stop + 1])  # without the empty rows
        entries = X.data[bounds[0] : bounds[-1]]
        starts, lengths = bounds[:-1] - bounds[0], np.diff(bounds)
        # Dividing by the largest entry first keeps the squares from overflowing or all vanishing.
        peaks = np.maximum.reduceat(np.abs(entries), starts).astype(np.float64)
        with np.errstate(under="ignore"):
            scaled = entries / np.repeat(np.where(peaks > 0, peaks, 1.0), lengths)
            norms = np.sqrt(np.add.reduceat(scaled * scaled, starts))
            entries[:] = scaled / np.repeat(np.maximum(norms, 1.0), lengths)
