"""A stage of DASVRDA on a sharded problem. All devices draw the same minibatches, so the iterates stay the same."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax

from jaxopt_online.core import trees
from jaxopt_online.core.pytree import static
from jaxopt_online.finite_sum.acc_svrda import Stage
from jaxopt_online.finite_sum.sampling import Sampler
from jaxopt_online.problems import Evaluation, LinearModel, LinearProblem
from jaxopt_online.sharding import Grid, SplitProblem
from jaxopt_online.sharding.grid import WHOLE
from jaxopt_online.sparse import Form, SparseRows


class _Share(LinearProblem):
    """What one device holds."""

    _: dataclasses.KW_ONLY
    grid: Grid = static()

    def __post_init__(self) -> None:
        pass


class _SomeColumns(_Share):
    def batch_margins(self, products: jax.Array, intercept: jax.Array) -> jax.Array:
        return super().batch_margins(self.grid.total(products), intercept)


class _SomeRows(_Share):
    def reduced_gradient(
        self, form: Form, batch: jax.Array, scales: jax.Array, params: LinearModel, snapshot: Evaluation
    ) -> LinearModel:
        unanchored = snapshot._replace(gradient=trees.zeros_like(snapshot.gradient))
        correction = self.grid.total(super().reduced_gradient(form, batch, scales, params, unanchored))
        return LinearModel(*trees.plus(snapshot.gradient, 1, correction))


def split_stage(
    run: Callable[[LinearProblem, Stage], tuple[LinearModel, LinearModel]], problem: SplitProblem, stage: Stage
) -> tuple[LinearModel, LinearModel]:
    """`run(problem, stage)`, with each device working on its own share."""
    grid = problem.grid
    share = (_SomeRows if grid.by == "rows" else _SomeColumns)(
        SparseRows(problem.X.pieces),
        problem.y,
        problem.loss,
        problem.penalty,
        fit_intercept=problem.fit_intercept,
        grid=grid,
    )
    changing = {name: value for name, value in stage._asdict().items() if not isinstance(value, int)}

    def on_device(share: LinearProblem, changing: dict[str, Any]) -> tuple[LinearModel, LinearModel]:
        local = stage._replace(**changing)
        if grid.by == "rows":  # The tickets of other devices go to the first row and the last, which are padding.
            ends = local.sampler.ends
            local = local._replace(sampler=local.sampler._replace(ends=ends.at[-1].set(lax.pmax(ends[-1], grid.axis))))
        return run(share, local)

    rows: Any = grid.rows
    columns: Any = grid.columns
    whole: Any = WHOLE
    model = LinearModel(columns, whole)
    of_share = share.replace(
        X=grid.split,
        y=rows,
        loss=whole,
        penalty=jax.tree.map(lambda strength: columns if jnp.ndim(strength) else whole, problem.penalty),
    )
    specs = {"start": model, "snapshot": Evaluation(model, whole, model, rows), "sampler": Sampler(rows, rows, whole)}
    of_stage = {name: specs.get(name, whole) for name in changing}
    return grid.on_each_device(on_device, (of_share, of_stage), (model, model))(share, changing)  # type: ignore[no-any-return]
