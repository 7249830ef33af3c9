"""One run of one solver."""

from typing import Any

import jax
from tqdm import tqdm

from jaxopt_online.core import checks
from jaxopt_online.core.driver import Report, drive
from jaxopt_online.core.protocol import Assessment, Problem, Solver
from jaxopt_online.core.pytree import Number, Params
from jaxopt_online.core.result import Result
from jaxopt_online.solving.request import make_request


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
        solver: By default, the fastest that fits the problem and can prove its answer.
        params: The start.
        key: For solvers that draw random numbers. By default, `jax.random.key(0)`.
        tol: Stop once `Result.gap` is this small; zero runs all `max_steps`. By default 1e-6 in float64, and
            1e-4 in float32; for a linear model, times the loss with no weights if that is below one.
        max_steps: By default the solver's own limit, which is 10 passes for the online solvers.
        state: Go on from this `Result.state`, which holds its own model and random key.
        progress: True for a bar on standard error, or a function that is called after each step with its
            number and its `Assessment`. Ignored under `jit`.
    """
    if not isinstance(progress, bool | None) and not callable(progress):
        raise ValueError(f"progress must be True, False or a function, not {progress!r}")
    task, state, tol, max_steps, narrowing = make_request(problem, solver, params, key, tol, max_steps, state)

    if progress is not True:
        result = drive(task, state, tol, max_steps, progress or None)
    else:
        with tqdm(total=max_steps, unit="step", disable=checks.is_traced((task, state))) as bar:

            def show(step: int, assessment: Assessment) -> None:
                bar.set_postfix(objective=float(assessment.objective), gap=float(assessment.gap), refresh=False)
                bar.update(step - bar.n)

            result = drive(task, state, tol, max_steps, show)
    params, state = narrowing.widen((result.params, result.state))
    return result.replace(params=problem.from_working(params), state=state)
