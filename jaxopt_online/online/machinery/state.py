"""The state of an online solver, whose counts and sums stay right for billions of rounds in 32 bits."""

from collections.abc import Callable
from typing import Any, Generic, NamedTuple, TypeAlias, TypeVar

import jax
import jax.numpy as jnp

from jaxopt_online.core.pytree import Params, Pytree, static, stored
from jaxopt_online.penalties import Penalty, Zero
from jaxopt_online.sparse import Table

REBASE_PERIOD = 2**20
"""Counts and stamps restart from zero once in this many rounds, so that a float32 sum still resolves a single step."""

_LARGEST = 2**31 - 1

PenaltyType = TypeVar("PenaltyType", bound=Penalty)


@stored
class RoundCounter(NamedTuple):
    """The rounds so far are `rebases · REBASE_PERIOD + rounds`."""

    rebases: jax.Array
    rounds: jax.Array
    last_flush: jax.Array
    """The value of `rounds` then; negative if that was before the last rebase."""

    @classmethod
    def zero(cls) -> "RoundCounter":
        return cls(*(jnp.zeros((), jnp.int32) for _ in cls._fields))

    @property
    def since_flush(self) -> jax.Array:
        return self.rounds - self.last_flush

    def incremented(self) -> "RoundCounter":
        return self._replace(rounds=self.rounds + 1)

    def rebased(self) -> "RoundCounter":
        rebases, rounds = self.rebases + 1, self.rounds - REBASE_PERIOD
        return RoundCounter(rebases, rounds, -jnp.minimum(self.since_flush, _LARGEST - REBASE_PERIOD))

    def as_float(self, dtype: Any) -> jax.Array:
        return self.rebases.astype(dtype) * REBASE_PERIOD + self.rounds.astype(dtype)

    def as_integer(self) -> jax.Array:
        """Stops at the largest 32-bit integer, as optax's counts do."""
        return jnp.where(self.rebases > _LARGEST // REBASE_PERIOD, _LARGEST, self.rebases * REBASE_PERIOD + self.rounds)


@stored
class KahanSum(NamedTuple):
    """A running sum that goes on growing when a term is below the total's last digit."""

    total: jax.Array
    excess: jax.Array

    @classmethod
    def zero(cls, dtype: Any) -> "KahanSum":
        return cls(jnp.zeros((), dtype), jnp.zeros((), dtype))

    def plus(self, term: jax.Array) -> "KahanSum":
        term = term - self.excess
        total = self.total + term
        return KahanSum(total, (total - self.total) - term)


@stored
class CoordinateEntry(NamedTuple):
    """What the method and the step rule keep for some coordinates. Every array has the shape of their weights."""

    method: Any
    step_rule: Any
    """Empty, unless each coordinate has its own step size."""


class CoordinateContext(NamedTuple, Generic[PenaltyType]):
    """What a method needs, beside its entry for some coordinates, to know their weights."""

    penalty: PenaltyType
    """The penalty on those coordinates alone."""
    step: jax.Array
    """Their latest step size."""
    shared: Any
    """What the method keeps for all coordinates together."""


EntryFunction: TypeAlias = Callable[[Any, CoordinateContext[Any]], Any]
"""Of the method's entry for some coordinates and their context, such as the one that gives their weights."""


class OnlineState(Pytree):
    """It holds nothing of the rows, so the next step may bring other ones."""

    weights: Table
    """A `CoordinateEntry` for each feature."""
    intercept: CoordinateEntry | None
    shared: Any
    step_rule: Any
    """`shared` is what the method keeps for all coordinates together, and this is what the step rule keeps."""
    counter: RoundCounter
    seed: jax.Array | None
    """Of the next shuffle."""
    unravel: Callable[[jax.Array], Params] | None = static()
    """From the vector of weights to the user's pytree; None for a linear model."""
    made_by: str = static()
    """The settings that decide what the other fields mean."""

    def context(self, entry: CoordinateEntry, penalty: Penalty) -> CoordinateContext[Penalty]:
        return CoordinateContext(penalty, latest_step(entry.step_rule, self.step_rule), self.shared)

    def evaluate(self, function: EntryFunction, entry: CoordinateEntry, penalty: Penalty) -> Any:
        return function(entry.method, self.context(entry, penalty))

    def evaluate_all(self, function: EntryFunction, penalty: Penalty) -> tuple[Any, Any]:
        """For all the weights, and for the intercept if there is one."""
        intercept = None if self.intercept is None else self.evaluate(function, self.intercept, Zero())
        return self.evaluate(function, self.weights.entries(), penalty), intercept

    def with_entries(self, weights: Any, intercept: Any) -> "OnlineState":
        """This state, with the method's entries replaced."""
        table = self.weights.with_entries(self.weights.entries()._replace(method=weights))
        entry = None if self.intercept is None else self.intercept._replace(method=intercept)
        return self.replace(weights=table, intercept=entry)


def latest_step(rule_entry: Any, rule_state: Any) -> jax.Array:
    """That of some coordinates: their own, if the step rule has an entry for them, and otherwise the shared one."""
    return (rule_entry or rule_state).step
