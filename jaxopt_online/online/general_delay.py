"""The general delay: Algorithm 2 of the thesis."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from jaxopt_online.core import checks
from jaxopt_online.core.pytree import Number, Params, static, stored
from jaxopt_online.online import views
from jaxopt_online.online.order import Batch
from jaxopt_online.online.postponing import Postponing
from jaxopt_online.online.solver import Setting
from jaxopt_online.online.state import OnlineState
from jaxopt_online.penalties import Penalty
from jaxopt_online.problems import RowProblem
from jaxopt_online.sparse import Form, array_form
from jaxopt_online.sparse.loops import read, write, zeros_for

_MOST_STORED = 2**28


@stored
class _Round(NamedTuple):
    """What is kept of a round until it is replayed."""

    step: jax.Array
    shares: jax.Array
    examples: Any
    """None unless part of the loss is postponed."""


class _Part(NamedTuple):
    """`share·penalty`."""

    share: Number
    penalty: Penalty


class GeneralDelay(Postponing):
    """Each round's loss and penalty are split into a part that is applied now, and a part that is postponed.

    In every `every` rounds the postponed parts are replayed in order, each as one proximal gradient step with
    the step size of its own round. The regret grows as `every·√T`. By default the whole penalty is postponed and
    none of the loss, which is `DelayedProx` for any penalty at all. A replay visits every weight for every round.

    Args:
        step_size: `η0` in `η0/√t`, or an optax schedule. By default it is taken from the data.
        every: The rounds between replays.
        delayed_loss: The fraction of the loss to postpone; or the term of it to postpone, as a function of the
            params and one example. A `LinearProblem`'s example is a dense row and its label. The state then
            keeps the examples of `every` rounds.
        delayed_penalty: The fraction of the penalty to postpone; or two penalties, for now and for later, whose
            sum is the problem's.
        batch_size: The rows in a round.
        shuffle: Whether each pass takes the rows in a new random order.
    """

    every: int = static(default=10)
    delayed_loss: Number | Callable[[Params, Any], jax.Array] | None = None
    delayed_penalty: Number | tuple[Penalty, Penalty] | None = None
    batch_size: int = static(default=1)

    def __post_init__(self) -> None:
        super().__post_init__()
        self._normalise(every=checks.count("every", self.every))
        if callable(self.delayed_loss):
            self._normalise(delayed_loss=jax.tree_util.Partial(self.delayed_loss))
        elif self.delayed_loss is not None:
            self._normalise(delayed_loss=checks.fraction("delayed_loss", self.delayed_loss))
        if isinstance(self.delayed_penalty, tuple | list):
            if len(self.delayed_penalty) != 2 or not all(isinstance(part, Penalty) for part in self.delayed_penalty):
                raise ValueError(f"delayed_penalty must be a fraction or two penalties, not {self.delayed_penalty!r}")
            self._normalise(delayed_penalty=tuple(self.delayed_penalty))
        elif self.delayed_penalty is not None:
            self._normalise(delayed_penalty=checks.fraction("delayed_penalty", self.delayed_penalty))

    def first_memory(self, problem: RowProblem, dtype: Any) -> _Round:
        batch = Batch(jnp.zeros(self.batch_size, jnp.uint32), jnp.zeros(self.batch_size, dtype))
        shapes = jax.eval_shape(lambda: self._kept(array_form, problem, batch, jnp.zeros((), dtype)))
        if (size := self.every * sum(leaf.size for leaf in jax.tree.leaves(shapes))) > _MOST_STORED:
            raise ValueError(f"every={self.every} would keep {size:,} numbers between replays: make it smaller")
        return zeros_for(shapes, self.every)

    def _play(self, form: Form, setting: Setting, state: OnlineState, batch: Batch) -> tuple[OnlineState, jax.Array]:
        """A step along the whole loss, less the postponed part; then the prox of what is due now."""
        problem = setting.view.problem
        stepped, outputs = super()._play(form, setting, state, batch)
        this = self._kept(form, problem, batch, setting.pace.step((), stepped.pace))
        now, _ = self._penalty_parts(problem, state)
        stepped = self._proximal_step(setting, stepped, this, now, gradient_at=state, sign=-1)
        memory = jax.tree.map(lambda kept, new: write(kept, state.clock.since_mark, new), state.memory, this)
        return stepped.replace(memory=memory), outputs

    def period(self, state: OnlineState) -> int:
        return self.every

    def flushed(self, setting: Setting, state: OnlineState) -> OnlineState:
        _, later = self._penalty_parts(setting.view.problem, state)

        def replay(place: jax.Array, state: OnlineState) -> OnlineState:
            stored = jax.tree.map(lambda kept: read(kept, place), state.memory)
            return self._proximal_step(setting, state, stored, later, gradient_at=state, sign=1)

        return lax.fori_loop(0, state.clock.since_mark, replay, state)

    @jax.jit
    def params(self, problem: Any, state: OnlineState) -> Params:
        setting = self._setting_for(problem, state)
        weights, intercept = setting.of_whole(self.flushed(setting, state), self.played)
        # A postponed gradient step may have left a constraint that belongs to the part for now.
        return views.joined(state, setting.view.penalty.project(weights), intercept)

    def _signature(self, setting: Setting, dtype: Any) -> str:
        kept = "steps" if self.delayed_loss is None else "rows"
        return f"{super()._signature(setting, dtype)} that keeps {self.every} × {self.batch_size} {kept}"

    def _kept(self, form: Form, problem: RowProblem, batch: Batch, step: jax.Array) -> _Round:
        padding = (0, self.batch_size - batch.rows.size)
        examples = None if self.delayed_loss is None else problem.examples(form, jnp.pad(batch.rows, padding, "edge"))
        return _Round(step, jnp.pad(batch.shares, padding), examples)

    def _penalty_parts(self, problem: RowProblem, state: OnlineState) -> tuple[_Part | None, _Part]:
        if isinstance(self.delayed_penalty, tuple):
            now, later = (_Part(1.0, views.flat_penalty(part, state.unravel)) for part in self.delayed_penalty)
            return now, later
        whole = views.flat_penalty(problem.penalty, state.unravel)
        if self.delayed_penalty is None:
            return None, _Part(1.0, whole)
        return _Part(1 - self.delayed_penalty, whole), _Part(self.delayed_penalty, whole)

    def _proximal_step(
        self,
        setting: Setting,
        state: OnlineState,
        this: _Round,
        part: _Part | None,
        gradient_at: OnlineState,
        sign: int,
    ) -> OnlineState:
        """Descend along `sign` times the postponed loss, and apply the prox of `part`."""
        if part is None and self.delayed_loss is None:
            return state
        point = setting.of_whole(state, self.played)
        if self.delayed_loss is not None:
            gradient = jax.grad(self._postponed_loss)(setting.of_whole(gradient_at, self.played), setting, state, this)
            point = jax.tree.map(lambda value, slope: value - sign * this.step * slope, point, gradient)
        weights, intercept = point
        if part is not None:
            step = jnp.asarray(part.share, weights.dtype) * this.step * this.shares.sum()
            weights = jnp.where(part.share > 0, part.penalty.prox(weights, step), weights)
        return state.holding(weights, intercept)

    def _postponed_loss(self, point: tuple[Any, Any], setting: Setting, state: OnlineState, this: _Round) -> jax.Array:
        def term(example: Any) -> jax.Array:
            params = views.joined(state, *point)
            if callable(self.delayed_loss):
                with checks.tracing("delayed_loss"):
                    return self.delayed_loss(params, example)
            return self.delayed_loss * setting.view.problem.example_loss(params, example)

        return jnp.sum(this.shares * jax.vmap(term)(this.examples))
