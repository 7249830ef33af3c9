"""A sharded problem as its solvers see it."""

from typing import Any

import jax
import jax.numpy as jnp

from jaxopt_online.core.protocol import Problem
from jaxopt_online.core.pytree import Params
from jaxopt_online.problems import LinearModel, LinearProblem
from jaxopt_online.sharding.grid import WHOLE, Grid


class SplitProblem(LinearProblem):
    """`X` is a `SplitMatrix`, whose padding rows have a `sample_weight` of zero.

    No process can see all of its arrays, so their values were checked before they were laid out.
    """

    def __post_init__(self) -> None:
        pass

    @property
    def grid(self) -> Grid:
        grid: Grid = self.X.grid
        return grid

    @property
    def mesh(self) -> jax.sharding.Mesh:
        return self.grid.mesh

    def check_complete(self) -> None:
        pass

    def initial_params(self, params: Params | None = None) -> LinearModel:
        return _zeros(self) if params is None else params

    def place(self, tree: Any) -> Any:
        """An array is taken for one by row or by column from its length. A coincidence costs only communication."""
        n_rows, n_columns = self.X.shape
        specs: dict[tuple[int, ...], Any] = {(n_rows,): self.grid.rows}
        if self.grid.columns != WHOLE:
            specs[n_columns,] = self.grid.columns
        return jax.tree.map(lambda leaf: self.grid.put(leaf, specs.get(jnp.shape(leaf)[:1], WHOLE)), tree)

    def replicate(self, tree: Any) -> Any:
        return jax.tree.map(lambda leaf: self.grid.put(leaf, WHOLE), tree)


def layout_need(problem: Problem, *layouts: str) -> str | None:
    """The `unmet_need` of a solver that takes these layouts."""
    working = problem.working_form()
    if isinstance(working, SplitProblem) and working.grid.by in layouts:
        return None
    return "a problem that `shard` has laid out by " + " or ".join(f'"{layout}"' for layout in layouts)


@jax.jit
def _zeros(problem: SplitProblem) -> LinearModel:
    weights = jnp.zeros(problem.weights_shape, problem.X.dtype)
    model: LinearModel = problem.place(LinearModel(weights, jnp.zeros(weights.shape[1:], weights.dtype)))
    return model
