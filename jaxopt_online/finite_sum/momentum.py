"""Nesterov's extrapolation, with adaptive restart."""

from typing import NamedTuple, Self

import jax
import jax.numpy as jnp

from jaxopt_online.core import trees
from jaxopt_online.core.pytree import Number, Params, stored


@stored
class Momentum(NamedTuple):
    lookahead: Params
    """`y`, where the next step begins."""
    alpha: jax.Array
    """Nesterov's `α`, which is FISTA's `1/t`. It falls from one to the root of the inverse condition number."""

    @classmethod
    def at_rest(cls, params: Params) -> Self:
        return cls(params, jnp.ones((), trees.dtype(params)))

    def after(
        self, old: Params, new: Params, *, restart: bool, inverse_condition: Number = 0.0
    ) -> tuple["Momentum", jax.Array]:
        """The momentum once a step from `lookahead` has replaced `old` by `new`, and whether it was dropped.

        With `restart`, it is dropped when it points uphill (O'Donoghue and Candès 2015).
        """
        excess = self.alpha**2 - inverse_condition
        alpha = (jnp.sqrt(excess**2 + 4 * self.alpha**2) - excess) / 2
        move = trees.minus(new, old)
        lookahead = trees.plus(new, self.alpha * (1 - self.alpha) / (self.alpha**2 + alpha), move)
        restarted = (trees.dot(trees.minus(self.lookahead, new), move) > 0) & restart
        return trees.select(restarted, Momentum.at_rest(new), Momentum(lookahead, alpha)), restarted
