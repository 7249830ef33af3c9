"""The state of an online solver, and what one step reports."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax

from jaxopt_online.core.pytree import Params, Pytree, static, stored
from jaxopt_online.online.counting import Clock
from jaxopt_online.sparse import Table


@stored
class Entry(NamedTuple):
    """All that some coordinates own. Every array has the shape of their weights."""

    method: Any
    pace: Any


class Moment(NamedTuple):
    """The circumstances of some coordinates between two rounds."""

    penalty: Any
    """The penalty on those coordinates alone."""
    step: jax.Array
    """Their latest step size."""
    memory: Any
    """What the method keeps for all coordinates together."""


class OnlineState(Pytree):
    """It holds nothing of the rows, so the next step may bring other ones."""

    weights: Table
    intercept: Entry | None
    memory: Any
    pace: Any
    clock: Clock
    seed: jax.Array | None
    """Of the next shuffle."""
    unravel: Callable[[jax.Array], Params] | None = static()
    """From the vector of weights to the user's pytree; None for a linear model."""
    made_by: str = static()
    """The settings that decide what the other fields mean."""

    def holding(self, weights: Any, intercept: Any) -> "OnlineState":
        """This state, with the method's entries replaced."""
        table = self.weights.with_entries(self.weights.entries()._replace(method=weights))
        offset = None if self.intercept is None else self.intercept._replace(method=intercept)
        return self.replace(weights=table, intercept=offset)


@stored
class OnlineInfo(NamedTuple):
    """Of one pass."""

    progressive_loss: jax.Array
    """The mean loss of its rows, each scored before it was learnt. It leaves out the penalty."""
    weight: jax.Array
    """The summed sample weight of its rows, by which the losses of several chunks are averaged."""
    passes: jax.Array


class Rounds(NamedTuple):
    """One pass, round by round, at the weights that each round was played with.

    Rows of weight zero make no round; as many entries at the end are then zero.
    """

    loss: jax.Array
    penalty: jax.Array
    """Like the loss, it is multiplied by the round's sample weight."""
    nonzeros: jax.Array
    rows: jax.Array
    """Of shape `(rounds, batch_size)`."""
    shares: jax.Array
    """The factor of each of those rows in its round."""
