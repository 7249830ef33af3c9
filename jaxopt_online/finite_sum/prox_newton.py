"""The proximal Newton method (Lee, Sun and Saunders 2014; Yuan, Ho and Lin 2012), on working sets."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from jaxopt_online.core import trees
from jaxopt_online.core.platforms import is_on_accelerator
from jaxopt_online.core.protocol import Assessment, Iterate, Problem
from jaxopt_online.core.pytree import stored
from jaxopt_online.core.random import next_seed, random_words
from jaxopt_online.finite_sum.newton import augmented_lagrangian, by_products, linear_system, working_set
from jaxopt_online.finite_sum.newton.by_products import Expanded, ProductLayout
from jaxopt_online.finite_sum.newton.coordinate_descent import descend
from jaxopt_online.finite_sum.newton.gram import GramModel
from jaxopt_online.finite_sum.newton.iterations import Iterations, iterate
from jaxopt_online.finite_sum.newton.line_search import FIRST_DAMPING, Point, line_search, majorised, next_damping
from jaxopt_online.finite_sum.newton.model import (
    ColumnModel,
    Curvature,
    LossExpansion,
    leverages,
    subsampled,
    suits_gram,
)
from jaxopt_online.finite_sum.newton.restriction import (
    FEW_COLUMNS,
    Outlook,
    Restriction,
    column_norms,
    entry_capacity,
    space_for_copy,
)
from jaxopt_online.finite_sum.newton.subproblem import blank_gram
from jaxopt_online.finite_sum.newton.working_set import Columns
from jaxopt_online.finite_sum.solver import FiniteSumSolver
from jaxopt_online.losses import Squared
from jaxopt_online.penalties import Coupling, Penalty
from jaxopt_online.penalties.nonconvex import convex_at
from jaxopt_online.penalties.norms import has_feature_groups
from jaxopt_online.penalties.separable import is_ridge
from jaxopt_online.problems import LinearModel, LinearProblem
from jaxopt_online.problems.dual_point import DualPoint, balance, dual_point
from jaxopt_online.problems.duality_gap import Products, assess_linear
from jaxopt_online.sparse import DenseRows
from jaxopt_online.sparse.tiles import AllColumns, Moments

_FIRST_SAMPLE = 32
"""Rows for each feature, in the first Hessian of tall data. Far from the optimum, an exact one is no better."""
_SAMPLE_GROWTH = 1.3
_DENSE_SAMPLE = 8
"""A dense Hessian takes this many times the rows, since it is that much cheaper against a pass."""
_LEAST_SAMPLED_WIDTH = 48
"""With fewer dense features, the whole Hessian costs less than the iteration that a sample may add."""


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
    """The number of features, groups or single weights that could move."""
    screened: jax.Array
    """The number of features that were proved to be zero at the optimum. Only sparse data is screened."""


class _Prepared(NamedTuple):
    columns: Columns | Moments | None
    """For coordinate descent on sparse columns, or for tiles of dense ones."""
    norms: jax.Array
    """For each column, its root mean square, with the rows weighted."""
    leverages: jax.Array | None
    """If the Hessian is formed from a sample of the rows."""


class _Evaluation(NamedTuple):
    """What the assessment of a state leaves for the step from it."""

    point: Point
    dual: DualPoint
    assessment: Assessment


class ProxNewton(FiniteSumSolver[Any]):
    r"""Minimises a second-order model of the loss plus the penalty, and then searches along the line to that point.

    It has no settings, and the scales of the features hardly matter to it. On one CPU it moves a working set of
    features, by coordinate descent where that is fastest. On an accelerator and on shards it takes only matrix
    products. A loss with kinks, such as the hinge, goes through an augmented Lagrangian. A non-convex penalty is
    replaced by its tangents, as in `DCA`, and the result is then a stationary point.

    It is the usual default for a linear model. For the mean loss `F` with the Hessian `H`,

    .. math::
        d &\approx \arg\min_d \; \langle\nabla F(w), d\rangle + \frac{1}{2}\,d^\top H d + R(w + d) \\
        w &\leftarrow w + \tau d

    References:
        Lee, Sun and Saunders, "Proximal Newton-type methods for minimizing composite functions", 2014.
        https://arxiv.org/abs/1206.1623

    >>> X = np.random.default_rng(0).normal(size=(200, 4))
    >>> problem = jo.LinearProblem(X, np.sign(X[:, 0]), jo.losses.Logistic(), jo.penalties.L1(0.1))
    >>> result = jo.solve(problem, jo.ProxNewton())
    >>> print(result.status, np.flatnonzero(result.params.weights))
    CONVERGED [0]
    """

    default_max_steps = 200
    patience = 5
    takes_dense_shards = True
    takes_nonconvex_penalty = True

    def unmet_need(self, problem: Problem) -> str | None:
        if not isinstance(working := problem.working_form(), LinearProblem):
            return "a LinearProblem"
        if working.has_nonconvex_penalty and not working.loss.is_smooth:
            return "a smooth loss, or a convex penalty"
        return None if working.loss.is_smooth or not working.loss.couples_margins else "a smooth loss, or one margin"

    def initial_state(self, problem: LinearProblem, params: LinearModel, seed: jax.Array) -> Any:
        if not problem.loss.is_smooth:
            return augmented_lagrangian.AugmentedLagrangianState.at(problem, params)
        sample_size = jnp.asarray(_FIRST_SAMPLE * len(params.weights), problem.X.dtype)
        return ProxNewtonState(params, FIRST_DAMPING * problem.curvatures(), sample_size, seed)

    def prepare(self, problem: LinearProblem) -> _Prepared | ProductLayout:
        if goes_by_products(problem):
            return ProductLayout.of(problem)
        X, row_weights = problem.X, problem.row_weights(problem.X.dtype)
        if _goes_by_tiles(problem):
            moments = Moments.of(X, row_weights, is_centred=problem.fit_intercept)
            prepared = _Prepared(moments, column_norms(moments), None)
            if not _samples_dense_rows(problem):
                return prepared
            return prepared._replace(leverages=AllColumns.of(X, moments, row_weights, X.dtype).squared_norms() + 1)
        if not suits_gram(problem) and not is_ridge(problem.penalty):
            columns = Columns.of(problem)
            return _Prepared(columns, column_norms(columns), None)
        norms = jnp.sqrt(X.column_squares(row_weights))
        is_tall = suits_gram(problem) and problem.n_rows > 2 * _FIRST_SAMPLE * len(norms)
        return _Prepared(None, norms, leverages(problem, norms) if is_tall else None)

    def evaluate_state(self, problem: LinearProblem, prepared: Any, state: Any) -> Iterate:
        if not problem.loss.is_smooth:
            margins = prepared.on(problem).margins(state.params)
            return Iterate(state.params, augmented_lagrangian.assess(problem, prepared, state, margins), margins)
        weights, intercept = state.params
        problem, columns = (prepared.on(problem), None) if goes_by_products(problem) else (problem, prepared.columns)
        if not isinstance(columns, Columns):
            point = Point.at(problem, state.params, problem.margins(state.params))
            dual = dual_point(problem, point.slopes)
        else:
            point = Point.at(problem, state.params, columns.matrix.rmatvec(weights) + intercept[None])
            balanced = balance(problem, point.slopes)
            dual = DualPoint(balanced, columns.gradient_or_bound(problem, balanced, weights))
        products = Products(weights, point.margins, prepared.norms)
        assessment = assess_linear(problem, weights, point.data_term, dual, products)
        return Iterate(state.params, assessment, _Evaluation(point, dual, assessment))

    def step_from(self, problem: LinearProblem, prepared: Any, state: Any, evaluation: Any) -> tuple[Any, NewtonInfo]:
        if goes_by_products(problem):
            if problem.has_nonconvex_penalty:
                problem = problem._replace_unchecked(penalty=convex_at(problem.penalty, state.params.weights))
            return _step_by_products(problem, prepared, state, evaluation)
        # On sparse columns, a convex step with one margin gains nothing by iterating: its certificate costs no more.
        columns = columns_to_restrict(problem, prepared)
        gains_by_iterating = problem.loss.margin_shape or problem.has_nonconvex_penalty
        if isinstance(columns, Moments) or (columns is not None and gains_by_iterating):
            params, damping, info = _step_on_a_restriction(problem, columns, prepared.leverages, state, evaluation)
        else:
            params, damping, info = _step_on_the_matrix(problem, prepared, state, evaluation)
        sample_size = jnp.minimum(_SAMPLE_GROWTH * state.sample_size, problem.n_rows)
        return ProxNewtonState(params, damping, sample_size, next_seed(state.seed)), info


def goes_by_products(problem: LinearProblem) -> bool:
    """Otherwise it has working sets, whose loops are for one CPU and for a smooth loss."""
    is_on_one_cpu = problem.mesh is None and not is_on_accelerator()
    return not (is_on_one_cpu and problem.loss.is_smooth and is_by_blocks(problem.penalty))


def is_by_blocks(penalty: Penalty) -> bool:
    """Whether it acts on single weights or on groups, so that each can have a step size of its own."""
    return penalty.coupling is Coupling.NONE or has_feature_groups(penalty)


def columns_to_restrict(problem: LinearProblem, prepared: Any) -> Moments | Columns | None:
    """What `Restriction` needs of what `ProxNewton` has prepared; None if the problem has no such working sets."""
    columns = prepared.columns if isinstance(prepared, _Prepared) else None
    return None if isinstance(columns, Columns) and not entry_capacity(problem) else columns


def _goes_by_tiles(problem: LinearProblem) -> bool:
    """Dense data does, unless its step is conjugate gradients on all the columns."""
    return isinstance(problem.X, DenseRows) and (suits_gram(problem) or not is_ridge(problem.penalty))


def _samples_dense_rows(problem: LinearProblem) -> bool:
    """Not for least squares, which an exact Hessian solves at once."""
    is_tall = problem.n_rows > 2 * _DENSE_SAMPLE * _FIRST_SAMPLE * problem.X.shape[1]
    is_in_place = is_ridge(problem.penalty) or problem.X.shape[1] <= FEW_COLUMNS
    is_worthwhile = problem.X.shape[1] >= _LEAST_SAMPLED_WIDTH
    return is_tall and is_in_place and is_worthwhile and suits_gram(problem) and not isinstance(problem.loss, Squared)


def _step_by_products(
    problem: LinearProblem, layout: ProductLayout, state: Any, evaluation: Any
) -> tuple[Any, NewtonInfo]:
    if problem.loss.is_smooth:
        last = by_products.iterate(problem, layout, Expanded.at(problem, layout, evaluation.point, state.damping))
        state = state._replace(params=last.point.params, damping=last.damping)
    else:
        state, last = augmented_lagrangian.step(problem, layout, state, evaluation)
    return problem.place(state), NewtonInfo(1 + last.passes, last.length, jnp.int32(problem.X.shape[1]), jnp.int32(0))


def _step_on_a_restriction(
    problem: LinearProblem,
    prepared: Moments | Columns,
    leverages: jax.Array | None,
    state: ProxNewtonState,
    evaluation: _Evaluation,
) -> tuple[LinearModel, jax.Array, NewtonInfo]:
    (point, dual, _), weights, space = evaluation, state.params.weights, space_for_copy(problem)
    part = Restriction.of(problem, prepared, dual, [Outlook(problem.penalty, weights, dual.gradient)], space)
    if leverages is not None:
        part = part._replace(sample=(leverages, _DENSE_SAMPLE * state.sample_size))
    point = point._replace(params=part.narrow(state.params))
    run = Iterations.start(point, state.damping, blank_gram(problem, space))
    run, X = iterate(part, run, state.seed, may_lengthen=suits_gram(problem)), part.problem.X
    if isinstance(prepared, Moments):
        size = trees.count_nonzero(X.moments.norms)
        fraction = size / jnp.maximum(trees.count_nonzero(prepared.norms), 1)
    else:
        size, fraction = X.size.astype(jnp.int32), X.nonzeros() / (problem.X.values.size * X.n_margins)
    params = trees.select(run.first_length > 0, part.widen(run.point.params, weights), state.params)
    return params, run.damping, NewtonInfo(2 + run.passes * fraction, run.first_length, size, jnp.int32(0))


def _step_on_the_matrix(
    problem: LinearProblem, prepared: _Prepared, state: ProxNewtonState, evaluation: _Evaluation
) -> tuple[LinearModel, jax.Array, NewtonInfo]:
    problem = majorised(problem, state.params.weights, state.seed[1] % 2 == 0)  # The seed counts the steps.
    target, moves, info = _newton_point(problem, prepared, state, evaluation)
    point, length = line_search(problem, evaluation.point, target, moves, may_lengthen=suits_gram(problem))
    damping = next_damping(problem, evaluation.point, state.damping, moves, length)
    return point.params, damping, info._replace(step_length=length)


def _newton_point(
    problem: LinearProblem, prepared: _Prepared, state: ProxNewtonState, evaluation: _Evaluation
) -> tuple[LinearModel, jax.Array, NewtonInfo]:
    """Near the model's minimum; and how far the margins move on the way there."""
    ((weights, intercept), margins, slopes, _), (_, dual_gradient), assessment = evaluation
    one = jnp.ones_like(assessment.objective)
    info = NewtonInfo(2 * one, one, jnp.int32(len(weights)), jnp.int32(0))
    expansion = LossExpansion.of(problem, margins, slopes, state.damping)

    one_pass, rng = float(problem.X.values.size + sum(problem.X.shape)), random_words(state.seed, 0)
    if suits_gram(problem):
        curvatures = expansion.hessians.diagonal
        if prepared.leverages is not None:
            curvatures = subsampled(curvatures, prepared.leverages, state.sample_size, state.seed)
        gradient = problem.X.rmatvec(expansion.slopes) if problem.fit_intercept else dual_gradient
        gram = GramModel.of_sparse(problem, gradient, curvatures)
        target, passes = gram.minimum(problem.penalty, weights, one_pass, rng)
        info = info._replace(passes=info.passes + passes)
    elif not isinstance(prepared.columns, Columns):
        curvature, gradient = Curvature.of(problem, expansion), problem.X.rmatvec(expansion.slopes)
        target, products = linear_system.solve_iteratively(curvature, gradient, problem.penalty, weights)
        info = info._replace(passes=info.passes + 1 + products)
    else:
        model = ColumnModel.of(prepared.columns.matrix, expansion)
        active, is_screened = working_set.choose(problem, prepared.norms, weights, dual_gradient, assessment)
        target, residual, passes = descend(model, problem.penalty, weights, active, one_pass, rng)
        info = NewtonInfo(info.passes + passes, one, active.size.astype(jnp.int32), is_screened.sum(dtype=jnp.int32))
    margin_moves = problem.X.matvec(target - weights) if prepared.columns is None else residual[0]
    intercept_move = expansion.intercept_move(margin_moves)
    return LinearModel(target, intercept + intercept_move), margin_moves + intercept_move[None], info
