"""DSO as the paper has it: epochs on the saddle function, and the averages of their ends."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from jaxopt_online.core import trees
from jaxopt_online.core.batch_solver import Work
from jaxopt_online.core.numerics import ratio
from jaxopt_online.core.protocol import Iterate
from jaxopt_online.core.pytree import Number, Pytree, static, stored
from jaxopt_online.core.random import next_seed
from jaxopt_online.distributed import blocks, saddle
from jaxopt_online.distributed.blocks import Counts
from jaxopt_online.distributed.scales import Scales
from jaxopt_online.problems import LinearModel
from jaxopt_online.problems.duality_gap import assess_linear, dual_point
from jaxopt_online.sharding import SplitProblem


@stored
class DSOState(NamedTuple):
    params: LinearModel
    """The last iterate."""
    slopes: jax.Array
    """`-α`."""
    average: LinearModel
    average_slopes: jax.Array
    squares: Any
    """AdaGrad's sums, for the columns and for the rows; None for each without it."""
    epochs: jax.Array
    seed: jax.Array
    counts: Counts
    scales: Scales


class PrimalDual(Pytree):
    step_size: Number | None
    dual_step_size: Number | None
    method: saddle.Sweep | saddle.BlockGradient
    adagrad: bool = static()
    average: bool = static()
    shuffle: bool = static()

    def initial_state(self, problem: SplitProblem, params: LinearModel, seed: jax.Array) -> DSOState:
        counts = Counts.of(problem)
        scales, params = Scales.and_start(problem, counts, params)
        # These are also the best slopes for empty rows, which no update reaches.
        slopes = jnp.clip(problem.slopes(problem.margins(params)), *jax.vmap(problem.loss.slope_range)(problem.y))
        squares = trees.zeros_like((params.weights, slopes)) if self.adagrad else (None, None)
        return DSOState(params, slopes, params, slopes, squares, jnp.int32(0), seed, counts, scales)

    def step_from(self, problem: SplitProblem, state: DSOState, evaluation: None) -> tuple[DSOState, Work]:
        t = (state.epochs + 1).astype(problem.X.dtype)
        defaults = state.scales.step_sizes(problem, self.adagrad)
        of_columns, of_rows = (
            (default if given is None else jnp.full_like(default, given)) / (1 if self.adagrad else jnp.sqrt(t))
            for given, default in zip((self.step_size, self.dual_step_size), defaults, strict=True)
        )
        origin = state.scales.origin
        weights = blocks.joined(problem, state.params._replace(intercept=state.params.intercept - origin))
        columns = saddle.Column(weights, state.squares[0], of_columns, *blocks.spread_strengths(problem, state.counts))
        rows = saddle.Row(
            state.slopes,
            state.squares[1],
            of_rows,
            problem.y,
            None if problem.loss.is_classifier else jnp.full_like(problem.y, origin),
            problem.row_weights(t.dtype),
            ratio(1, state.counts.of_rows),
            *jax.vmap(problem.loss.slope_range)(problem.y),
        )

        order = blocks.row_order(problem, state.seed, self.shuffle)
        columns, rows = saddle.epoch(self.method, problem.X, problem.loss, order, columns, rows)

        model = blocks.parted(problem, columns.weight)
        last = (model._replace(intercept=model.intercept + origin), rows.slope)
        averages = trees.towards((state.average, state.average_slopes), 2 / (t + 1), last)  # Epoch `t` weighs `t`.
        squares, seed = (columns.squares, rows.squares), next_seed(state.seed)
        return DSOState(*last, *averages, squares, state.epochs + 1, seed, *state[-2:]), Work(jnp.ones_like(t))

    def evaluate_state(self, problem: SplitProblem, state: DSOState) -> Iterate:
        model, slopes = (state.average, state.average_slopes) if self.average else (state.params, state.slopes)
        dual = dual_point(problem, slopes)
        model = state.scales.with_exact_zeros(problem, model, dual.gradient)
        margins = problem.margins(model)
        # The model's own slopes may prove more. Where nothing can be proved, only they measure its stationarity.
        by_iterate, by_model = (
            assess_linear(problem, model.weights, problem.data_term_at(margins), point, may_try_zero=False)
            for point in (dual, dual_point(problem, problem.slopes(margins)))
        )
        gap = jnp.where(by_model.certified, jnp.fmin(by_iterate.gap, by_model.gap), by_model.gap)
        return Iterate(model, by_model._replace(gap=gap))
