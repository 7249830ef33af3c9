"""What an iteration of SPD minimises, and the stochastic solvers for it: one that needs no tuning, and optax's."""

from collections.abc import Callable
from typing import TYPE_CHECKING, Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from jaxopt_online.core import trees
from jaxopt_online.core.pytree import Params, stored
from jaxopt_online.penalties import Penalty, Zero
from jaxopt_online.problems import DCProblem

if TYPE_CHECKING:  # optax is slow to import, and every `solve` imports this file.
    from optax import GradientTransformation

_DECAY = 0.75
"""The step size falls as the number of reversals to this power."""
_DELAY = 30
"""A step size that comes from a stated smoothness never grows back, so it takes this many reversals to fall."""
_ROUNDINGS = 2
"""A move within this many roundings of the params says nothing about curvature."""


class Subproblem(NamedTuple):
    """`g(x) - ⟨h_gradient, x - centre⟩ + ½‖x - centre‖²` in a diagonal metric; the penalty is left to the prox."""

    problem: DCProblem
    centre: Params
    h_gradient: Params
    metric: Params

    def gradient(self, params: Params, state: Any, key: jax.Array) -> tuple[Params, Any]:
        def complete(of_g: jax.Array, x: jax.Array, centre: jax.Array, h_gradient: jax.Array, metric: jax.Array) -> Any:
            return (of_g - h_gradient + metric * (x - centre)).astype(x.dtype)

        of_g, state = self.problem.g.gradient(params, state, key, *self.problem.args)
        return jax.tree.map(complete, of_g, params, self.centre, self.h_gradient, self.metric), state

    def value(self, params: Params, state: Any, key: jax.Array) -> jax.Array:
        move = trees.minus(params, self.centre)
        slope = jax.tree.map(lambda move, v, metric: metric * move / 2 - v, move, self.h_gradient, self.metric)
        return jnp.asarray(self.problem.g.value(params, state, key, *self.problem.args) + trees.dot(slope, move))


def curvature_of_g(problem: DCProblem, params: Params, state: Any, key: jax.Array) -> jax.Array:
    """Along its gradient, by a secant with the same noise at both ends; or as `g` states it."""
    dtype = trees.dtype(params)
    if problem.g.smoothness is not None:
        return jnp.asarray(problem.g.smoothness, dtype)
    here = problem.g.gradient(params, state, key, *problem.args)[0]
    length = jnp.finfo(dtype).eps ** 0.25 * (1 + trees.norm(params))
    nearby = trees.plus(params, -length / trees.norm(here), here)
    there = problem.g.gradient(nearby, state, key, *problem.args)[0]
    curvature = trees.norm(trees.minus(there, here)) / length
    return jnp.where(jnp.isfinite(curvature), curvature, 0).astype(dtype)


@stored
class KestenState(NamedTuple):
    step_size: jax.Array
    move: Params
    """Of the last iteration."""
    reversals: jax.Array
    """How often an iteration has gone against the one before."""
    streak: jax.Array
    """The iterations since then."""


class KestenSGD:
    """Proximal SGD. Curvature shortens its step at once; noise, which makes iterations reverse, does so slowly.

    That is Kesten's rule. A streak with no reversal that outnumbers all those so far is no noise, and doubles the step.
    """

    def init(self, problem: DCProblem, params: Params) -> KestenState:
        zero = jnp.zeros((), trees.dtype(params))
        step = zero + 1 / (problem.g.smoothness if problem.g.smoothness is not None else 1)
        return KestenState(step, trees.zeros_like(params), zero, zero)

    def begin(self, problem: DCProblem, params: Params, state: KestenState, curvature: jax.Array) -> KestenState:
        return state

    def step(self, sub: Subproblem, params: Params, state: KestenState, g_state: Any, key: jax.Array) -> Any:
        """The next params, state and state of `g`."""
        gradient, next_g_state = sub.gradient(params, g_state, key)
        penalty, step_size = sub.problem.penalty, state.step_size
        if sub.problem.g.smoothness is not None:
            curvature = jnp.stack([leaf.max() for leaf in jax.tree.leaves(sub.metric)]).max()
            step_size = step_size / (1 + step_size * curvature)
        else:
            step_size = _safe_step_size(
                lambda x: sub.gradient(x, g_state, key)[0], penalty, params, gradient, step_size
            )
            state = state._replace(step_size=step_size)
        return _proximal_step(penalty, params, gradient, step_size), state, next_g_state

    def end(self, sub: Subproblem, params: Params, state: KestenState) -> KestenState:
        move = trees.minus(params, sub.centre)
        agreement = trees.dot(move, state.move)
        reversals, streak = state.reversals + (agreement < 0), jnp.where(agreement > 0, state.streak + 1, 0)
        is_searched = sub.problem.g.smoothness is None
        delay = 1 if is_searched else _DELAY
        step = state.step_size * ((state.reversals + delay) / (reversals + delay)) ** _DECAY
        if is_searched:
            step = jnp.where(streak > reversals, doubled(step), step)
        return KestenState(step, move, reversals, streak)


@stored
class OptaxState(NamedTuple):
    optimiser_state: Any
    subgradient: Params
    """Of the penalty, at the params. None if there is no penalty."""
    prox_step: Any


class OptaxSolver(NamedTuple):
    """With a penalty, the optimiser moves a point `z` whose prox is the params, along `gradient + (z - params)/t`.

    This is Robinson's normal map. It is zero just at the minimum, however the optimiser scales it, and the params
    have exact zeros. For SGD at the constant rate `t`, it is proximal SGD.
    """

    optimiser: "GradientTransformation"
    warm_start: bool

    def init(self, problem: DCProblem, params: Params) -> OptaxState:
        if isinstance(problem.penalty, Zero):
            return OptaxState(self.optimiser.init(params), None, None)
        return OptaxState(self.optimiser.init(params), trees.zeros_like(params), jnp.ones((), trees.dtype(params)))

    def begin(self, problem: DCProblem, params: Params, state: OptaxState, curvature: jax.Array) -> OptaxState:
        if not self.warm_start:
            state = state._replace(optimiser_state=self.optimiser.init(params))
        return state if state.prox_step is None else state._replace(prox_step=self._prox_step(params, curvature))

    def step(self, sub: Subproblem, params: Params, state: OptaxState, g_state: Any, key: jax.Array) -> Any:
        import optax

        gradient, next_g_state = sub.gradient(params, g_state, key)
        if state.subgradient is None:
            for_searches = {"value": sub.value(params, g_state, key), "value_fn": lambda x: sub.value(x, g_state, key)}
            update = optax.with_extra_args_support(self.optimiser).update
            updates, optimiser_state = update(gradient, state.optimiser_state, params, grad=gradient, **for_searches)
            moved = optax.apply_updates(params, updates)
        else:
            normal = trees.plus(gradient, 1, state.subgradient)
            updates, optimiser_state = self.optimiser.update(normal, state.optimiser_state, params)
            point = optax.apply_updates(trees.plus(params, state.prox_step, state.subgradient), updates)
            moved = sub.problem.penalty.prox(point, state.prox_step)
            state = state._replace(subgradient=jax.tree.map(lambda z, x: (z - x) / state.prox_step, point, moved))
        # Clipping, or a bound, must not hide a gradient that is not finite.
        return trees.plus(moved, 0, gradient), state._replace(optimiser_state=optimiser_state), next_g_state

    def end(self, sub: Subproblem, params: Params, state: OptaxState) -> OptaxState:
        return state

    def _prox_step(self, params: Params, curvature: jax.Array) -> jax.Array:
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


def doubled(step_size: jax.Array) -> jax.Array:
    """Twice the step size, but far from overflow."""
    return jnp.minimum(2 * step_size, jnp.finfo(step_size.dtype).max ** 0.5)


def _proximal_step(penalty: Penalty, params: Params, gradient: Params, step_size: jax.Array) -> Params:
    """NaN where the gradient is not finite, even if a bound would have stopped the move."""
    return trees.plus(penalty.prox(trees.plus(params, -step_size, gradient), step_size), 0, gradient)


def _safe_step_size(
    gradient_at: Callable[[Params], Params], penalty: Penalty, params: Params, gradient: Params, step_size: jax.Array
) -> jax.Array:
    """Halved until the curvature along the move is at most `1/(2·step_size)`. An estimator may give no values.

    By convexity, the function then lies below the quadratic model that the move minimises.
    """
    limits = jnp.finfo(step_size.dtype)

    def is_too_long(step_size: jax.Array) -> jax.Array:
        trial = _proximal_step(penalty, params, gradient, step_size)
        move = trees.minus(trial, params)
        secant, squared = trees.dot(trees.minus(gradient_at(trial), gradient), move), trees.squared_norm(move)
        is_safe = (2 * step_size * secant <= squared) & jnp.isfinite(squared)
        is_safe |= trees.squared_norm(move) <= (_ROUNDINGS * limits.eps) ** 2 * trees.squared_norm(params)
        return ~is_safe & trees.all_finite(gradient) & (step_size > limits.tiny)

    return lax.while_loop(is_too_long, lambda step_size: step_size / 2, step_size)
