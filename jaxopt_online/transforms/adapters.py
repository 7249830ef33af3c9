"""The online solvers' methods, for weights that the user holds.

A solver keeps the weights inside its entries. Here they are the user's params, and the state keeps the rest in slots.
An adapter makes an entry of the two, and takes it apart again after the solver's own update.
"""

from typing import Any, ClassVar, NamedTuple, TypeAlias

import jax
import jax.numpy as jnp

from jaxopt_online.core.numerics import ratio
from jaxopt_online.core.pytree import Number
from jaxopt_online.online import FOBOS, FTRL, RDA, AdaGrad, LazyProx, OnlineSolver
from jaxopt_online.online.lazy_prox import StampedWeights
from jaxopt_online.online.machinery.access import any_in_row
from jaxopt_online.online.machinery.solver import UpdateRule
from jaxopt_online.online.machinery.state import CoordinateContext
from jaxopt_online.online.machinery.step_sizes import AdaGradEntry
from jaxopt_online.online.rda import GradientSum
from jaxopt_online.penalties import GroupLasso, Penalty
from jaxopt_online.penalties.base import coupled_with
from jaxopt_online.penalties.separable import ElasticNetBase
from jaxopt_online.sets.box import Boxed

Slots: TypeAlias = tuple[jax.Array, ...]
"""What the state keeps for some weights. Each array has their leading axis."""

Context: TypeAlias = CoordinateContext[Penalty]


class Step(NamedTuple):
    """One step of a transformation."""

    update_rule: UpdateRule
    before: Context
    after: Context
    weight: jax.Array
    """The factor on the penalty."""
    damping: Number

    def under(self, penalty: Penalty) -> "Step":
        return self._replace(before=self.before._replace(penalty=penalty), after=self.after._replace(penalty=penalty))


class Adapter:
    """As it stands, it suits a method whose entry is the weights alone."""

    n_slots: ClassVar[int] = 0

    def __init__(self, solver: OnlineSolver) -> None:
        self.solver = solver

    def init_slots(self, weights: jax.Array, context: Context, damping: Number) -> Slots:
        return ()

    def update(self, step: Step, weights: jax.Array, slots: Slots, gradient: jax.Array) -> tuple[jax.Array, Slots]:
        return step.update_rule(weights, gradient, step.after.step, step.before), ()

    def entry(self, weights: jax.Array, slots: Slots, context: Context) -> tuple[Any, Context]:
        """As the solver's methods take it, and its context."""
        return weights, context

    def caught_up(self, weights: jax.Array, slots: Slots, context: Context) -> jax.Array:
        return self.solver.caught_up(*self.entry(weights, slots, context))

    def touched(self, gradient: jax.Array, penalty: Penalty) -> jax.Array:
        """The weights that a lazy step updates."""
        return coupled_with(penalty, gradient != 0)

    def factored(self, penalty: Penalty, former: Penalty, rate: jax.Array) -> tuple[Penalty, jax.Array]:
        """A step's penalty, as the one that the solver sees and a factor on it. `former` is what it saw last."""
        return penalty, jnp.ones_like(rate)

    def rebase(self, shared: Any, slots: Any) -> tuple[Any, Any]:
        """The same state in smaller numbers."""
        return shared, slots


class LazyProxAdapter(Adapter):
    """Its slot is the stamp: one for each weight, or for each row where a row is brought up to date as a whole."""

    n_slots = 1

    def init_slots(self, weights: jax.Array, context: Context, damping: Number) -> Slots:
        is_by_row = isinstance(context.penalty, GroupLasso) or not self.solver.uses_stored_weights
        return (jnp.zeros_like(any_in_row(weights) if is_by_row else weights, weights.dtype),)

    def update(self, step: Step, weights: jax.Array, slots: Slots, gradient: jax.Array) -> tuple[jax.Array, Slots]:
        entry = step.update_rule(StampedWeights(weights, *slots), gradient, step.after.step, step.before)
        return entry.weights, (jnp.full_like(slots[0], step.after.shared.now.total),)

    def entry(self, weights: jax.Array, slots: Slots, context: Context) -> tuple[Any, Context]:
        return StampedWeights(weights, *slots), context

    def caught_up(self, weights: jax.Array, slots: Slots, context: Context) -> jax.Array:
        # `init` cannot move the params, so a weight that never had a gradient may still be outside a box.
        return context.penalty.project(super().caught_up(weights, slots, context))

    def touched(self, gradient: jax.Array, penalty: Penalty) -> jax.Array:
        """A weight that catches up before its gradient may do so at any time, so then a row's stamps can be one."""
        touched = super().touched(gradient, penalty)
        return touched if self.solver.uses_stored_weights else any_in_row(touched)

    def factored(self, penalty: Penalty, former: Any, rate: jax.Array) -> tuple[Penalty, jax.Array]:
        """The strength goes into `Γ`, so that a missed step keeps its size when the strength changes later."""
        if isinstance(penalty, Boxed):
            inner, total = self.factored(penalty.inner, former.inner, rate)
            return penalty.replace(inner=inner), total
        strengths = {name: getattr(penalty, name) for name in ("strength", "l1", "l2") if hasattr(penalty, name)}
        has_scalar_strengths = strengths and not any(map(jnp.ndim, strengths.values()))
        if not (isinstance(penalty, ElasticNetBase | GroupLasso) and has_scalar_strengths):
            return super().factored(penalty, former, rate)
        total = jnp.asarray(sum(strengths.values()))
        fractions = {
            name: jnp.where(total > 0, ratio(strength, total), getattr(former, name))
            for name, strength in strengths.items()
        }
        return penalty.replace(**fractions), total

    def rebase(self, shared: Any, slots: Any) -> tuple[Any, Any]:
        stamps = jax.tree.map(lambda stamp: stamp - shared.now.total, slots)
        return shared.rebased(), stamps


class RDAAdapter(Adapter):
    """Its slots are the start and the sum of the gradients."""

    n_slots = 2

    def init_slots(self, weights: jax.Array, context: Context, damping: Number) -> Slots:
        return tuple(self.solver.init_entry(context.penalty.project(weights), context))

    def update(self, step: Step, weights: jax.Array, slots: Slots, gradient: jax.Array) -> tuple[jax.Array, Slots]:
        entry = step.update_rule(GradientSum(*slots), gradient, step.after.step, step.before)
        return self.solver.current_weights(entry, step.after), tuple(entry)

    def entry(self, weights: jax.Array, slots: Slots, context: Context) -> tuple[Any, Context]:
        return GradientSum(*slots), context


class FTRLAdapter(Adapter):
    """Its slots are the adjusted sum of the gradients, the sum of their squares, and each weight's step size."""

    n_slots = 3

    def init_slots(self, weights: jax.Array, context: Context, damping: Number) -> Slots:
        adagrad = self._step_rule(context.step, damping).init_entry(weights)
        return (self.solver.init_entry(context.penalty.project(weights), context._replace(step=adagrad.step)), *adagrad)

    def update(self, step: Step, weights: jax.Array, slots: Slots, gradient: jax.Array) -> tuple[jax.Array, Slots]:
        u, before = self.entry(weights, slots, step.before)
        rule, gradient = self._step_rule(step.after.step, step.damping), step.weight * gradient
        adagrad = rule.update_entry(AdaGradEntry(*slots[1:]), gradient, None)
        u = step.update_rule(u, gradient, adagrad.step, before)
        return self.solver.current_weights(u, step.after._replace(step=adagrad.step)), (u, *adagrad)

    def entry(self, weights: jax.Array, slots: Slots, context: Context) -> tuple[Any, Context]:
        return slots[0], context._replace(step=slots[2])

    def factored(self, penalty: Penalty, former: Penalty, rate: jax.Array) -> tuple[Penalty, jax.Array]:
        """The method divides by its rate, so a step at rate zero, as a warm-up's first is, counts as none."""
        return penalty, (rate > 0).astype(rate.dtype)

    @staticmethod
    def _step_rule(rate: jax.Array, damping: Number) -> AdaGrad:
        # The stand-in for zero cancels at a weight's first gradient, and is large enough to leave half the digits.
        return AdaGrad(jnp.where(rate > 0, rate, jnp.finfo(rate.dtype).eps ** 0.5), damping)


ADAPTERS = {
    "lazy_prox(catch_up='after')": LazyProxAdapter(LazyProx(catch_up="after")),
    "lazy_prox(catch_up='before')": LazyProxAdapter(LazyProx(catch_up="before")),
    "fobos": Adapter(FOBOS()),
    "rda": RDAAdapter(RDA()),
    "ftrl": FTRLAdapter(FTRL()),
}
"""By the names that a state stores as `made_by`."""
