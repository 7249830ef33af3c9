"""Default step sizes for DSO: one for each column and each row, so that they follow the scale of the data."""

from typing import NamedTuple, Self

import jax
import jax.numpy as jnp

from jaxopt_online.distributed import blocks
from jaxopt_online.distributed.blocks import Counts
from jaxopt_online.penalties.operators import ratio
from jaxopt_online.sharding import SplitProblem

_FRACTION = 0.3
"""Of the distance that a coordinate has to go, in its first epoch."""


class Scales(NamedTuple):
    slope: jax.Array
    """The root mean square of the slopes at a margin of zero."""
    pulls: jax.Array
    """For each column, the size of `Σ p_i·s_i·a_ij` if the slopes were of that size and random."""
    curvatures: jax.Array
    """For each column, the bound on the data term's second derivative."""
    products: jax.Array
    """For each row, the norm of its `a_ij·w_j` if each weight had answered that pull alone."""

    @classmethod
    def of(cls, problem: SplitProblem, counts: Counts) -> Self:
        squares, shares = problem.X.with_ones().squared(), problem.shares(problem.X.dtype)
        slope = jnp.sqrt(problem.mean(jnp.square(problem.slopes(jnp.zeros_like(shares)))))
        slope = jnp.where(slope > 0, slope, 1)
        pulls = slope * jnp.sqrt(squares.rmatvec(jnp.square(shares)))
        curvatures = squares.rmatvec(shares * problem.curvatures())
        weights = pulls * _newton_steps(problem, curvatures)
        margins = slope / problem.curvatures()
        products = jnp.sqrt(squares.matvec(jnp.square(weights)) + ratio(jnp.square(margins), counts.of_rows))
        return cls(slope, pulls, curvatures, products)


def default_step_sizes(problem: SplitProblem, scales: Scales, adagrad: bool) -> tuple[jax.Array, jax.Array]:
    """`η0` for the weights and for the slopes.

    AdaGrad's is a distance. Without AdaGrad it is divided by the root of one epoch's squared gradients, as expected.
    """
    newton_steps = _newton_steps(problem, scales.curvatures)
    if adagrad:
        return _FRACTION * scales.pulls * newton_steps, jnp.full_like(scales.products, _FRACTION * scales.slope)
    return _FRACTION * newton_steps, _FRACTION * ratio(scales.slope, problem.weighted(scales.products))


def _newton_steps(problem: SplitProblem, curvatures: jax.Array) -> jax.Array:
    _, l2 = blocks.strengths(problem)
    return ratio(1, curvatures if l2 is None else curvatures + l2)
