"""The hooks of the online solvers, for weights that the user holds.

A solver keeps the weights inside its entries. Here they are the user's params, and the state keeps the rest.
"""

import abc
from typing import Any, ClassVar, NamedTuple, TypeAlias

import jax
import jax.numpy as jnp

from jaxopt_online.core.numerics import ratio
from jaxopt_online.core.pytree import Number
from jaxopt_online.online import FOBOS, FTRL, RDA, AdaGrad, LazyProx
from jaxopt_online.online.solver import NEEDS_CATCH_UP
from jaxopt_online.online.state import Moment
from jaxopt_online.penalties import Coupling, GroupLasso, Penalty
from jaxopt_online.penalties.base import can_catch_up, coupled_with
from jaxopt_online.penalties.separable import ElasticNetBase
from jaxopt_online.sets.box import Boxed

Slots: TypeAlias = tuple[jax.Array, ...]
"""What the state keeps for some weights. Each array has their leading axis."""


class Round(NamedTuple):
    """One step of a transformation."""

    before: Moment
    after: Moment
    weight: jax.Array
    """The factor on the penalty."""
    damping: Number

    def under(self, penalty: Penalty) -> "Round":
        return self._replace(before=self.before._replace(penalty=penalty), after=self.after._replace(penalty=penalty))


class Method(abc.ABC):
    solver: Any
    n_slots: ClassVar[int]
    is_lazy: ClassVar[bool] = True
    """Whether weights with no gradient can be left alone, and brought up to date later."""

    @abc.abstractmethod
    def slots(self, weights: jax.Array, start: Moment, damping: Number) -> Slots:
        """For weights that start here."""

    @abc.abstractmethod
    def revised(self, weights: jax.Array, slots: Slots, gradient: jax.Array, round_: Round) -> tuple[jax.Array, Slots]:
        """The weights and the slots after a round."""

    @abc.abstractmethod
    def _entry(self, weights: jax.Array, slots: Slots, now: Moment) -> tuple[Any, Moment]:
        """The arguments of the solver's hooks."""

    def played(self, weights: jax.Array, slots: Slots, now: Moment) -> jax.Array:
        """The weights at which the method wants its next gradient."""
        return self.solver.played(*self._entry(weights, slots, now))

    def settled(self, weights: jax.Array, slots: Slots, now: Moment) -> jax.Array:
        """The weights with nothing left postponed."""
        return self.solver.settled(*self._entry(weights, slots, now))

    def touched(self, gradient: jax.Array, penalty: Penalty) -> jax.Array:
        """The weights that a lazy step revises."""
        return coupled_with(penalty, gradient != 0)

    def memory(self, dtype: Any) -> Any:
        return self.solver.first_memory(None, dtype)

    def advanced(self, memory: Any, penalty: Penalty, step: jax.Array, weight: jax.Array) -> Any:
        return self.solver.advanced(memory, penalty, step, weight)

    def weighed(self, penalty: Penalty, former: Penalty, step: jax.Array) -> tuple[Penalty, jax.Array]:
        """A round's penalty, as the one that the hooks see and a factor on it. `former` is what they saw last."""
        return penalty, jnp.ones_like(step)

    def rebased(self, memory: Any, slots: Any) -> tuple[Any, Any]:
        """The same state in smaller numbers."""
        return memory, slots

    def unmet_need(self, penalty: Penalty) -> str | None:
        return None

    @property
    def waits_for_a_gradient(self) -> bool:
        """Whether a weight stays as it is, even in a dense step, until it has a gradient."""
        return self.solver.plays_stored_weights


class Fobos(Method):
    solver = FOBOS()
    n_slots = 0
    is_lazy = False

    def slots(self, weights: jax.Array, start: Moment, damping: Number) -> Slots:
        return ()

    def revised(self, weights: jax.Array, slots: Slots, gradient: jax.Array, round_: Round) -> tuple[jax.Array, Slots]:
        return self.solver.revised(weights, gradient, round_.weight, round_.before, round_.after), ()

    def _entry(self, weights: jax.Array, slots: Slots, now: Moment) -> tuple[Any, Moment]:
        return weights, now


class Lazy(Method):
    """Its slot is the stamp: one for each weight, or for each row where a row is brought up to date as a whole."""

    n_slots = 1

    def __init__(self, catch_up: str) -> None:
        self.solver = LazyProx(catch_up=catch_up)

    def slots(self, weights: jax.Array, start: Moment, damping: Number) -> Slots:
        is_by_row = isinstance(start.penalty, GroupLasso) or not self.waits_for_a_gradient
        return (jnp.zeros_like(_any_in_row(weights) if is_by_row else weights, weights.dtype),)

    def touched(self, gradient: jax.Array, penalty: Penalty) -> jax.Array:
        """A debt that is paid before the gradient step may be paid at any time, so then a row's stamps can be one."""
        touched = super().touched(gradient, penalty)
        return touched if self.waits_for_a_gradient else _any_in_row(touched)

    def revised(self, weights: jax.Array, slots: Slots, gradient: jax.Array, round_: Round) -> tuple[jax.Array, Slots]:
        entry, before = self._entry(weights, slots, round_.before)
        entry = self.solver.revised(entry, gradient, round_.weight, before, round_.after)
        return entry.weights, (jnp.full_like(slots[0], round_.after.memory.now.total),)

    def _entry(self, weights: jax.Array, slots: Slots, now: Moment) -> tuple[Any, Moment]:
        return self.solver.first_entry(weights, now)._replace(stamp=slots[0]), now

    def settled(self, weights: jax.Array, slots: Slots, now: Moment) -> jax.Array:
        # `init` cannot move the params, so a weight that never had a gradient may still be outside a box.
        return now.penalty.project(super().settled(weights, slots, now))

    def weighed(self, penalty: Penalty, former: Any, step: jax.Array) -> tuple[Penalty, jax.Array]:
        """The strength goes on the clock, so that a debt keeps its size when the strength changes later."""
        if isinstance(penalty, Boxed):
            inner, total = self.weighed(penalty.inner, former.inner, step)
            return penalty.replace(inner=inner), total
        strengths = {name: getattr(penalty, name) for name in ("strength", "l1", "l2") if hasattr(penalty, name)}
        if (
            not isinstance(penalty, ElasticNetBase | GroupLasso)
            or not strengths
            or any(map(jnp.ndim, strengths.values()))
        ):
            return super().weighed(penalty, former, step)
        total = jnp.asarray(sum(strengths.values()))
        shares = {
            name: jnp.where(total > 0, ratio(strength, total), getattr(former, name))
            for name, strength in strengths.items()
        }
        return penalty.replace(**shares), total

    def rebased(self, memory: Any, slots: Any) -> tuple[Any, Any]:
        total = memory.now.total
        stamps = jax.tree.map(lambda stamp: stamp - total, slots)
        return memory._replace(now=memory.now._replace(total=jnp.zeros_like(total))), stamps

    def unmet_need(self, penalty: Penalty) -> str | None:
        if penalty.coupling is Coupling.ALL:
            return "a penalty that acts on each weight or each group alone"
        return None if can_catch_up(penalty) else NEEDS_CATCH_UP


class Rda(Method):
    """Its slots are the start and the sum of the gradients."""

    solver = RDA()
    n_slots = 2

    def slots(self, weights: jax.Array, start: Moment, damping: Number) -> Slots:
        return tuple(self.solver.first_entry(start.penalty.project(weights), start))

    def revised(self, weights: jax.Array, slots: Slots, gradient: jax.Array, round_: Round) -> tuple[jax.Array, Slots]:
        entry, before = self._entry(weights, slots, round_.before)
        slots = tuple(self.solver.revised(entry, gradient, round_.weight, before, round_.after))
        return self.played(weights, slots, round_.after), slots

    def _entry(self, weights: jax.Array, slots: Slots, now: Moment) -> tuple[Any, Moment]:
        return self.solver.first_entry(weights, now)._replace(start=slots[0], gradients=slots[1]), now


class Ftrl(Method):
    """Its slots are the adjusted sum of the gradients, the sum of their squares, and each weight's step size."""

    solver = FTRL()
    n_slots = 3

    def slots(self, weights: jax.Array, start: Moment, damping: Number) -> Slots:
        paced = self._pace(start.step, damping).entry(weights)
        return (self.solver.first_entry(start.penalty.project(weights), start._replace(step=paced.step)), *paced)

    def revised(self, weights: jax.Array, slots: Slots, gradient: jax.Array, round_: Round) -> tuple[jax.Array, Slots]:
        entry, before = self._entry(weights, slots, round_.before)
        pace, gradient = self._pace(round_.after.step, round_.damping), round_.weight * gradient
        paced = pace.revised(pace.entry(weights)._replace(squares=slots[1], step=slots[2]), gradient, None)
        after = round_.after._replace(step=paced.step)
        slots = (self.solver.revised(entry, gradient, round_.weight, before, after), *paced)
        return self.played(weights, slots, after), slots

    def _entry(self, weights: jax.Array, slots: Slots, now: Moment) -> tuple[Any, Moment]:
        return slots[0], now._replace(step=slots[2])

    def weighed(self, penalty: Penalty, former: Penalty, step: jax.Array) -> tuple[Penalty, jax.Array]:
        """The method divides by its rate, so a round at rate zero, as a warm-up's first is, counts as none."""
        return penalty, (step > 0).astype(step.dtype)

    def unmet_need(self, penalty: Penalty) -> str | None:
        if penalty.coupling is Coupling.NONE:
            return None
        return "a penalty that acts on each weight alone, since each has its own step size"

    @staticmethod
    def _pace(rate: jax.Array, damping: Number) -> AdaGrad:
        # The stand-in for zero cancels at a weight's first gradient, and is large enough to leave half the digits.
        return AdaGrad(jnp.where(rate > 0, rate, jnp.finfo(rate.dtype).eps ** 0.5), damping)


def _any_in_row(array: jax.Array) -> jax.Array:
    return array.any(axis=tuple(range(1, array.ndim)), keepdims=True)


METHODS: dict[str, Method] = {
    "lazy_prox(catch_up='after')": Lazy("after"),
    "lazy_prox(catch_up='before')": Lazy("before"),
    "fobos": Fobos(),
    "rda": Rda(),
    "ftrl": Ftrl(),
}
"""By the names that a state keeps."""
