"""How far a Newton step goes, and the damping that an overshoot leaves for the next."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from jaxopt_online.core import trees
from jaxopt_online.core.batch_solver import rounding
from jaxopt_online.core.numerics import ratio
from jaxopt_online.penalties.nonconvex import NonConvex
from jaxopt_online.problems import LinearModel, LinearProblem

FIRST_DAMPING = 1e-4
"""Of a row's curvature, over its bound."""
_DAMPING_DECAY = 0.2
_ARMIJO = 0.01
"""The fraction of the predicted decrease that a step must achieve (Armijo's rule)."""
_MIN_STEP_LENGTH = 2.0**-30
_STEP_GROWTH = 1.5
_LEAST_GAIN = 1e-3
"""The fraction of the objective that a longer step must gain. So late steps are full ones, and keep exact zeros."""


class Point(NamedTuple):
    """A model, and what it makes of the rows."""

    params: LinearModel
    margins: jax.Array
    slopes: jax.Array
    data_term: jax.Array

    @classmethod
    def at(cls, problem: LinearProblem, params: LinearModel, margins: jax.Array) -> "Point":
        return cls(params, margins, problem.slopes(margins), problem.data_term_at(margins))

    def objective(self, problem: LinearProblem) -> jax.Array:
        return self.data_term + problem.penalty.value(self.params.weights)


def majorised(problem: LinearProblem, weights: jax.Array, condition: jax.Array) -> LinearProblem:
    """If so, with a non-convex penalty replaced by its tangent at `weights`, as in DCA.

    The search is then sure to find a descent. Otherwise coordinate descent takes a new tangent at every visit, which
    gains far more; but the way to its result may lead uphill. So the two must take turns.
    """
    if not isinstance(problem.penalty, NonConvex):
        return problem
    return problem._replace_unchecked(penalty=problem.penalty.straightened(weights, condition))


class _Search(NamedTuple):
    length: jax.Array
    """The best so far, and the terms there."""
    data_term: jax.Array
    objective: jax.Array
    next_length: jax.Array


def line_search(
    problem: LinearProblem, start: Point, target: LinearModel, margin_moves: jax.Array, *, may_lengthen: bool
) -> tuple[Point, jax.Array]:
    """Backtrack from `target` until the objective falls enough. The step length is zero if it never does.

    Far from the optimum the loss may flatten along the way, so a full step that gains much may be lengthened. With many
    features that fits single rows too soon, and costs more steps than it saves.
    """
    before = start.objective(problem)
    predicted = problem.mean(start.slopes * margin_moves).sum()
    predicted += problem.penalty.value(target.weights) - problem.penalty.value(start.params.weights)
    least_gain = _LEAST_GAIN * abs(before)
    longest = _STEP_GROWTH**2 if may_lengthen and not problem.penalty.constrains else 1

    def at(length: jax.Array) -> LinearModel:
        # Measured from the start, since a short step towards a wild target would otherwise keep none of its digits.
        weights, intercept = trees.select(length == 1, target, trees.towards(start.params, length, target))
        return LinearModel(problem.penalty.project(weights), intercept)

    def attempt(search: _Search) -> _Search:
        length = search.next_length
        data_term = problem.data_term_at(start.margins + length * margin_moves)
        after = data_term + problem.penalty.value(at(length).weights)
        # The gap goes on closing after the objective's last digit stands still.
        armijo = before + _ARMIJO * length * jnp.minimum(predicted, 0) + rounding(before)
        is_taken = after <= jnp.where(length > 1, search.objective - least_gain, armijo)
        goes_on = (length >= 1) & (_STEP_GROWTH * length <= longest) & (after < before - least_gain)
        taken = _Search(length, data_term, after, jnp.where(goes_on, _STEP_GROWTH * length, 0))
        return trees.select(is_taken, taken, search._replace(next_length=jnp.where(length > 1, 0, length / 2)))

    first = _Search(jnp.zeros_like(before), start.data_term, before, jnp.ones_like(before))
    length, data_term, _, _ = lax.while_loop(lambda search: search.next_length >= _MIN_STEP_LENGTH, attempt, first)
    params, margins = trees.select(length > 0, (at(length), start.margins + length * margin_moves), start[:2])
    return Point(params, margins, problem.slopes(margins), data_term), length


def next_damping(
    problem: LinearProblem, start: Point, damping: jax.Array, margin_moves: jax.Array, length: jax.Array
) -> jax.Array:
    """After an overshoot, each row gets the mean curvature that the full step would have met.

    That is capped, since an exponential loss may have grown by hundreds of digits on the way.
    """
    bounds = problem.curvatures()

    def raised() -> jax.Array:
        gained = problem.slopes(start.margins + margin_moves) - start.slopes
        along, squared = ((each * margin_moves).reshape(len(bounds), -1).sum(axis=1) for each in (gained, margin_moves))
        return jnp.maximum(damping, jnp.where(jnp.isfinite(along), jnp.minimum(ratio(along, squared), bounds), bounds))

    damping = lax.cond(length >= 1, lambda: _DAMPING_DECAY * damping, raised)
    return jnp.maximum(damping, jnp.finfo(damping.dtype).eps * bounds)
