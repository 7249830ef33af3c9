"""An online solver's state, behind shapes that hardly ever change, since each new one is compiled.

Rows come in batches of one padded size. The table of features has room to spare, and its last entry is never
touched: so that entry is what a feature or a class that is seen late would have owned had it been there all along.
"""

from collections.abc import Iterator, Sequence
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxopt_online import losses, penalties
from jaxopt_online.core.compilation import Compiled
from jaxopt_online.core.pytree import Pytree, static
from jaxopt_online.fitting.choosing import build_loss
from jaxopt_online.fitting.padding import STREAM_ENTRIES, STREAM_ROWS, stream_capacity
from jaxopt_online.fitting.penalising import simplest_penalty
from jaxopt_online.fitting.settings import check_memory
from jaxopt_online.io.chunking import LabelledRows
from jaxopt_online.io.compiled_scanner import aligned_zeros
from jaxopt_online.online import DelayedProx, LazyProx, OnlineSolver, OnlineState, default_period
from jaxopt_online.online.rda import DualAveraging
from jaxopt_online.problems import LinearModel, LinearProblem
from jaxopt_online.sparse import SparseRows
from jaxopt_online.sparse.interface import CSR
from jaxopt_online.streaming.settings import StreamSettings

_COPIES_OF_WEIGHTS = 12
"""A table of five slots, while it is moved or saved, and the model."""


class _Batch(NamedTuple):
    starts: Any
    columns: Any
    values: Any
    targets: Any
    size: Any
    weights: Any = None
    offsets: Any = None


class _Buffer:
    """Memory that serves every batch, since touching fresh pages would take half as long as learning from them."""

    def __init__(self, dtype: Any) -> None:
        self._array, self._used = np.empty(0, dtype), 0

    def padded(self, values: np.ndarray, length: int) -> np.ndarray:
        """The values, padded with zeros. The step that used it last must have ended."""
        if len(self._array) != length:
            self._array = aligned_zeros(length, self._array.dtype)
        self._array[: len(values)], self._array[len(values) : self._used] = values, 0
        self._used = len(values)
        return self._array


class _Task(Pytree):
    solver: OnlineSolver
    loss: losses.Loss
    penalty: penalties.Penalty
    capacity: int = static()
    fit_intercept: bool = static()

    def problem(self, batch: _Batch) -> LinearProblem:
        X = SparseRows(CSR(batch.starts, batch.columns, batch.values, self.capacity))
        by_row = {"sample_weight": batch.weights, "offset": batch.offsets}
        return LinearProblem(X, batch.targets, self.loss, self.penalty, fit_intercept=self.fit_intercept, **by_row)

    def problem_like(self, dtype: Any) -> LinearProblem:
        index, number = jnp.zeros(1, jnp.uint32), jnp.zeros(1, dtype)
        return self.problem(_Batch(jnp.zeros(2, jnp.uint32), index, number, number, 1))


@Compiled
def _init(task: _Task, start: LinearModel) -> OnlineState:
    return task.solver.init(task.problem_like(start.weights.dtype), None, start)


@partial(Compiled, donated=2)
def _step(task: _Task, batch: _Batch, state: OnlineState) -> tuple[OnlineState, jax.Array]:
    """The new state, and the weighted loss of each row."""
    problem = task.problem(batch).working_form()
    state, margins = task.solver.step_on_first(problem, state, batch.size)
    losses = jax.vmap(problem.loss.value)(problem.y, margins.reshape(-1, *task.loss.margin_shape))
    return state, losses if batch.weights is None else batch.weights * losses


@Compiled
def _params(task: _Task, state: OnlineState) -> LinearModel:
    return task.solver.params(task.problem_like(state.weights.array.dtype), state)


class PaddedState:
    """Its features are a file's own indices, so it need not know whether those count from 0.

    Attributes:
        width: One more than the highest index so far.
        first_width: The same at the start, which sets the defaults that depend on the width.
    """

    def __init__(
        self, settings: StreamSettings, loss: str, weights: np.ndarray, intercept: np.ndarray, first_width: int
    ) -> None:
        """It starts from these weights, and has no memory of earlier rounds."""
        self._settings, self._dtype = settings, np.dtype(settings.dtype)
        self.width, self.first_width = len(weights), first_width
        self._columns, self._values = _Buffer(np.uint32), _Buffer(self._dtype)
        solver = settings.solver
        if isinstance(solver, DelayedProx) and solver.every is None:
            solver = solver.replace(every=default_period(first_width))
        function = build_loss(loss, n_classes=intercept.size, **settings.loss_options or {})
        capacity = self._capacity(self.width, intercept.size)
        self._task = _Task(
            solver, function, simplest_penalty(settings.l1, settings.l2), capacity, settings.fit_intercept
        )
        start = np.zeros((capacity, *intercept.shape), self._dtype)
        start[: self.width] = weights
        self._state = _init(self._task, LinearModel(start, intercept.astype(self._dtype)))  # type: ignore[arg-type]

    @property
    def made_by(self) -> str:
        return self._state.made_by

    def learn(self, rows: LabelledRows) -> float:
        """The summed loss of the rows, each scored before it is learnt. Their `y` holds the targets."""
        total = 0.0
        for batch in self._batches(rows):
            self._state, row_losses = _step(self._task, batch, self._state)
            total += float(np.asarray(row_losses)[: batch.size].sum(dtype=np.float64))
        return total

    def params(self) -> tuple[np.ndarray, np.ndarray]:
        weights, intercept = jax.device_get(_params(self._task, self._state))
        return weights[: self.width], intercept

    def widen(self, width: int) -> None:
        self.width = max(self.width, width)
        if self.width >= self._task.capacity:
            self._set_table(np.asarray(self._state.weights.array))

    def add_class(self) -> None:
        state, table = self._state, np.asarray(self._state.weights.array)
        untouched = table[-1, :, :1]
        if state.intercept is not None:
            slots, structure = jax.tree.flatten(jax.device_get(state.intercept))
            longer = [np.append(slot, new) for slot, new in zip(slots, untouched, strict=False)]
            self._state = state.replace(intercept=jax.device_put(jax.tree.unflatten(structure, longer)))
        self._task = self._task.replace(loss=losses.Multinomial(table.shape[2] + 1))
        table = table[: self.width + 1]
        self._set_table(np.concatenate([table, np.broadcast_to(untouched, (*table.shape[:2], 1))], axis=2))

    def arrays(self) -> tuple[np.ndarray, ...]:
        """The whole state, less the spare room. They are good until the next round."""
        table, *others = map(np.asarray, jax.tree.leaves(self._state))
        return (table[: self.width + 1], *others)

    def fits(self, arrays: Sequence[np.ndarray]) -> bool:
        return [(each.shape, each.dtype) for each in arrays] == [(each.shape, each.dtype) for each in self.arrays()]

    def restore(self, arrays: Sequence[np.ndarray]) -> None:
        table, *others = arrays
        self._state = jax.tree.unflatten(
            jax.tree.structure(self._state), [None, *jax.device_put(others, may_alias=False)]
        )
        self._set_table(table)

    def _set_table(self, table: np.ndarray) -> None:
        capacity = self._capacity(self.width, table[0, 0].size)
        padded = np.pad(table[:capacity], [(0, max(capacity - len(table), 0))] + [(0, 0)] * (table.ndim - 1), "edge")
        self._task = self._task.replace(capacity=capacity)
        self._state = self._state.replace(
            weights=self._state.weights.replace(array=jax.device_put(padded, may_alias=False))
        )

    def _capacity(self, width: int, n_margins: int) -> int:
        solver = self._settings.solver
        is_lazy = isinstance(solver, DualAveraging) or (isinstance(solver, LazyProx) and solver.flush_every is None)
        fixed = self._settings.n_features
        capacity = stream_capacity(width, n_margins, is_lazy=is_lazy) if fixed is None else fixed + 2
        check_memory(_COPIES_OF_WEIGHTS * self._dtype.itemsize * capacity / max(width, 1), max(width, 1), n_margins)
        return capacity

    def _batches(self, rows: LabelledRows) -> Iterator[_Batch]:
        batch_size = self._task.solver.batch_size
        most, at = -(-STREAM_ROWS // batch_size) * batch_size, 0
        while at < rows.n_rows:
            fitting = int(rows.indptr.searchsorted(int(rows.indptr[at]) + STREAM_ENTRIES, side="right")) - 1 - at
            part = rows.slice(at, at + min(max(fitting // batch_size, 1) * batch_size, most))
            room = STREAM_ENTRIES
            while room < len(part.values):
                room *= 8
            starts = np.pad(part.indptr, (0, most - part.n_rows), "edge").astype(np.uint32)
            entries = self._columns.padded(part.indices, room), self._values.padded(part.values, room)
            y, *by_row = jax.tree.map(
                lambda each: np.pad(each.astype(self._dtype), (0, most - len(each))),
                (part.y, part.weights, part.offsets),
            )
            yield _Batch(starts, *entries, y, np.int32(part.n_rows), *by_row)
            at += part.n_rows
