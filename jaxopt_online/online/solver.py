"""The pass over the rows that all online methods share.

A method is a subclass that fills in the hooks at the top of `OnlineSolver`. They see the entries of some
coordinates, which may be one feature, a group or all of them, and never the rows. The optax transformations call the
same hooks.
"""

import abc
import functools
from collections.abc import Callable
from typing import TYPE_CHECKING, Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp

from jaxopt_online.core import checks
from jaxopt_online.core.protocol import Problem, Solver
from jaxopt_online.core.pytree import Params, static
from jaxopt_online.core.random import next_seed, seed_from
from jaxopt_online.online import step_sizes, views
from jaxopt_online.online.counting import ERA, Clock
from jaxopt_online.online.order import Batch, Order
from jaxopt_online.online.state import Entry, Moment, OnlineInfo, OnlineState, Rounds
from jaxopt_online.online.step_sizes import Pace, StepSize
from jaxopt_online.online.tally import tallied_rounds
from jaxopt_online.penalties import Coupling, Penalty, Zero
from jaxopt_online.problems import LinearProblem, RowProblem
from jaxopt_online.sparse import Form, PeriodicEvent, Table, in_best_form

NEEDS_CATCH_UP = "a penalty whose prox steps add up: a built-in one, with one L2 strength for all features"


class Setting(NamedTuple):
    """What stays the same throughout a pass."""

    view: views.View
    pace: Pace

    def moment(self, state: OnlineState, entry: Entry, penalty: Penalty) -> Moment:
        return Moment(penalty, self.pace.step(entry.pace, state.pace), state.memory)

    def of_whole(self, state: OnlineState, function: Callable[[Any, Moment], Any]) -> tuple[Any, Any]:
        """`function(entry, moment)` for all the weights, and for the intercept if there is one."""

        def apply(entry: Entry, penalty: Penalty) -> Any:
            return function(entry.method, self.moment(state, entry, penalty))

        intercept = None if state.intercept is None else apply(state.intercept, Zero())
        return apply(state.weights.entries(), self.view.penalty), intercept


class OnlineSolver(Solver[OnlineState]):
    """One `step` is a pass over the problem's rows, a round for each row or minibatch."""

    step_size: StepSize = None
    shuffle: bool = static(default=False, kw_only=True)
    default_max_steps: ClassVar[int] = 10

    if TYPE_CHECKING:  # A field of each subclass, so that it can come last in their signatures.

        @property
        def batch_size(self) -> int: ...

    # The hooks.

    def first_entry(self, weights: jax.Array, start: Moment) -> Any:
        """What coordinates that start at `weights` own."""
        return weights

    def first_memory(self, problem: RowProblem, dtype: Any) -> Any:
        """What all coordinates share, at the start."""
        return ()

    def played(self, entry: Any, now: Moment) -> jax.Array:
        """The weights at which the next round is scored."""
        return entry

    def settled(self, entry: Any, now: Moment) -> jax.Array:
        """The weights that the user gets, with nothing left postponed."""
        return self.played(entry, now)

    def advanced(self, memory: Any, penalty: Penalty, step: Any, weight: jax.Array) -> Any:
        """The memory after a round of sample weight `weight`. `step` is None if each coordinate has its own."""
        return memory

    @abc.abstractmethod
    def revised(self, entry: Any, gradient: jax.Array, weight: jax.Array, before: Moment, after: Moment) -> Any:
        """The entry after that round."""

    def lazy_part(self, penalty: Penalty) -> Penalty | None:
        """If a round leaves alone the entries that have no gradient, the penalty that it applies to the rest."""
        return None

    @property
    def plays_stored_weights(self) -> bool:
        """Whether the weights that are played change only when their entries do."""
        return False

    def period(self, state: OnlineState) -> Any:
        """The rounds between flushes, if there are any."""
        return None

    def flushed(self, setting: Setting, state: OnlineState) -> OnlineState:
        return state

    def rebased(self, state: OnlineState) -> OnlineState:
        """The same state in smaller numbers. Called once in every `ERA` rounds."""
        return state

    def pace_for(self, view: views.View) -> Pace:
        if self.step_size is None:
            is_linear = isinstance(view.problem, LinearProblem)
            return step_sizes.FromSmoothness(self.batch_size) if is_linear else step_sizes.DistanceOverGradients()
        if isinstance(self.step_size, Pace):
            return self.step_size
        assert not callable(self.step_size)
        return step_sizes.InverseSqrt(self.step_size)

    # The protocol.

    def __post_init__(self) -> None:
        self._normalise(
            step_size=step_sizes.checked_step_size(self.step_size),
            batch_size=checks.count("batch_size", self.batch_size),
            shuffle=checks.switch("shuffle", self.shuffle),
        )

    @property
    def _is_per_coordinate(self) -> bool:
        return isinstance(self.step_size, Pace) and self.step_size.is_per_coordinate

    def unmet_need(self, problem: Problem) -> str | None:
        if not isinstance(problem, RowProblem):
            return "a loss that is a mean over rows"
        if self._is_per_coordinate and problem.penalty.coupling is not Coupling.NONE:
            return "a penalty that acts on each weight alone, since each has its own step size"
        return None

    def init(self, problem: Problem, key: jax.Array | None = None, params: Params | None = None) -> OnlineState:
        self.check(problem)
        checks.random_key(key)
        return self._init(problem, key, problem.initial_params(params))

    @jax.jit
    def step(self, problem: Any, state: OnlineState) -> tuple[OnlineState, OnlineInfo]:
        state, setting, order, outputs = self._sweep(problem, state, self._run_rounds)
        loss = order.mean(setting.view.losses(order.batches().rows, outputs))
        return state, OnlineInfo(loss, order.total_weight, jnp.ones_like(loss))

    @jax.jit
    def record(self, problem: Any, state: OnlineState) -> tuple[OnlineState, Rounds]:
        """Like `step`, but slower, and with the loss, penalty and non-zeros of every round."""

        def run(form: Form, setting: Setting, order: Order, state: OnlineState) -> tuple[OnlineState, Any]:
            play = functools.partial(self._play, form, setting)
            played = functools.partial(self._played_in, setting)
            events = self._events(setting, state)
            return tallied_rounds(form, setting.view, order, state, play, played, events, self.plays_stored_weights)

        state, setting, order, (outputs, tally) = self._sweep(problem, state, run)
        rows, shares = order.batches()
        losses = jnp.sum(jnp.where(shares != 0, shares * setting.view.losses(rows, outputs), 0), axis=1)
        return state, Rounds(losses, shares.sum(axis=1) * tally.penalty, tally.nonzeros, rows, shares)

    @jax.jit
    def params(self, problem: Any, state: OnlineState) -> Params:
        return views.joined(state, *self._setting_for(problem, state).of_whole(state, self.settled))

    def step_on_first(self, problem: RowProblem, state: OnlineState, n_rows: jax.Array) -> tuple[OnlineState, Any]:
        """A step that ends after `n_rows` rows, where a stream's padding begins, and the margins of every round.

        Sample weights of zero would do the same, but take twice as long to compile, and not every method takes them.
        """

        def run(form: Form, setting: Setting, order: Order, state: OnlineState) -> tuple[OnlineState, Any]:
            return self._run_rounds(form, setting, order.replace(n_shown=n_rows), state)

        state, _, _, margins = self._sweep(problem, state, run)
        return state, margins

    # The machinery.

    @jax.jit
    def _init(self, problem: RowProblem, key: jax.Array | None, params: Params) -> OnlineState:
        weights, intercept, unravel = views.split(problem, params)
        view, pace = setting = self._setting(problem, unravel)
        memory, pace_memory = self.first_memory(problem, weights.dtype), pace.start(weights, unravel is None)

        def entry(weights: jax.Array, penalty: Penalty) -> Entry:
            own = pace.entry(weights)
            start = Moment(penalty, pace.step(own, pace_memory), memory)
            return Entry(self.first_entry(penalty.project(weights), start), own)

        return OnlineState(
            weights=view.prepared(Table.of(entry(weights, view.penalty)), self.batch_size),
            intercept=None if intercept is None else entry(intercept, Zero()),
            memory=memory,
            pace=pace_memory,
            clock=Clock.start(),
            seed=seed_from(key) if self.shuffle else None,
            unravel=unravel,
            made_by=self._signature(setting, weights.dtype),
        )

    def _sweep(
        self, problem: RowProblem, state: OnlineState, run: Callable[..., tuple[OnlineState, Any]]
    ) -> tuple[OnlineState, Setting, Order, Any]:
        setting, seed = self._setting_for(problem, state), state.seed
        order = Order.of(problem, self.batch_size, seed, state.weights.array.dtype)
        state = state.replace(weights=setting.view.prepared(state.weights, self.batch_size), seed=None)
        state, outputs = in_best_form(lambda form: run(form, setting, order, state))
        return state.replace(seed=None if seed is None else next_seed(seed)), setting, order, outputs

    def _run_rounds(self, form: Form, setting: Setting, order: Order, state: OnlineState) -> tuple[OnlineState, Any]:
        def play(state: OnlineState, number: jax.Array) -> tuple[OnlineState, jax.Array]:
            return self._play(form, setting, state, order.batch(number))

        return form.run_rounds(play, state, order.count, order.capacity, self._events(setting, state))

    def _play(self, form: Form, setting: Setting, state: OnlineState, batch: Batch) -> tuple[OnlineState, jax.Array]:
        """One round."""
        view, pace = setting
        score = view.score(form, state, batch, functools.partial(self._played_in, setting, state))
        pace_memory = pace.advanced(state.pace, state.clock, score.seen)
        step = None if pace.is_per_coordinate else pace.step((), pace_memory)
        weight = batch.weight
        memory = self.advanced(state.memory, view.penalty, step, weight)

        def revised(entry: Entry, gradient: jax.Array, penalty: Penalty) -> Entry:
            own = pace.revised(entry.pace, gradient, pace_memory)
            before = setting.moment(state, entry, penalty)
            after = Moment(penalty, pace.step(own, pace_memory), memory)
            return Entry(self.revised(entry.method, gradient, weight, before, after), own)

        changed = view.revised(form, state, batch, score, revised)
        return changed.replace(memory=memory, pace=pace_memory, clock=state.clock.ticked()), score.outputs

    def _played_in(self, setting: Setting, state: OnlineState, entry: Entry, penalty: Penalty) -> jax.Array:
        return self.played(entry.method, setting.moment(state, entry, penalty))

    def _events(self, setting: Setting, state: OnlineState) -> list[PeriodicEvent]:
        def flush(state: OnlineState) -> OnlineState:
            return self.flushed(setting, state).replace(clock=state.clock.marked())

        def rebase(state: OnlineState) -> OnlineState:
            return self.rebased(state).replace(clock=state.clock.in_next_era())

        new_era = PeriodicEvent(lambda state: ERA - state.clock.rounds, rebase)
        if (period := self.period(state)) is None:
            return [new_era]
        return [PeriodicEvent(lambda state: jnp.asarray(period, jnp.int32) - state.clock.since_mark, flush), new_era]

    def _setting(self, problem: RowProblem, unravel: Any) -> Setting:
        view = views.view_of(problem, unravel, self.lazy_part)
        return Setting(view, self.pace_for(view))

    def _setting_for(self, problem: RowProblem, state: OnlineState) -> Setting:
        """Refuses a state that this solver could not have made for a problem like this one."""
        self.check(problem)
        if not isinstance(state, OnlineState):
            raise ValueError(f"state must come from this solver's init or step, but is a {type(state).__name__}")
        setting, dtype = self._setting(problem, state.unravel), state.weights.array.dtype
        signature = self._signature(setting, problem.X.dtype if isinstance(problem, LinearProblem) else dtype)
        if signature != state.made_by:
            raise ValueError(
                f"the state is that of {state.made_by}, and cannot go on as {signature}; use the solver that made it"
            )
        if isinstance(problem, LinearProblem):
            problem.check_weights_shape("the state", state.weights.weights_shape)
        return setting

    def _signature(self, setting: Setting, dtype: Any) -> str:
        problem = setting.view.problem
        traits = [setting.pace.name, "shuffled" if self.shuffle else "in order", jnp.dtype(dtype).name]
        if isinstance(problem, LinearProblem):
            traits.append("with an intercept" if problem.fit_intercept else "with no intercept")
        return f"{type(self).__name__} on a {type(problem).__name__} ({', '.join(traits)})"
