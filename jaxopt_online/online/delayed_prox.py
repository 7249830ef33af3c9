"""The delayed prox: Algorithm 1 of the thesis."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from jaxopt_online.core import checks
from jaxopt_online.core.protocol import Problem
from jaxopt_online.core.pytree import static, stored
from jaxopt_online.online.counting import Sum
from jaxopt_online.online.postponing import Postponing
from jaxopt_online.online.solver import NEEDS_CATCH_UP, Setting
from jaxopt_online.online.state import Moment, OnlineState
from jaxopt_online.penalties.base import can_catch_up
from jaxopt_online.problems import RowProblem

_FEATURES_PER_ROUND = 64
"""By default, flushes are as far apart as makes them cost this many features a round."""

_SHORTEST_DEFAULT = 32


def default_period(n_features: int) -> int:
    return max(n_features // _FEATURES_PER_ROUND, _SHORTEST_DEFAULT)


@stored
class _Postponed(NamedTuple):
    """The first prox step is kept apart, since it alone may start outside a constraint."""

    any: jax.Array
    first: jax.Array
    rest: Sum
    """On the penalty's own clock."""

    @classmethod
    def none(cls, dtype: Any) -> "_Postponed":
        return cls(jnp.asarray(False), jnp.zeros((), dtype), Sum.zero(dtype))


class DelayedProx(Postponing):
    """Plain gradient steps, with the postponed prox steps applied as one in every `every` rounds.

    The regret grows as `every·√T`. Between flushes the stored weights are dense, and may leave a constraint.

    Args:
        step_size: `η0` in `η0/√t`, or an optax schedule. By default it is taken from the data.
        every: By default, one round for every 64 features, and at least 32.
        batch_size: The rows in a round.
        shuffle: Whether each pass takes the rows in a new random order.
    """

    every: int | jax.Array | None = None
    batch_size: int = static(default=1)

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.every is not None:
            self._normalise(every=checks.period("every", self.every))

    def unmet_need(self, problem: Problem) -> str | None:
        if isinstance(problem, RowProblem) and not can_catch_up(problem.penalty):
            return NEEDS_CATCH_UP
        return super().unmet_need(problem)

    def first_memory(self, problem: RowProblem, dtype: Any) -> _Postponed:
        return _Postponed.none(dtype)

    def settled(self, entry: jax.Array, now: Moment) -> jax.Array:
        postponed = now.memory
        settled = now.penalty.catch_up(now.penalty.prox(entry, postponed.first), postponed.rest.total)
        return jnp.where(postponed.any, settled, entry)

    def advanced(self, memory: _Postponed, penalty: Any, step: Any, weight: jax.Array) -> _Postponed:
        first = jnp.where(memory.any, memory.first, step * weight)
        rest = memory.rest.plus(jnp.where(memory.any, penalty.elapsed(step * weight), 0))
        return _Postponed(jnp.asarray(True), first, rest)

    @property
    def plays_stored_weights(self) -> bool:
        return True

    def period(self, state: OnlineState) -> Any:
        if self.every is not None:
            return self.every
        return default_period(state.weights.weights_shape[0])

    def flushed(self, setting: Setting, state: OnlineState) -> OnlineState:
        nothing = _Postponed.none(state.memory.first.dtype)
        return state.holding(*setting.of_whole(state, self.settled)).replace(memory=nothing)
