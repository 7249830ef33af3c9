"""The penalty and the count of non-zeros at every round of a pass."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from jaxopt_online.core import trees
from jaxopt_online.online.order import Batch, Order
from jaxopt_online.online.state import Entry, OnlineState
from jaxopt_online.online.views import TouchedFeatures, View
from jaxopt_online.penalties import Coupling, Penalty
from jaxopt_online.penalties.norms import at_feature
from jaxopt_online.sparse import Form, PeriodicEvent


class Tally(NamedTuple):
    penalty: jax.Array
    nonzeros: jax.Array


def tallied_rounds(
    form: Form,
    view: View,
    order: Order,
    state: OnlineState,
    play: Callable[[OnlineState, Batch], tuple[OnlineState, Any]],
    played: Callable[[OnlineState, Entry, Penalty], jax.Array],
    events: Sequence[PeriodicEvent],
    plays_stored_weights: bool,
) -> tuple[OnlineState, tuple[Any, Tally]]:
    """Run a pass, and pair each round's output with the tally of the weights that it was played at.

    Where a round changes only the weights of one sparse row, the tally follows that change and costs no more.
    """

    def tally_of(state: OnlineState, entry: Entry, penalty: Penalty) -> Tally:
        weights = played(state, entry, penalty)
        return Tally(penalty.value(weights), trees.count_nonzero(weights))

    def of_whole(state: OnlineState) -> Tally:
        return tally_of(state, state.weights.entries(), view.penalty)

    def play_and_recount(state: OnlineState, number: jax.Array) -> tuple[OnlineState, Any]:
        tally = of_whole(state)
        state, output = play(state, order.batch(number))
        return state, (output, tally)

    is_additive = view.penalty.coupling is Coupling.NONE and not view.penalty.constrains
    if not (isinstance(view, TouchedFeatures) and plays_stored_weights and is_additive and order.batch_size == 1):
        return form.run_rounds(play_and_recount, state, order.count, order.capacity, events)

    def of_row(state: OnlineState, batch: Batch) -> Tally:
        def term(feature: jax.Array, _: jax.Array) -> Tally:
            return tally_of(state, state.weights.at(feature), at_feature(view.penalty, feature))

        return jax.tree.map(jnp.squeeze, form.row_sums(view.problem.X.csr, batch.rows, term))

    def play_and_follow(carry: tuple[OnlineState, Tally], number: jax.Array) -> tuple[Any, Any]:
        (state, tally), batch = carry, order.batch(number)
        before = of_row(state, batch)
        # Makes the round's writes wait for these reads; XLA would otherwise copy the table to keep them apart.
        state, output = play(state, batch._replace(shares=batch.shares + 0 * before.nonzeros.astype(order.dtype)))
        changed = jax.tree.map(lambda total, old, new: total + (new - old), tally, before, of_row(state, batch))
        return (state, changed), (output, tally)

    def with_tally(state: OnlineState) -> tuple[OnlineState, Tally]:
        return state, of_whole(state)

    def recounting(event: PeriodicEvent) -> PeriodicEvent:
        return PeriodicEvent(lambda carry: event.countdown(carry[0]), lambda carry: with_tally(event.handle(carry[0])))

    (state, _), outputs = form.run_rounds(
        play_and_follow,
        with_tally(state),
        order.count,
        order.capacity,
        [recounting(event) for event in events],
    )
    return state, outputs
