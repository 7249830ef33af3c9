"""The second-order expansion of every row's loss in its margins.

The intercept is always at its best for the weights, which is the same as centring each column. It therefore costs
no iterations, however far the features are from a mean of zero.
"""

from typing import NamedTuple, Self

import jax
import jax.numpy as jnp

from jaxopt_online.core.numerics import matmul, ratio
from jaxopt_online.core.trees import per_row
from jaxopt_online.problems import LinearProblem
from jaxopt_online.sparse.loops import LARGEST_OPERAND

_ROUNDINGS = 32


class Hessians(NamedTuple):
    """`diag(diagonal) - across·acrossᵀ`, for one row or for each. With a single margin, `across` is None."""

    diagonal: jax.Array
    across: jax.Array | None

    def times(self, moves: jax.Array) -> jax.Array:
        if self.across is None:
            return self.diagonal * moves
        return self.diagonal * moves - self.across * jnp.sum(self.across * moves, axis=-1, keepdims=True)

    def bound(self) -> jax.Array:
        """A diagonal that is no smaller in any direction, by Gershgorin's theorem."""
        if self.across is None:
            return self.diagonal
        sums = self.diagonal + self.across * (self.across.sum(axis=-1, keepdims=True) - 2 * self.across)
        return jnp.maximum(sums, jnp.finfo(sums.dtype).eps * self.diagonal)


class Expansion(NamedTuple):
    """Each row's terms are weighted by its share."""

    slopes: jax.Array
    """Those that are left once the intercept has made its `first_move`."""
    hessians: Hessians
    inverse: jax.Array | None
    """Of the Hessian in the intercept; None if there is none."""
    first_move: jax.Array

    @classmethod
    def of(cls, problem: LinearProblem, margins: jax.Array, slopes: jax.Array, damping: jax.Array) -> Self:
        """With `damping` added to the curvature of each row."""
        diagonal, across = jax.vmap(problem.loss.hessian)(problem.y, margins)
        if across is not None:
            across = across * per_row(jnp.sqrt(problem.row_weights(across.dtype)), across)
        hessians = Hessians(problem.weighted(diagonal + per_row(damping, diagonal)), across)
        slopes = problem.weighted(slopes)
        raw = cls(slopes, hessians, _inverse_of_sum(hessians) if problem.fit_intercept else None, slopes[0])
        move = raw.answer(slopes.sum(axis=0))
        return raw._replace(slopes=slopes + hessians.times(move[None]), first_move=move)

    def answer(self, slope: jax.Array) -> jax.Array:
        """The move of the intercept that cancels a slope along it."""
        if self.inverse is None:
            return jnp.zeros_like(slope)
        if not self.inverse.ndim:
            return -self.inverse * slope
        # A matrix product would keep coordinate descent from being one native function.
        count, move = max(LARGEST_OPERAND // len(slope), 1), jnp.zeros_like(slope)
        for first in range(0, len(slope), count):
            rows = slice(first, first + count)
            move -= jnp.sum(slope[rows, None] * self.inverse[rows], axis=0)
        return move

    def intercept_move(self, margin_moves: jax.Array) -> jax.Array:
        """The best one, once the weights have moved the margins so."""
        return self.first_move + self.answer(self.hessians.times(margin_moves).sum(axis=0))

    def centring(self) -> jax.Array:
        """Turns a column's sum, weighted by the Hessians' bounds, into its mean; or into zero with no intercept."""
        return ratio(int(self.inverse is not None), self.hessians.bound().sum(axis=0))


def margin_of_error(squares: jax.Array) -> jax.Array:
    """To add to a centred sum of squares, which may otherwise be nothing but the rounding of the plain one."""
    limits = jnp.finfo(squares.dtype)
    return _ROUNDINGS * limits.eps * squares + limits.tiny**0.5


def _inverse_of_sum(hessians: Hessians) -> jax.Array:
    diagonal = hessians.diagonal.sum(axis=0)
    if hessians.across is None:
        return ratio(1, diagonal)
    total = jnp.diag(diagonal + margin_of_error(diagonal)) - matmul(hessians.across.T, hessians.across)
    # Moving every class alike changes no loss. The constant makes that direction stiff, where it was singular.
    return jnp.linalg.inv(total + diagonal.mean() / len(diagonal))
