"""The lazy per-coordinate prox: Algorithm 3 of the thesis."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from jaxopt_online.core import checks
from jaxopt_online.core.protocol import Problem
from jaxopt_online.core.pytree import static, stored
from jaxopt_online.online.counting import Sum
from jaxopt_online.online.solver import NEEDS_CATCH_UP, OnlineSolver, Setting
from jaxopt_online.online.state import Entry, Moment, OnlineState
from jaxopt_online.penalties import Coupling, Penalty
from jaxopt_online.penalties.base import can_catch_up
from jaxopt_online.problems import RowProblem


@stored
class _Stamped(NamedTuple):
    weights: jax.Array
    stamp: jax.Array
    """`z`: the time at which they were last up to date."""


@stored
class _Time(NamedTuple):
    """On the penalty's own clock; with AdaGrad, in rounds."""

    now: Sum
    """`Γ`."""
    latest_round: jax.Array


class LazyProx(OnlineSolver):
    """Proximal gradient descent in which a round touches only the weights that have a gradient.

    Each weight remembers when it was last brought up to date, and pays the prox steps that it missed all at once.
    A round on sparse rows therefore costs its non-zeros, however many features there are. The penalty may be L1,
    L2, the elastic net or the group lasso; a box; or a box added to one of the first three.

    Args:
        step_size: `η0` in `η0/√t`, an optax schedule or `AdaGrad()`. By default it is taken from the data.
        catch_up: "after" pays the debt after the gradient step, so that it can cancel a rare feature's gradient
            and the model is sparser. "before" pays it before the row is scored, and has the iterates of `FOBOS`.
        flush_every: Bring all weights up to date once in this many rounds. The regret bound of "after" needs it.
        batch_size: The rows in a round.
        shuffle: Whether each pass takes the rows in a new random order.
    """

    catch_up: str = static(default="after")
    flush_every: int | jax.Array | None = None
    batch_size: int = static(default=1)

    def __post_init__(self) -> None:
        super().__post_init__()
        checks.one_of("catch_up", self.catch_up, ("after", "before"))
        if self.flush_every is not None:
            self._normalise(flush_every=checks.period("flush_every", self.flush_every))

    def unmet_need(self, problem: Problem) -> str | None:
        if need := super().unmet_need(problem):
            return need
        assert isinstance(problem, RowProblem)
        if problem.penalty.coupling is Coupling.ALL:
            return "a penalty that acts on each weight or each group alone"
        if not can_catch_up(problem.penalty):
            return NEEDS_CATCH_UP
        if self._is_per_coordinate and problem.sample_weight is not None and not problem.penalty.has_linear_clock:
            return "a step size that all weights share, to catch up on an L2 penalty under sample weights"
        return None

    def first_entry(self, weights: jax.Array, start: Moment) -> _Stamped:
        return _Stamped(weights, jnp.zeros_like(weights))

    def first_memory(self, problem: RowProblem, dtype: Any) -> _Time:
        return _Time(Sum.zero(dtype), jnp.zeros((), dtype))

    def played(self, entry: _Stamped, now: Moment) -> jax.Array:
        return entry.weights if self.catch_up == "after" else self.settled(entry, now)

    def settled(self, entry: _Stamped, now: Moment) -> jax.Array:
        return now.penalty.catch_up(entry.weights, self._debt(entry, now))

    def advanced(self, memory: _Time, penalty: Any, step: Any, weight: jax.Array) -> _Time:
        elapsed = weight if step is None else penalty.elapsed(step * weight)
        return _Time(memory.now.plus(elapsed), elapsed)

    def revised(
        self, entry: _Stamped, gradient: jax.Array, weight: jax.Array, before: Moment, after: Moment
    ) -> _Stamped:
        penalty, played, move = after.penalty, self.played(entry, before), after.step * gradient
        if self.catch_up == "before":
            weights = penalty.prox_after(played, move, after.step * weight)
        elif penalty.constrains:
            weights = penalty.catch_up(penalty.prox_after(played, move, after.step * weight), self._debt(entry, before))
        else:  # This round's prox and the debt are paid as one.
            owed = self._debt(entry, before) + self._owed_for(after.memory.latest_round, after)
            weights = penalty.catch_up_after(played, move, owed)
        return _Stamped(weights, jnp.broadcast_to(after.memory.now.total, weights.shape))

    def _debt(self, entry: _Stamped, now: Moment) -> jax.Array:
        return self._owed_for(now.memory.now.total - entry.stamp, now)

    def _owed_for(self, time: jax.Array, now: Moment) -> jax.Array:
        return time * now.penalty.elapsed(now.step) if self._is_per_coordinate else time

    def lazy_part(self, penalty: Any) -> Penalty:
        return penalty

    @property
    def plays_stored_weights(self) -> bool:
        return self.catch_up == "after"

    def period(self, state: OnlineState) -> Any:
        return self.flush_every

    def flushed(self, setting: Setting, state: OnlineState) -> OnlineState:
        def flush(entry: _Stamped, now: Moment) -> _Stamped:
            return _Stamped(self.settled(entry, now), jnp.full_like(entry.stamp, now.memory.now.total))

        return state.holding(*setting.of_whole(state, flush))

    def rebased(self, state: OnlineState) -> OnlineState:
        time, zero = state.memory, jnp.zeros_like(state.memory.now.total)
        shift = Entry(_Stamped(zero, -time.now.total), jax.tree.map(lambda _: zero, state.weights.entries().pace))
        return state.replace(
            weights=state.weights.plus(shift),
            intercept=None if state.intercept is None else jax.tree.map(jnp.add, state.intercept, shift),
            memory=time._replace(now=time.now._replace(total=zero)),
        )
