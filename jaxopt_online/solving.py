"""The public entry: check the request, pick a solver, and run the driver."""

from typing import Any

import jax
import jax.numpy as jnp
from tqdm import tqdm

from jaxopt_online.core import checks, trees
from jaxopt_online.core.driver import Report, Task, drive, prepare
from jaxopt_online.core.protocol import Assessment, Baseline, Problem, Solver, check_is_problem
from jaxopt_online.core.pytree import Number, Params
from jaxopt_online.core.result import Result
from jaxopt_online.online import FOBOS, FTRL, LazyProx
from jaxopt_online.problems import LinearProblem


def solve(
    problem: Problem,
    solver: Solver[Any] | None = None,
    *,
    params: Params | None = None,
    key: jax.Array | None = None,
    tol: Number | None = None,
    max_steps: int | None = None,
    state: Any = None,
    progress: bool | Report | None = False,
) -> Result:
    """Run a solver on a problem. Works under `jit` and `vmap`.

    Args:
        problem: What to minimise.
        solver: By default, one that fits the problem.
        params: The start.
        key: For solvers that draw random numbers. By default, `jax.random.key(0)`.
        tol: Stop once `Result.gap` is this small; zero runs all `max_steps`. By default 1e-6 in float64, and
            1e-4 in float32; for a linear model, times the loss with no weights if that is below one.
        max_steps: By default the solver's own limit, which is 10 passes for the online solvers.
        state: Go on from this `Result.state`, which holds its own model and random key.
        progress: True for a bar on standard error, or a function that is called after each step with its
            number and its `Assessment`. Ignored under `jit`.
    """
    check_is_problem(problem)
    solver = _default_solver(problem) if solver is None else solver
    if not isinstance(solver, Solver):
        raise ValueError(f"solver must be like LazyProx() or FOBOS(0.1), not {solver!r}")
    solver.check(problem)
    max_steps = solver.default_max_steps if max_steps is None else checks.count("max_steps", max_steps, least=0)
    tol = None if tol is None else checks.magnitude("tol", tol, scalar=True)

    if not isinstance(progress, bool | None) and not callable(progress):
        raise ValueError(f"progress must be True, False or a function, not {progress!r}")
    if state is not None and params is not None:
        raise ValueError("state already holds the model: pass params or state, not both")

    may_stop = tol is None or checks.is_traced(tol) or tol > 0
    baseline = problem.baseline() if may_stop and (state is None or tol is None) else None
    if state is None:
        problem.check_complete()
        state = solver.init(problem, key, params if baseline is None else _start(problem, params, baseline, tol))
    else:
        solver.check_state(problem, state)
    task = Task(problem, solver, prepare(problem, solver))
    if tol is None:
        tol = _default_tol(jax.eval_shape(solver.params, problem, state), baseline)

    if progress is not True:
        return drive(task, state, tol, max_steps, progress or None)
    with tqdm(total=max_steps, unit="step", disable=checks.is_traced((problem, solver, state))) as bar:

        def show(step: int, assessment: Assessment) -> None:
            bar.set_postfix(objective=float(assessment.objective), gap=float(assessment.gap), refresh=False)
            bar.update(step - bar.n)

        return drive(task, state, tol, max_steps, show)


def _start(problem: Problem, params: Params | None, baseline: Baseline, tol: Number | None) -> Params:
    """If the baseline is optimal, a stochastic method would only hover near it, where the user is owed exact zeros."""
    start = problem.initial_params(params)
    if jax.tree.map(jnp.shape, start) != jax.tree.map(jnp.shape, baseline.params):
        return start
    return jax.jit(trees.select)(
        baseline.is_optimal if tol is None else baseline.is_optimal & (tol > 0), baseline.params, start
    )


def _default_tol(model: Params, baseline: Baseline | None) -> Number:
    """Smaller where the whole loss is small, so that it cannot pass for solved before any step."""
    tol = 1e-6 if jnp.result_type(*jax.tree.leaves(model)) == jnp.float64 else 1e-4
    if baseline is None:
        return tol
    return checks.magnitude("tol", _scaled(tol, baseline.loss))


@jax.jit
def _scaled(tol: Number, loss: jax.Array) -> jax.Array:
    return tol * jnp.where((loss > 0) & (loss < 1), loss, 1)


def _default_solver(problem: Problem) -> Solver[Any]:
    """On a linear model FTRL is the sparsest and needs the least luck with scale. FOBOS takes any penalty."""
    preferred = (FTRL(shuffle=True), LazyProx(shuffle=True)) if isinstance(problem, LinearProblem) else ()
    return next((solver for solver in preferred if solver.unmet_need(problem) is None), FOBOS(shuffle=True))
