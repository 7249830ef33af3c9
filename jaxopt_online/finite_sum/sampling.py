"""Minibatches of rows, drawn independently with given chances, and the loop over them."""

from collections.abc import Callable
from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
from jax import lax

from jaxopt_online.core.numerics import ratio
from jaxopt_online.core.pytree import stored
from jaxopt_online.core.random import next_seed, random_words
from jaxopt_online.sparse import Form, in_best_form
from jaxopt_online.sparse.interface import Carry
from jaxopt_online.sparse.loops import count_up, read, take

_TICKETS = 2.0**31
"""Chances are whole numbers of tickets, whose running sum is exact where one in float32 is not."""


class Minibatch(NamedTuple):
    rows: jax.Array
    scales: jax.Array
    """By which a sum over `rows` is an unbiased estimate of the weighted mean over all rows."""


@stored
class Sampler(NamedTuple):
    ends: jax.Array
    """Row `i` holds the tickets from `ends[i - 1]` up to `ends[i]`."""
    scales: jax.Array
    """Each row's share over its chance."""
    seed: jax.Array

    @classmethod
    def of(cls, shares: jax.Array, importance: jax.Array, seed: jax.Array) -> Self:
        """Draws row `i` with a chance in proportion to `shares[i]·importance[i]`."""
        masses = jnp.where(shares > 0, shares * importance, 0)
        total = masses.sum()
        tickets = jnp.round(ratio(masses, total) * _TICKETS).astype(jnp.uint32)
        return cls(jnp.cumsum(tickets), jnp.where(masses > 0, total / importance, 0), seed)

    def renewed(self) -> Self:
        """With other draws."""
        return self._replace(seed=next_seed(self.seed))

    def draw(self, first: jax.Array | int, count: int, batch_size: int) -> Minibatch:
        """`count` minibatches from number `first` on, stacked."""
        counters = jnp.arange(count * batch_size, dtype=jnp.uint32) + jnp.asarray(first, jnp.uint32) * batch_size
        tickets = _high_word(random_words(self.seed, counters), self.ends[-1])
        rows = _holders(self.ends, tickets)
        shape = (count, batch_size)
        return Minibatch(rows.reshape(shape), take(self.scales, rows).reshape(shape) / batch_size)

    def run(
        self,
        batch_size: int,
        steps: jax.Array | int,
        play: Callable[[Form, Carry, jax.Array, Minibatch], Carry],
        carry: Carry,
    ) -> Carry:
        """`carry = play(form, carry, k, minibatch)` for `k = 1 … steps`, as a float.

        About a pass of rows is drawn at a time, so memory does not grow with `steps`.
        """
        at_once = -(-len(self.ends) // batch_size)

        def run_some(number: jax.Array | int, carry: Carry) -> Carry:
            first = number * at_once
            drawn = self.draw(first, at_once, batch_size)
            count = min(steps, at_once) if is_short else jnp.minimum(steps - first, at_once).astype(jnp.int32)

            def in_form(form: Form) -> Carry:
                def play_round(carry: Carry, place: jax.Array) -> tuple[Carry, None]:
                    minibatch = jax.tree.map(lambda stack: read(stack, place), drawn)
                    return play(form, carry, (first + place + 1).astype(self.scales.dtype), minibatch), None

                return form.run_rounds(play_round, carry, count, at_once, ())[0]

            return in_best_form(in_form)

        is_short = isinstance(steps, int) and steps <= at_once
        return run_some(0, carry) if is_short else lax.fori_loop(0, jnp.int32(-(-steps // at_once)), run_some, carry)


def _high_word(a: jax.Array, b: jax.Array) -> jax.Array:
    """Of the product of two 32-bit words. jax 0.10 cannot lower `lax.mulhi` in a sharded program."""
    a_high, a_low, b_high, b_low = a >> 16, a & 0xFFFF, b >> 16, b & 0xFFFF
    middle = a_high * b_low + (a_low * b_low >> 16)
    return a_high * b_high + (middle >> 16) + ((a_low * b_high + (middle & 0xFFFF)) >> 16)


def _holders(ends: jax.Array, tickets: jax.Array) -> jax.Array:
    """A binary search with one array to carry, which is several times as fast as `jnp.searchsorted` on a CPU."""
    last = len(ends) - 1

    def refine(done: jax.Array, rows: jax.Array) -> jax.Array:
        further = jnp.minimum(rows + (jnp.uint32(1) << (last.bit_length() - 1 - done)), last)
        return jnp.where(take(ends, further - 1) <= tickets, further, rows)

    return count_up(last.bit_length(), refine, jnp.zeros_like(tickets))
