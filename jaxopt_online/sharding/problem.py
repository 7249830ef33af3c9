"""A sharded problem as its user sees it: with weights and strengths in the order of the user's own features."""

import functools
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from jaxopt_online.core import checks
from jaxopt_online.core.meshes import for_caller_mesh, on_problem_mesh
from jaxopt_online.core.protocol import Assessment, Problem
from jaxopt_online.core.pytree import Params, static
from jaxopt_online.penalties import GroupLasso, Penalty, Zero
from jaxopt_online.penalties.separable import ElasticNetBase
from jaxopt_online.problems import LinearModel
from jaxopt_online.problems.linear import as_model, check_linear_penalty
from jaxopt_online.sharding.grid import Grid
from jaxopt_online.sharding.split_problem import SplitProblem

Output = TypeVar("Output")


class ShardedProblem(Problem):
    """What `shard` and `shard_local` return. `replace(penalty=...)` changes the penalty and moves no data."""

    penalty: Penalty
    data: SplitProblem
    """With no penalty."""
    rows: jax.Array
    """The user's number for each row of `data`; out of range for padding."""
    features: jax.Array
    """Likewise for each column."""
    shape: tuple[int, int] = static()
    """Of the user's matrix."""

    def __post_init__(self) -> None:
        self._normalise(penalty=Zero() if self.penalty is None else self.penalty)
        check_linear_penalty(self.penalty, self.weights_shape)
        check_can_split(self.penalty, self.data.grid)

    def __repr__(self) -> str:
        grid = self.data.grid
        return f"ShardedProblem(shape={self.shape}, by={grid.by!r}, devices={grid.size}, penalty={self.penalty})"

    @property
    def mesh(self) -> jax.sharding.Mesh:
        return self.data.mesh

    @property
    def weights_shape(self) -> tuple[int, ...]:
        return (self.shape[1], *self.data.loss.margin_shape)

    def parts(self) -> tuple[np.ndarray, np.ndarray]:
        """The part that each row is in, and the part that each feature is in."""
        grid = self.data.grid

        def part_of_each(numbers: jax.Array, count: int, parts: int) -> np.ndarray:
            with on_problem_mesh(self, None):
                places = np.argsort(np.asarray(_replicated(self.data, numbers)))[:count]
            return places // (len(numbers) // parts)

        n_rows, n_features = self.shape
        of_rows = part_of_each(self.rows, n_rows, grid.row_parts)
        return of_rows, part_of_each(self.features, n_features, grid.column_parts)

    def objective(self, params: Params) -> jax.Array:
        return self._measured(SplitProblem.objective, params)

    def objective_at_zero(self, params: Params) -> jax.Array:
        return self._measured(SplitProblem.objective_at_zero, params)

    def assess(self, params: Params) -> Assessment:
        return self._measured(SplitProblem.assess, params)

    def initial_params(self, params: Params | None = None) -> LinearModel:
        if params is None:
            return self.from_working(self.data.initial_params())
        weights, intercept = checks.finite_tree("params", self._as_model(params))
        return LinearModel(weights, intercept if self.data.fit_intercept else jnp.zeros_like(intercept))

    def working_form(self) -> SplitProblem:
        def reordered(strength: Any) -> Any:
            # Any positive strength holds a padding weight at zero, and keeps the certificate.
            return _in_order(self.data, self.features, strength, 1) if jnp.ndim(strength) else strength

        is_reordered = self.data.grid.by != "rows"
        return self.data.replace(penalty=jax.tree.map(reordered, self.penalty) if is_reordered else self.penalty)

    def to_working(self, params: Params | None) -> LinearModel | None:
        return None if params is None else _to_working(self, self.initial_params(params))

    def from_working(self, params: LinearModel) -> LinearModel:
        return _from_working(self, params)

    def _measured(self, measure: Callable[[SplitProblem, LinearModel], Output], params: Params) -> Output:
        with on_problem_mesh(self, (self, params)) as (problem, params):
            output: Output = _measured(measure, problem, problem._as_model(params))
        return for_caller_mesh(self, output)

    def _as_model(self, params: Params) -> LinearModel:
        return as_model(params, self.weights_shape, self.data.X.dtype)


def check_can_split(penalty: Penalty, grid: Grid) -> None:
    acts_on_each_feature = isinstance(penalty, ElasticNetBase) or (
        isinstance(penalty, GroupLasso) and penalty.groups is None
    )
    if grid.by != "rows" and not acts_on_each_feature:
        raise ValueError(
            f"by={grid.by!r} splits the weights, so it takes L1, L2, ElasticNet, or GroupLasso without groups; "
            f"for this {type(penalty).__name__}, use by='rows'"
        )


@functools.partial(jax.jit, static_argnums=0)
def _measured(measure: Callable[..., Output], problem: ShardedProblem, model: LinearModel) -> Output:
    return measure(problem.working_form(), _to_working(problem, model))


@jax.jit
def _replicated(data: SplitProblem, tree: Any) -> Any:
    return data.replicate(tree)


@jax.jit
def _in_order(data: SplitProblem, features: jax.Array, values: jax.Array, padding: float) -> jax.Array:
    is_feature = jnp.expand_dims(features < len(values), range(1, values.ndim))
    return data.grid.put(jnp.where(is_feature, values.at[features].get(mode="clip"), padding), data.grid.columns)


@jax.jit
def _to_working(problem: ShardedProblem, model: LinearModel) -> LinearModel:
    weights = _in_order(problem.data, problem.features, model.weights, 0)
    return LinearModel(weights, problem.data.replicate(model.intercept))


@jax.jit
def _from_working(problem: ShardedProblem, model: LinearModel) -> LinearModel:
    features, (weights, intercept) = problem.data.replicate((problem.features, model))
    blank = jnp.zeros((problem.shape[1], *weights.shape[1:]), weights.dtype)
    whole: LinearModel = problem.data.replicate(LinearModel(blank.at[features].set(weights, mode="drop"), intercept))
    return whole
