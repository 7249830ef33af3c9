"""The proximal Newton method (Lee, Sun and Saunders 2014; Yuan, Ho and Lin 2012), on working sets."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from jaxopt_online.core import trees
from jaxopt_online.core.batch_solver import rounding
from jaxopt_online.core.numerics import ratio
from jaxopt_online.core.protocol import Assessment, Iterate, Problem
from jaxopt_online.core.pytree import stored
from jaxopt_online.core.random import next_seed, random_words
from jaxopt_online.finite_sum.newton import linear_system, working_set
from jaxopt_online.finite_sum.newton.coordinate_descent import descend
from jaxopt_online.finite_sum.newton.model import ColumnModel, GramModel, LossExpansion, leverages, subsampled
from jaxopt_online.finite_sum.newton.working_set import Columns
from jaxopt_online.finite_sum.solver import FiniteSumSolver, smooth_loss_need
from jaxopt_online.penalties import Coupling, GroupLasso
from jaxopt_online.penalties.norms import sum_over_group
from jaxopt_online.penalties.separable import is_ridge
from jaxopt_online.problems import LinearModel, LinearProblem
from jaxopt_online.problems.duality_gap import DualPoint, assess_linear, balance, dual_point
from jaxopt_online.sparse import SparseRows
from jaxopt_online.sparse.loops import LARGEST_OPERAND

_FIRST_DAMPING = 1e-4
_DAMPING_DECAY = 0.2
_ARMIJO = 0.01
"""The fraction of the predicted decrease that a step must achieve (Armijo's rule)."""
_MIN_STEP_LENGTH = 2.0**-30
_STEP_GROWTH = 1.5
_LEAST_GAIN = 1e-3
"""The fraction of the objective that a longer step must gain. So late steps are full ones, and keep exact zeros."""
_FIRST_SAMPLE = 32
"""Rows for each feature, in the first Hessian of tall data. Far from the optimum, an exact one is no better."""
_SAMPLE_GROWTH = 1.3


@stored
class ProxNewtonState(NamedTuple):
    params: LinearModel
    damping: jax.Array
    """For each row, what the model adds to its curvature. It grows where a step has overshot."""
    sample_size: jax.Array
    """The number of rows from which the next Hessian is formed."""
    seed: jax.Array


@stored
class NewtonInfo(NamedTuple):
    passes: jax.Array
    step_length: jax.Array
    """One for the full Newton step."""
    working_set: jax.Array
    """The number of features, or groups, that could move."""
    screened: jax.Array
    """The number of features that were proved to be zero at the optimum."""


class _Prepared(NamedTuple):
    norms: jax.Array
    """For each feature, a bound on the norm of its column, or of its group's, with the rows weighted."""
    columns: Columns | None
    """For coordinate descent, if the Hessian is not formed."""
    leverages: jax.Array | None
    """If the Hessian is formed from a sample of the rows."""


class _Evaluation(NamedTuple):
    """What the assessment of a state leaves for the step from it."""

    margins: jax.Array
    slopes: jax.Array
    dual_gradient: jax.Array
    assessment: Assessment


class _LineSearch(NamedTuple):
    length: jax.Array
    """The best so far, and the objective there."""
    objective: jax.Array
    next_length: jax.Array


class ProxNewton(FiniteSumSolver[ProxNewtonState]):
    """Minimises a second-order model of the loss plus the penalty, and then searches along the line to that point.

    It has no settings, and the scales of the features hardly matter to it, except within a group. With L1, elastic
    net or group lasso, a step is coordinate descent on a working set, from which gap-safe screening bars features.
    With L2 or no penalty, it is a linear system. Coordinate descent is sequential, so this is a method for CPUs.
    """

    default_max_steps = 200
    patience = 5

    def unmet_need(self, problem: Problem) -> str | None:
        if not isinstance(problem, LinearProblem):
            return "a LinearProblem"
        if problem.penalty.coupling is not Coupling.NONE and not isinstance(problem.penalty, GroupLasso):
            return "a penalty on single weights or on groups"
        return smooth_loss_need(problem)

    def initial_state(self, problem: LinearProblem, params: LinearModel, seed: jax.Array) -> ProxNewtonState:
        sample_size = jnp.asarray(_FIRST_SAMPLE * len(params.weights), problem.X.dtype)
        return ProxNewtonState(params, _FIRST_DAMPING * problem.curvatures(), sample_size, seed)

    def prepare(self, problem: LinearProblem) -> _Prepared:
        if not suits_gram(problem) and not is_ridge(problem.penalty):
            columns = Columns.of(problem)
            return _Prepared(jnp.sqrt(sum_over_group(problem.penalty, columns.squares)), columns, None)
        norms = jnp.sqrt(
            sum_over_group(problem.penalty, problem.X.squared().rmatvec(problem.row_weights(problem.X.dtype)))
        )
        if not suits_gram(problem):
            return _Prepared(norms, None, None)
        is_tall = isinstance(problem.X, SparseRows) and problem.n_rows > 2 * _FIRST_SAMPLE * len(norms)
        return _Prepared(norms, None, leverages(problem, norms) if is_tall else None)

    def evaluate_state(self, problem: LinearProblem, prepared: _Prepared, state: ProxNewtonState) -> Iterate:
        columns, (weights, intercept) = prepared.columns, state.params
        margins = (
            problem.margins(state.params) if columns is None else columns.matrix.rmatvec(weights) + intercept[None]
        )
        slopes = problem.slopes(margins)
        if columns is None:
            dual = dual_point(problem, slopes)
        else:
            balanced = balance(problem, slopes)
            dual = DualPoint(balanced, columns.gradient_or_bound(problem, balanced, weights))
        assessment = assess_linear(problem, state.params.weights, problem.data_term_at(margins), dual)
        return Iterate(state.params, assessment, _Evaluation(margins, slopes, dual.gradient, assessment))

    def step_from(
        self, problem: LinearProblem, prepared: _Prepared, state: ProxNewtonState, evaluation: _Evaluation
    ) -> tuple[ProxNewtonState, NewtonInfo]:
        target, margin_moves, info = _newton_point(problem, prepared, state, evaluation)
        params, length = _line_search(problem, state.params, target, margin_moves, evaluation)
        damping = _next_damping(problem, state.damping, margin_moves, evaluation, length)
        sample_size = jnp.minimum(_SAMPLE_GROWTH * state.sample_size, problem.n_rows)
        return ProxNewtonState(params, damping, sample_size, next_seed(state.seed)), info._replace(step_length=length)


def suits_gram(problem: LinearProblem) -> bool:
    """Whether the Hessian is small enough to form: not much larger than the data."""
    n_features, *classes = problem.weights_shape
    return not classes and n_features <= LARGEST_OPERAND and n_features**2 <= max(problem.X.values.size, 2**14)


def _newton_point(
    problem: LinearProblem, prepared: _Prepared, state: ProxNewtonState, evaluation: _Evaluation
) -> tuple[LinearModel, jax.Array, NewtonInfo]:
    """Near the model's minimum; and how far the margins move on the way there."""
    (weights, intercept), (margins, slopes, dual_gradient, assessment) = state.params, evaluation
    one = jnp.ones_like(assessment.objective)
    info = NewtonInfo(2 * one, one, jnp.int32(len(weights)), jnp.int32(0))
    expansion = LossExpansion.of(problem, margins, slopes, state.damping)

    def gram_model() -> GramModel:
        curvatures = expansion.hessians.diagonal
        if prepared.leverages is not None:
            curvatures = subsampled(curvatures, prepared.leverages, state.sample_size, state.seed)
        gradient = problem.X.rmatvec(expansion.slopes) if problem.fit_intercept else dual_gradient
        return GramModel.of(problem, gradient, curvatures)

    if is_ridge(problem.penalty) and suits_gram(problem):
        target = linear_system.solve_directly(gram_model(), problem.penalty, weights)
    elif is_ridge(problem.penalty):
        target, passes = linear_system.solve_iteratively(problem, expansion, weights)
        info = info._replace(passes=info.passes + passes)
    else:
        model = gram_model() if prepared.columns is None else ColumnModel.of(prepared.columns.matrix, expansion)
        active = working_set.choose(problem, prepared.norms, weights, dual_gradient, assessment)
        one_pass = float(problem.X.values.size + sum(problem.X.shape))
        rng = random_words(state.seed, 0)
        target, residual, passes = descend(model, problem.penalty, weights, active, one_pass, rng)
        screened = active.is_screened.sum(dtype=jnp.int32)
        info = NewtonInfo(info.passes + passes, one, active.size.astype(jnp.int32), screened)
    margin_moves = problem.X.matvec(target - weights) if prepared.columns is None else residual[0]
    intercept_move = expansion.intercept_move(margin_moves)
    return LinearModel(target, intercept + intercept_move), margin_moves + intercept_move[None], info


def _line_search(
    problem: LinearProblem, start: LinearModel, target: LinearModel, margin_moves: jax.Array, evaluation: _Evaluation
) -> tuple[LinearModel, jax.Array]:
    """Backtrack from `target` until the objective falls enough. The step length is zero if it never does.

    Far from the optimum the loss may flatten along the way, so a full step that gains much is lengthened. With many
    features that fits single rows too soon, and costs more steps than it saves.
    """
    before = evaluation.assessment.objective
    predicted = problem.mean(evaluation.slopes * margin_moves).sum()
    predicted += problem.penalty_term(target) - problem.penalty_term(start)
    least_gain = _LEAST_GAIN * abs(before)
    longest = _STEP_GROWTH**2 if suits_gram(problem) and not problem.penalty.constrains else 1

    def at(length: jax.Array) -> LinearModel:
        weights, intercept = trees.towards(target, 1 - length, start)  # Exactly `target` for a full step.
        return LinearModel(problem.penalty.project(weights), intercept)

    def attempt(search: _LineSearch) -> _LineSearch:
        length = search.next_length
        after = problem.data_term_at(evaluation.margins + length * margin_moves) + problem.penalty_term(at(length))
        # The gap goes on closing after the objective's last digit has settled.
        armijo = before + _ARMIJO * length * jnp.minimum(predicted, 0) + rounding(before)
        is_taken = after <= jnp.where(length > 1, search.objective - least_gain, armijo)
        goes_on = (length >= 1) & (_STEP_GROWTH * length <= longest) & (after < before - least_gain)
        taken = _LineSearch(length, after, jnp.where(goes_on, _STEP_GROWTH * length, 0))
        return trees.select(is_taken, taken, search._replace(next_length=jnp.where(length > 1, 0, length / 2)))

    first = _LineSearch(jnp.zeros_like(before), before, jnp.ones_like(before))
    length = lax.while_loop(lambda search: search.next_length >= _MIN_STEP_LENGTH, attempt, first).length
    return trees.select(length > 0, at(length), start), length


def _next_damping(
    problem: LinearProblem, damping: jax.Array, margin_moves: jax.Array, evaluation: _Evaluation, length: jax.Array
) -> jax.Array:
    """After an overshoot, each row gets the mean curvature that the full step would have met.

    That is capped, since an exponential loss may have grown by hundreds of digits on the way.
    """
    bounds = problem.curvatures()

    def raised() -> jax.Array:
        gained = problem.slopes(evaluation.margins + margin_moves) - evaluation.slopes
        along, squared = ((each * margin_moves).reshape(len(bounds), -1).sum(axis=1) for each in (gained, margin_moves))
        return jnp.maximum(damping, jnp.where(jnp.isfinite(along), jnp.minimum(ratio(along, squared), bounds), bounds))

    damping = lax.cond(length >= 1, lambda: _DAMPING_DECAY * damping, raised)
    return jnp.maximum(damping, jnp.finfo(damping.dtype).eps * bounds)
