"""Newton iterations on a working set, which touch the data only through products.

An iteration is `X.T @ slopes`, a subproblem, and `X @ move` for the line search.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from jaxopt_online.core.batch_solver import rounding
from jaxopt_online.core.numerics import ratio
from jaxopt_online.core.random import random_words
from jaxopt_online.finite_sum.newton.line_search import Point, line_search, majorised, next_damping
from jaxopt_online.finite_sum.newton.model import LossExpansion
from jaxopt_online.finite_sum.newton.restriction import Restriction
from jaxopt_online.finite_sum.newton.subproblem import (
    ITERATION_PASSES,
    Found,
    Gram,
    Memory,
    Subproblem,
    aged,
    expired,
    gram_passes,
    minimise,
    needs_new,
)
from jaxopt_online.penalties.nonconvex import convex_at
from jaxopt_online.problems import LinearModel, LinearProblem
from jaxopt_online.problems.penalised import stationarity
from jaxopt_online.sparse.loops import when

_STEP_PASSES = 20
"""Over the working set, for its copy and for the certificate, which each step of the solver pays."""
_STEP_TOL = 1e-3
"""With no tolerance to meet, the iterations stop once the gap has fallen by this factor."""
_MOST_ITERATIONS = 12


class Iterations(NamedTuple):
    point: Point
    damping: jax.Array
    gram: Memory
    n_taken: jax.Array
    first_length: jax.Array
    passes: jax.Array
    is_solved: jax.Array

    @classmethod
    def start(cls, point: Point, damping: jax.Array, gram: Memory) -> "Iterations":
        zero = jnp.zeros_like(point.data_term)
        return cls(point, damping, gram, jnp.int32(0), zero, zero, jnp.asarray(False))


class _Search(NamedTuple):
    run: Iterations
    goal: jax.Array
    gap: jax.Array
    """Before the last iteration, like the next."""
    objective: jax.Array
    goes_on: jax.Array


def iterate(
    part: Restriction,
    run: Iterations,
    seed: jax.Array,
    *,
    tol: Any = None,
    least: Any = 1,
    most_passes: Any = jnp.inf,
    may_lengthen: bool = False,
) -> Iterations:
    """At `least` so many iterations, and on until the estimated gap is within `tol` or `most_passes` are spent.

    With no `tol` they make one step of the solver, which ends when they have cost more than another step would, or when
    they need a new Hessian.
    """
    problem, last_pass = part.problem, run.passes + most_passes

    def attempt(search: _Search) -> _Search:
        run = search.run
        expansion = LossExpansion.of(problem, run.point.margins, run.point.slopes, run.damping)
        gram, is_first = aged(run.gram, expansion), run.n_taken == 0
        if tol is None and isinstance(gram, Gram):  # A step that ends here has no use for the gradient.
            may_go_on = is_first | ~needs_new(problem, gram)
            gradient = when(
                may_go_on, lambda _, slopes: part.gradient_of(slopes), run.point.params.weights, expansion.slopes
            )
        else:
            may_go_on, gradient = jnp.asarray(True), part.gradient_of(expansion.slopes)
        gap, objective = gap_estimate(problem, run.point, gradient, expansion), run.point.objective(problem)
        goal = jnp.where(is_first & (tol is None), _STEP_TOL * gap, search.goal)
        run = run._replace(gram=gram, is_solved=(gap <= goal) & (run.n_taken >= least))
        is_gaining = is_first | (objective < search.objective - rounding(objective)) | (gap < search.gap / 2)
        goes_on = may_go_on & ~run.is_solved & is_gaining & (run.n_taken < _MOST_ITERATIONS)
        goes_on &= is_first | (run.passes < last_pass)

        def advance(run: Iterations, expansion: LossExpansion, gradient: jax.Array) -> Iterations:
            reduction = jnp.minimum(ratio(goal, gap), 1) ** 2 / 4  # A gap may go as the root of what is left to gain.
            own = part._replace(problem=majorised(problem, run.point.params.weights, run.n_taken == 0))
            subproblem = Subproblem(own, expansion, gradient, seed + random_words(seed, run.n_taken), reduction)
            return _iteration(subproblem, run, may_lengthen=may_lengthen)

        run = when(goes_on, advance, run, expansion, gradient)
        if tol is None:
            goes_on &= run.passes < 2 * (_STEP_PASSES + gram_passes(problem, run.gram))
        return _Search(run, goal, gap, objective, goes_on)

    goal = jnp.asarray(0 if tol is None else tol, run.passes.dtype)
    start = _Search(run._replace(n_taken=jnp.int32(0)), goal, goal, goal, jnp.asarray(True))
    return lax.while_loop(lambda search: search.goes_on, attempt, start).run


def _iteration(subproblem: Subproblem, run: Iterations, *, may_lengthen: bool) -> Iterations:
    part, expansion, (weights, intercept) = subproblem.part, subproblem.expansion, run.point.params
    problem = part.problem
    target, gram, passes = minimise(subproblem, Found(weights, run.gram, run.passes + ITERATION_PASSES))
    target = part.kept_outside(target, weights)

    moves = problem.X.matvec(target - weights)
    intercept_move = expansion.intercept_move(moves)
    model, moves = LinearModel(target, intercept + intercept_move), moves + intercept_move[None]
    point, length = line_search(problem, run.point, model, moves, may_lengthen=may_lengthen)
    gram = expired(gram, length < 1)
    damping = next_damping(problem, run.point, run.damping, moves, length)
    first_length = jnp.where(run.n_taken == 0, length, run.first_length)
    return Iterations(point, damping, gram, run.n_taken + 1, first_length, passes, run.is_solved)


def gap_estimate(problem: LinearProblem, point: Point, gradient: jax.Array, expansion: LossExpansion) -> jax.Array:
    """What `assess_linear` would find, if the loss were a quadratic. That spares its conjugate at every row."""
    weights = point.params.weights
    penalty = convex_at(problem.penalty, weights)
    of_intercept = abs(jnp.sum(problem.mean(point.slopes) * expansion.first_intercept_move))
    measure = stationarity(penalty, weights, gradient) + jnp.sqrt(of_intercept)
    if problem.has_nonconvex_penalty or (dual := penalty.dual(-gradient)) is None:
        return measure
    gap = (1 - dual.scale) ** 2 * abs(point.data_term) + dual.scale * jnp.sum(gradient * weights) + of_intercept
    return jnp.where(dual.exists, gap + penalty.value(weights) + dual.conjugate, measure)
