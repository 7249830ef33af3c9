"""Counts and sums that stay right for billions of rounds, in 32 bits."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from jaxopt_online.core.pytree import stored

ERA = 2**20
"""The rounds between two rebasings. Within one, a float32 sum of step sizes still resolves a single step."""

_LARGEST = 2**31 - 1


@stored
class Clock(NamedTuple):
    """The rounds played so far are `eras · ERA + rounds`."""

    eras: jax.Array
    rounds: jax.Array
    mark: jax.Array
    """The value of `rounds` at the last flush; negative if that was in an earlier era."""

    @classmethod
    def start(cls) -> "Clock":
        return cls(*(jnp.zeros((), jnp.int32) for _ in cls._fields))

    @property
    def since_mark(self) -> jax.Array:
        return self.rounds - self.mark

    def ticked(self) -> "Clock":
        return self._replace(rounds=self.rounds + 1)

    def marked(self) -> "Clock":
        return self._replace(mark=self.rounds)

    def in_next_era(self) -> "Clock":
        return Clock(self.eras + 1, self.rounds - ERA, -jnp.minimum(self.since_mark, _LARGEST - ERA))

    def as_float(self, dtype: Any) -> jax.Array:
        return self.eras.astype(dtype) * ERA + self.rounds.astype(dtype)

    def as_integer(self) -> jax.Array:
        """Stops at the largest 32-bit integer, as optax's counts do."""
        return jnp.where(self.eras > _LARGEST // ERA, _LARGEST, self.eras * ERA + self.rounds)


@stored
class Sum(NamedTuple):
    """Kahan's running sum, which goes on growing when a term is below the total's last digit."""

    total: jax.Array
    excess: jax.Array

    @classmethod
    def zero(cls, dtype: Any) -> "Sum":
        return cls(jnp.zeros((), dtype), jnp.zeros((), dtype))

    def plus(self, term: jax.Array) -> "Sum":
        term = term - self.excess
        total = self.total + term
        return Sum(total, (total - self.total) - term)
