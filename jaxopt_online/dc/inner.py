"""The stochastic solvers that work on SPD's subproblems: one that needs no tuning, and any of optax's."""

from typing import TYPE_CHECKING, Any, NamedTuple

import jax
import jax.numpy as jnp

from jaxopt_online.core import trees
from jaxopt_online.core.pytree import Params, stored
from jaxopt_online.dc.descent import lengthened, proximal_step, searched_step
from jaxopt_online.dc.subproblem import Subproblem
from jaxopt_online.penalties import Zero
from jaxopt_online.problems import DCProblem

if TYPE_CHECKING:  # optax is slow to import, and every `solve` imports this file.
    from optax import GradientTransformation

_DECAY = 0.75
"""The step size falls as the number of turns to this power."""
_GRACE = 30
"""A step size that comes from a stated smoothness never grows back, so it takes this many turns to begin to fall."""


@stored
class Pace(NamedTuple):
    step: jax.Array
    move: Params
    """Of the last iteration."""
    turns: jax.Array
    """How often an iteration has gone against the one before."""
    streak: jax.Array
    """The iterations since then."""


class SelfTuning:
    """Proximal SGD. Curvature shortens its step at once; noise, which makes iterations turn back, does so slowly.

    That is Kesten's rule. A streak with no turn that outnumbers all turns so far is no noise, and doubles the step.
    """

    def init(self, problem: DCProblem, params: Params) -> Pace:
        zero = jnp.zeros((), trees.dtype(params))
        step = zero + 1 / (problem.g.smoothness if problem.g.smoothness is not None else 1)
        return Pace(step, trees.zeros_like(params), zero, zero)

    def begin(self, problem: DCProblem, params: Params, pace: Pace, curvature: jax.Array) -> Pace:
        return pace

    def step(self, sub: Subproblem, params: Params, pace: Pace, g_state: Any, key: jax.Array) -> tuple[Any, ...]:
        gradient, next_g_state = sub.gradient(params, g_state, key)
        prox = sub.problem.penalty.prox
        if sub.problem.g.smoothness is not None:
            stiffness = jnp.stack([leaf.max() for leaf in jax.tree.leaves(sub.metric)]).max()
            return proximal_step(prox, params, gradient, pace.step / (1 + pace.step * stiffness)), pace, next_g_state
        params, step = searched_step(lambda x: sub.gradient(x, g_state, key)[0], prox, params, gradient, pace.step)
        return params, pace._replace(step=step), next_g_state

    def end(self, sub: Subproblem, params: Params, pace: Pace) -> Pace:
        move = trees.minus(params, sub.centre)
        agreement = trees.dot(move, pace.move)
        turns, streak = pace.turns + (agreement < 0), jnp.where(agreement > 0, pace.streak + 1, 0)
        is_searched = sub.problem.g.smoothness is None
        grace = 1 if is_searched else _GRACE
        step = pace.step * ((pace.turns + grace) / (turns + grace)) ** _DECAY
        if is_searched:
            step = jnp.where(streak > turns, lengthened(step), step)
        return Pace(step, move, turns, streak)


@stored
class Optimising(NamedTuple):
    optimiser: Any
    subgradient: Params
    """Of the penalty, at the params. None if there is no penalty."""
    reach: Any
    """The step of the prox."""


class Optax(NamedTuple):
    """With a penalty, the optimiser moves a point `z` whose prox is the params, along `gradient + (z - params)/t`.

    This is Robinson's normal map. It is zero just at the minimum, however the optimiser scales it, and the params
    have exact zeros. For SGD at the constant rate `t`, it is proximal SGD.
    """

    optimiser: "GradientTransformation"
    warm_start: bool

    def init(self, problem: DCProblem, params: Params) -> Optimising:
        if isinstance(problem.penalty, Zero):
            return Optimising(self.optimiser.init(params), None, None)
        return Optimising(self.optimiser.init(params), trees.zeros_like(params), jnp.ones((), trees.dtype(params)))

    def begin(self, problem: DCProblem, params: Params, state: Optimising, curvature: jax.Array) -> Optimising:
        if not self.warm_start:
            state = state._replace(optimiser=self.optimiser.init(params))
        return state if state.reach is None else state._replace(reach=self._reach(params, curvature))

    def step(self, sub: Subproblem, params: Params, state: Optimising, g_state: Any, key: jax.Array) -> tuple[Any, ...]:
        import optax

        gradient, next_g_state = sub.gradient(params, g_state, key)
        if state.subgradient is None:
            for_searches = {"value": sub.value(params, g_state, key), "value_fn": lambda x: sub.value(x, g_state, key)}
            update = optax.with_extra_args_support(self.optimiser).update
            updates, optimiser = update(gradient, state.optimiser, params, grad=gradient, **for_searches)
            moved = optax.apply_updates(params, updates)
        else:
            normal = trees.plus(gradient, 1, state.subgradient)
            updates, optimiser = self.optimiser.update(normal, state.optimiser, params)
            point = optax.apply_updates(trees.plus(params, state.reach, state.subgradient), updates)
            moved = sub.problem.penalty.prox(point, state.reach)
            state = state._replace(subgradient=jax.tree.map(lambda z, x: (z - x) / state.reach, point, moved))
        # Clipping, or a bound, must not hide a gradient that is not finite.
        return trees.plus(moved, 0, gradient), state._replace(optimiser=optimiser), next_g_state

    def end(self, sub: Subproblem, params: Params, state: Optimising) -> Optimising:
        return state

    def _reach(self, params: Params, curvature: jax.Array) -> jax.Array:
        """The optimiser's first rate, if its moves are in proportion to the gradient; otherwise `1/curvature`."""
        zeros = trees.zeros_like(params)

        def rate(size: float) -> jax.Array:
            gradient = jax.tree.map(lambda leaf: leaf + size, zeros)
            try:
                updates = self.optimiser.update(gradient, self.optimiser.init(zeros), zeros)[0]
            except TypeError as error:
                raise ValueError(f"with a penalty, inner must need nothing but gradients: {error}") from error
            return jnp.stack([abs(leaf).max() for leaf in jax.tree.leaves(updates)]).max() / size

        at_one, at_half = rate(1.0), rate(0.5)
        is_linear = (at_one > 0) & jnp.isclose(at_one, at_half, atol=0)
        return jnp.where(is_linear, at_one, 1 / jnp.where(curvature > 0, curvature, 1)).astype(curvature.dtype)


def is_optimiser(candidate: Any) -> bool:
    import optax

    return isinstance(candidate, optax.GradientTransformation)
