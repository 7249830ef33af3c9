"""Default step sizes for DSO, one for each column and each row."""

from typing import NamedTuple, Self

import jax
import jax.numpy as jnp

from jaxopt_online.distributed.blocks import Counts
from jaxopt_online.penalties.operators import ratio
from jaxopt_online.sharding import SplitProblem


class Scales(NamedTuple):
    curvatures: jax.Array

    @classmethod
    def of(cls, problem: SplitProblem) -> Self:
        return cls(problem.X.with_ones().squared().rmatvec(problem.weighted(problem.curvatures())))


def default_step_sizes(
    problem: SplitProblem, counts: Counts, scales: Scales, adagrad: bool
) -> tuple[jax.Array, jax.Array]:
    return ratio(1, jnp.sqrt(scales.curvatures * problem.n_rows)), ratio(1, jnp.sqrt(counts.of_rows))
