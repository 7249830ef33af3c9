"""What the forms of DSO share. To them, the intercept is the unpenalised weight of a column of ones."""

from typing import NamedTuple, Self

import jax
import jax.numpy as jnp

from jaxopt_online.core.numerics import ratio
from jaxopt_online.core.pytree import stored
from jaxopt_online.core.random import shuffled
from jaxopt_online.core.trees import per_row
from jaxopt_online.penalties.separable import ElasticNetBase
from jaxopt_online.problems import LinearModel
from jaxopt_online.sharding import SplitProblem


@stored
class Counts(NamedTuple):
    """Of non-zeros. The penalty and each loss's conjugate are spread over them."""

    of_columns: jax.Array
    of_rows: jax.Array

    @classmethod
    def of(cls, problem: SplitProblem) -> Self:
        pattern = problem.X.with_ones().mapped(jnp.ones_like)
        n_rows, n_columns = pattern.shape
        return cls(pattern.rmatvec(jnp.ones(n_rows, pattern.dtype)), pattern.matvec(jnp.ones(n_columns, pattern.dtype)))


def joined(problem: SplitProblem, model: LinearModel) -> jax.Array:
    weights: jax.Array = problem.X.at_ones(model.intercept, model.weights)
    return weights


def parted(problem: SplitProblem, weights: jax.Array) -> LinearModel:
    others = problem.X.at_ones(0, weights)
    return LinearModel(others, jnp.sum(weights - others, axis=0))


def strengths(problem: SplitProblem) -> tuple[jax.Array | None, jax.Array | None]:
    """`λ1` and `λ2` for every column; None for a term that the penalty lacks."""
    assert isinstance(problem.penalty, ElasticNetBase)
    ones = jnp.ones(problem.X.shape[1], problem.X.dtype)
    each: tuple[jax.Array | None, jax.Array | None] = jax.tree.map(
        lambda strength: problem.X.at_ones(0, per_row(strength, ones) * ones), problem.penalty.strengths
    )
    return each


def spread_strengths(problem: SplitProblem, counts: Counts) -> tuple[jax.Array | None, jax.Array | None]:
    """`λ1/c_j` and `λ2/c_j`."""
    l1, l2 = (None if strength is None else ratio(strength, counts.of_columns) for strength in strengths(problem))
    return l1, l2


def without_idle_columns(model: LinearModel, sizes: jax.Array) -> LinearModel:
    """A column of size zero has no entry in a row that counts. No update reaches its weight, and zero is best."""
    return model._replace(weights=jnp.where(per_row(sizes, model.weights) > 0, model.weights, 0))


def row_order(problem: SplitProblem, seed: jax.Array, shuffle: bool) -> jax.Array:
    """Of a device's rows, in every block of one epoch."""
    return shuffled(seed, problem.X.height) if shuffle else jnp.arange(problem.X.height, dtype=jnp.uint32)
