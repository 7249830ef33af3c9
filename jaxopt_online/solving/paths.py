"""Models for a sequence of strengths, each started from the one before."""

import functools
import numbers
from collections.abc import Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxopt_online.core import checks, trees
from jaxopt_online.core.driver import RunInputs, drive
from jaxopt_online.core.protocol import Solver
from jaxopt_online.core.pytree import Number, Params, stored
from jaxopt_online.core.result import Result
from jaxopt_online.dc import DCA
from jaxopt_online.finite_sum import FiniteSumSolver
from jaxopt_online.problems import LinearProblem, PenalisedProblem
from jaxopt_online.solving.presolve import Presolve, presolved
from jaxopt_online.solving.request import PreparedRun, prepare_run

_RATIO = 1e-3
_HALVINGS = 64


@stored
class Path(NamedTuple):
    """Every field has a leading axis, with an entry for each strength. `Result` says what they mean."""

    strengths: jax.Array
    params: Params
    objective: jax.Array
    gap: jax.Array
    certified: jax.Array
    status: jax.Array
    steps: jax.Array
    nonzeros: jax.Array


def path(
    problem: PenalisedProblem,
    strengths: Any = 50,
    solver: Solver[Any] | None = None,
    *,
    ratio: float | None = None,
    params: Params | None = None,
    key: jax.Array | None = None,
    tol: Number | None = None,
    max_steps: int | None = None,
) -> Path:
    """Solve a problem at many strengths of its penalty, compiling once. Works under `jit` and `vmap`.

    A strength takes the place of the penalty's own, or of `l1` in an elastic net. The other arguments are those of
    `solve`; `tol` and `max_steps` hold for each point.

    Args:
        strengths: A sequence, best in falling order. Or, for a linear model, a number of them that fall
            geometrically from the strength that zeroes every weight.
        ratio: The last of that number of strengths over the first. By default 1e-3; and 1e-6 for L2, which zeroes
            nothing, and starts where it outweighs the loss's curvature.

    >>> import numpy as np
    >>> import jaxopt_online as jo
    >>> X = np.random.default_rng(0).normal(size=(200, 4))
    >>> problem = jo.LinearProblem(X, X[:, 0] + 0.2 * X[:, 1], jo.losses.Squared(), jo.penalties.L1(0.0))
    >>> print(jo.path(problem, 3, ratio=0.1).nonzeros)
    [0 1 2]
    """
    strengths, request = _plan(problem, strengths, solver, ratio, params, key, tol, max_steps)
    inputs, state, tol, max_steps, presolve = request
    return _whole_path(inputs, state, tol, max_steps, presolve, strengths)


def points(
    problem: PenalisedProblem, strengths: Any, solver: Solver[Any] | None = None, **options: Any
) -> Iterator[Result]:
    """`path`, a point at a time, for callers who need not hold every model. It runs the compiled code of `solve`."""
    strengths, (inputs, state, tol, max_steps, presolve) = _plan(problem, strengths, solver, **options)
    for strength in np.asarray(strengths).tolist():
        result = _solve_at(strength, inputs, state, tol, max_steps)
        state = result.state
        yield result.replace(params=presolve.widen(result.params), state=None)


def falling_strengths(problem: PenalisedProblem, count: int, ratio: float | None = None) -> jax.Array:
    """`count` strengths, as `path` chooses them."""
    count = checks.count("strengths", count)
    if not isinstance(problem, LinearProblem):
        raise ValueError(f"strengths must be a sequence for a {type(problem).__name__}, not a number of them")
    if ratio is not None and checks.magnitude("ratio", ratio, positive=True, scalar=True) > 1:
        raise ValueError(f"ratio must be at most 1, not {ratio}")
    return _falling_strengths(presolved(problem, None)[0], np.linspace(0, 1, count), ratio)


def _plan(
    problem: PenalisedProblem,
    strengths: Any,
    solver: Solver[Any] | None,
    ratio: float | None = None,
    params: Params | None = None,
    key: jax.Array | None = None,
    tol: Number | None = None,
    max_steps: int | None = None,
) -> tuple[jax.Array, PreparedRun]:
    if not isinstance(problem, PenalisedProblem):
        raise ValueError(f"problem must be a LinearProblem or the like, not {type(problem).__name__}")
    if solver is not None and not isinstance(solver, FiniteSumSolver | DCA):
        raise ValueError(f"solver must be one that reaches the optimum, like ProxNewton() or DASVRDA(), not {solver!r}")
    if isinstance(strengths, numbers.Integral):
        strengths = falling_strengths(problem, int(strengths), ratio)
    elif ratio is not None:
        raise ValueError("ratio goes with a number of strengths, not with a sequence of them")
    elif np.ndim(strengths := checks.magnitude("strengths", strengths)) != 1 or not len(strengths):
        raise ValueError(f"strengths must be a count or a sequence of numbers, but has shape {np.shape(strengths)}")
    at_first = problem.replace(penalty=problem.penalty.with_strength(strengths[0]))
    return strengths, prepare_run(at_first, solver, params, key, tol, max_steps)


def _solve_at(strength: Number, inputs: RunInputs, state: Any, tol: Number, max_steps: int) -> Result:
    problem: Any = inputs.problem
    problem = problem._replace_unchecked(penalty=problem.penalty.with_strength(strength))
    return drive(inputs._replace(problem=problem), state, tol, max_steps)


@functools.partial(jax.jit, static_argnames="max_steps")
def _whole_path(
    inputs: RunInputs, state: Any, tol: Number, max_steps: int, presolve: Presolve, strengths: jax.Array
) -> Path:
    def next_point(state: Any, strength: jax.Array) -> tuple[Any, Path]:
        result = _solve_at(strength, inputs, state, tol, max_steps)
        numbers = (result.objective, result.gap, result.certified, jnp.asarray(result.status), result.steps)
        nonzeros = trees.count_nonzero(inputs.problem.penalised(result.params))  # type: ignore[attr-defined]
        return result.state, Path(strength, presolve.widen(result.params), *numbers, nonzeros)

    return lax.scan(next_point, state, strengths)[1]


@jax.jit
def _falling_strengths(problem: LinearProblem, fractions: jax.Array, ratio: float | None) -> jax.Array:
    baseline = problem.baseline()
    limits = jnp.finfo(baseline.gradient.dtype)

    def is_zeroed(strength: jax.Array) -> jax.Array:
        penalty: Any = problem.penalty.with_strength(strength)
        if problem.has_nonconvex_penalty:  # Its own prox leaps away from a zero that is stationary.
            penalty = penalty.tangent(jnp.zeros_like(baseline.gradient))
        return penalty.prox(-baseline.gradient, 1.0) == 0

    def halve(_: int, ends: tuple[jax.Array, jax.Array]) -> tuple[jax.Array, jax.Array]:
        low, high = ends
        middle = jnp.sqrt(low) * jnp.sqrt(high)
        return trees.select((is_zeroed(middle) | ~can_be_zeroed).all(), (low, middle), (middle, high))

    ends = (jnp.sqrt(jnp.asarray(limits.tiny)), jnp.sqrt(jnp.asarray(limits.max)))
    can_be_zeroed = is_zeroed(ends[1]) & (baseline.gradient != 0)
    # A little above, so that rounding in another order cannot let a weight in.
    zeroing = lax.fori_loop(0, _HALVINGS, halve, ends)[1] * (1 + limits.eps**0.5)
    smoothness = problem.mean(problem.smoothness(baseline.params))
    first = jnp.where(can_be_zeroed.any(), zeroing, jnp.where(smoothness > 0, smoothness, 1))
    last_over_first = jnp.where(can_be_zeroed.any(), _RATIO, _RATIO**2) if ratio is None else ratio
    return (first * last_over_first**fractions).astype(first.dtype)
