"""The rounds of a pass, with a record of the penalty and the count of non-zeros at each."""

from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp

from jaxopt_online.core import trees
from jaxopt_online.online.machinery.access import SparseAccess, WeightAccess
from jaxopt_online.online.machinery.batches import Batch, Batches
from jaxopt_online.online.machinery.state import CoordinateEntry, OnlineState
from jaxopt_online.penalties import Coupling, Penalty
from jaxopt_online.penalties.norms import at_feature
from jaxopt_online.sparse import Form, PeriodicEvent


def recorded_rounds(
    solver: Any,
    form: Form,
    access: WeightAccess,
    batches: Batches,
    state: OnlineState,
    events: Sequence[PeriodicEvent],
) -> tuple[OnlineState, Any]:
    """Pair each round's outputs with two totals over the weights that it was scored at: the penalty and the non-zeros.

    Where a round changes only the weights of one sparse row, the totals follow that change and cost no more.
    """

    def totals_of(state: OnlineState, entry: CoordinateEntry, penalty: Penalty) -> tuple[jax.Array, jax.Array]:
        weights = state.evaluate(solver.current_weights, entry, penalty)
        return penalty.value(weights), trees.count_nonzero(weights)

    def with_totals(state: OnlineState) -> tuple[OnlineState, Any]:
        return state, totals_of(state, state.weights.entries(), access.penalty)

    def recount_and_learn(state: OnlineState, number: jax.Array) -> tuple[OnlineState, Any]:
        _, totals = with_totals(state)
        state, outputs = solver.learn(form, access, state, batches.at(number))
        return state, (outputs, totals)

    is_additive = access.penalty.coupling is Coupling.NONE and not access.penalty.constrains
    if not (isinstance(access, SparseAccess) and solver.uses_stored_weights and is_additive and solver.batch_size == 1):
        return form.run_rounds(recount_and_learn, state, batches.count, batches.capacity, events)

    def totals_of_row(state: OnlineState, batch: Batch) -> Any:
        def term(feature: jax.Array, _: jax.Array) -> Any:
            return totals_of(state, state.weights.at(feature), at_feature(access.penalty, feature))

        return jax.tree.map(jnp.squeeze, form.row_sums(access.problem.X.csr, batch.rows, term))

    def learn_and_adjust(carry: tuple[OnlineState, Any], number: jax.Array) -> tuple[Any, Any]:
        (state, totals), batch = carry, batches.at(number)
        before = totals_of_row(state, batch)
        # Makes the round's writes wait for these reads; XLA would otherwise copy the table to keep them apart.
        batch = batch._replace(row_weights=batch.row_weights + 0 * before[1].astype(batches.dtype))
        state, outputs = solver.learn(form, access, state, batch)
        after = totals_of_row(state, batch)
        adjusted = jax.tree.map(lambda total, old, new: total + (new - old), totals, before, after)
        return (state, adjusted), (outputs, totals)

    def recounting(event: PeriodicEvent) -> PeriodicEvent:
        return PeriodicEvent(lambda carry: event.countdown(carry[0]), lambda carry: with_totals(event.handle(carry[0])))

    events = [recounting(event) for event in events]
    (state, _), outputs = form.run_rounds(learn_and_adjust, with_totals(state), batches.count, batches.capacity, events)
    return state, outputs
