"""DSO's variance-reduced form, after DSCOVR (Xiao, Yu, Lin and Chen 2019), with Nesterov's momentum between epochs.

An epoch starts from a snapshot `w̃`, with its margins `m̃`, slopes `s̃` and full gradient `μ`. Holding block `b`, a row
sets its slope to `s = ℓ'(m̃ + (r_i/r_ib)·⟨a_ib, w_b - w̃_b⟩)`, as if the blocks that it cannot see had moved in
proportion, and each of its weights takes a proximal step along `p_i·(s - s̃)·a_ij + μ_j/c_j`. By Jensen's inequality,
what the blocks minimise in this way lies above the objective and touches it at the snapshot.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from jaxopt_online.core import trees
from jaxopt_online.core.batch_solver import rounding
from jaxopt_online.core.numerics import ratio
from jaxopt_online.core.protocol import Iterate
from jaxopt_online.core.pytree import Number, Pytree, static, stored
from jaxopt_online.core.random import next_seed
from jaxopt_online.core.trees import per_row
from jaxopt_online.distributed import blocks
from jaxopt_online.distributed.blocks import Counts
from jaxopt_online.losses import Loss
from jaxopt_online.penalties.operators import soft_threshold
from jaxopt_online.problems import LinearModel
from jaxopt_online.sharding import SplitProblem
from jaxopt_online.sharding.grid import WHOLE
from jaxopt_online.sparse import Form, SparseRows, Table, in_best_form
from jaxopt_online.sparse.interface import CSR
from jaxopt_online.sparse.loops import read

_SHORT_STREAK = 10
"""An objective that rises this soon after a restart blames the step size, and not the momentum."""

_SHRINK = 0.5
_RECOVERY = 1.02


@stored
class ReducedState(NamedTuple):
    params: LinearModel
    snapshot: LinearModel
    """`params`, carried on by the momentum."""
    streak: jax.Array
    """The epochs since the momentum last began."""
    caution: jax.Array
    """The step size, as a fraction of `steps`."""
    seed: jax.Array
    counts: Counts
    steps: jax.Array
    """For each column, the step size at which its usual row would just undo a change in its own margin."""


@stored
class EpochInfo(NamedTuple):
    passes: jax.Array
    step_size: jax.Array
    undone: jax.Array
    """Whether the epoch was thrown away, because it raised the objective."""


class _Column(NamedTuple):
    weight: jax.Array
    snapshot: jax.Array
    step_size: jax.Array
    drift: jax.Array
    """`η_j·μ_j/c_j`."""
    threshold: Any
    decay: Any


class _Row(NamedTuple):
    label: jax.Array
    share: jax.Array
    length: jax.Array
    margin: jax.Array
    slope: jax.Array


class ReducedForm(Pytree):
    step_size: Number | None
    shuffle: bool = static()

    def initial_state(self, problem: SplitProblem, params: LinearModel, seed: jax.Array) -> ReducedState:
        counts = Counts.of(problem)
        stiffness = problem.X.with_ones().squared().rmatvec(problem.weighted(problem.curvatures() * counts.of_rows))
        params, steps = blocks.without_idle_columns(params, stiffness), ratio(counts.of_columns, stiffness)
        return ReducedState(params, params, jnp.int32(0), jnp.ones((), steps.dtype), seed, counts, steps)

    def evaluate_state(self, problem: SplitProblem, state: ReducedState) -> Iterate:
        evaluation = problem.evaluate(state.params)
        assessment = problem.assess_by(state.params, evaluation.data_term, evaluation)
        return Iterate(state.params, assessment, assessment.objective)

    def step_from(
        self, problem: SplitProblem, state: ReducedState, before: jax.Array
    ) -> tuple[ReducedState, EpochInfo]:
        factor = state.caution if self.step_size is None else jnp.asarray(self.step_size, state.caution.dtype)
        params = _epoch(problem, state, factor * state.steps, blocks.row_order(problem, state.seed, self.shuffle))

        undone = ~(problem.objective(params) <= before + rounding(before))
        params = trees.select(undone, state.params, params)
        streak = jnp.where(undone, 0, state.streak + 1)
        momentum = jnp.maximum(streak - 1, 0).astype(factor.dtype) / (streak + 2).astype(factor.dtype)
        snapshot = trees.plus(params, momentum, trees.minus(params, state.params))

        is_too_long = undone & (state.streak < _SHORT_STREAK)
        caution = jnp.where(is_too_long, state.caution * _SHRINK, jnp.minimum(state.caution * _RECOVERY, 1))
        state = state._replace(
            params=params, snapshot=snapshot, streak=streak, caution=caution, seed=next_seed(state.seed)
        )
        return state, EpochInfo(jnp.full_like(factor, 2), factor, undone)


def _epoch(problem: SplitProblem, state: ReducedState, step_sizes: jax.Array, order: jax.Array) -> LinearModel:
    X, grid, counts = problem.X, problem.grid, state.counts
    margins = problem.margins(state.snapshot)
    slopes = problem.slopes(margins)
    weights, gradient = blocks.joined(problem, state.snapshot), X.with_ones().rmatvec(problem.weighted(slopes))

    def stepped(factor: jax.Array) -> jax.Array:
        return jnp.broadcast_to(per_row(step_sizes * factor, weights), weights.shape)

    l1, l2 = jax.tree.map(stepped, blocks.spread_strengths(problem, counts))
    drift = stepped(ratio(1, counts.of_columns)) * gradient
    columns = _Column(
        weights, weights, stepped(jnp.ones_like(step_sizes)), drift, l1, None if l2 is None else l2 / (1 + l2)
    )
    rows = _Row(problem.y, problem.row_weights(X.dtype), counts.of_rows, margins, slopes)

    def on_device(piece: CSR, loss: Loss, order: jax.Array, columns: _Column, rows: _Row) -> jax.Array:
        def visit(block: jax.Array, table: Table, _: None) -> tuple[Table, None]:
            def in_form(form: Form) -> Table:
                def play(table: Table, place: jax.Array) -> tuple[Table, None]:
                    number = read(order, place)
                    row = jax.tree.map(lambda field: read(field, number), rows)
                    return _visited(form, piece, X.segments(number, block), loss, row, table), None

                return form.run_rounds(play, table, len(order), len(order), ())[0]

            return in_best_form(in_form), None

        weights: jax.Array = grid.circulate(visit, Table.of(columns), None)[0].entries().weight
        return weights

    run = grid.on_each_device(on_device, (grid.split, WHOLE, WHOLE, grid.split, grid.split), grid.split)
    return blocks.parted(problem, run(X.pieces, problem.loss, order, columns, rows))


def _visited(form: Form, piece: CSR, segment: jax.Array, loss: Loss, row: _Row, table: Table) -> Table:
    def terms(feature: jax.Array, value: jax.Array) -> tuple[jax.Array, jax.Array]:
        column = table.at(feature)
        return value * (column.weight - column.snapshot), value * value * column.step_size

    [product], [reach] = form.row_sums(piece, segment[None], terms)
    scale = row.length / jnp.maximum(SparseRows(piece).length(segment), 1).astype(product.dtype)
    change = row.share * (loss.derivative(row.label, row.margin + scale * product) - row.slope)
    # However long a row is, or however heavy, it may not push its margin back past the snapshot's.
    room, push = abs(product).max(), (reach * abs(change)).max()
    change *= jnp.where(push > room, room / push, 1)

    def revise(_: jax.Array, column: _Column, value: jax.Array) -> _Column:
        weight = column.weight - (column.step_size * value * change + column.drift)
        if column.threshold is not None:
            weight = soft_threshold(weight, column.threshold)
        return column._replace(weight=weight if column.decay is None else weight - column.decay * weight)

    # With `change` as its coefficient, a row whose slope stands still would be skipped, and its drift with it.
    return table.updated(form, piece, segment[None], jnp.ones(1, change.dtype), revise)
