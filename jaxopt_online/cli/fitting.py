"""From a matrix to a trained model. This is the only part of the command line that uses JAX."""

import sys
import time
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import jax
import numpy as np
from scipy.sparse import csr_array

import jaxopt_online as jo
from jaxopt_online.catalog import SOLVERS
from jaxopt_online.cli.arguments import LOSSES
from jaxopt_online.cli.run import Run
from jaxopt_online.cli.targets import Targets


@dataclass(frozen=True, kw_only=True)
class Settings:
    """None leaves a choice to the library."""

    l1: float = 0.0
    l2: float = 0.0
    fit_intercept: bool = True
    solver: str | None = None
    step_size: float | str | None = None
    passes: int | None = None
    tol: float | None = None
    seed: int = 0


def fit(take_rows: Callable[[], csr_array], targets: Targets, settings: Settings) -> Run:
    """Trains in the precision of the rows. `take_rows` hands them over, so that they can be freed."""
    start = time.perf_counter()
    X = take_rows()
    with jax.enable_x64(X.dtype == np.float64):
        loss = getattr(jo.losses, LOSSES[targets.loss])()
        penalty = _penalty(settings.l1, settings.l2)
        problem = jo.LinearProblem(X, targets.values, loss, penalty, fit_intercept=settings.fit_intercept)
        del X
        result = jo.solve(
            problem,
            _solver(settings.solver, settings.step_size),
            key=jax.random.key(settings.seed),
            tol=settings.tol,
            max_steps=settings.passes,
            # Any callback brings the loop back to Python after each pass, where Ctrl-C is heard.
            progress=sys.stderr.isatty() or (lambda step, assessment: None),
        )
    status, steps, trace = jo.Status(int(result.status)), int(result.steps), result.trace
    class_name = type(result.solver).__name__
    return Run(
        weights=np.asarray(result.params.weights),
        intercept=np.asarray(result.params.intercept),
        solver=next(name for name in SOLVERS if SOLVERS[name] == class_name),
        status=status.name.lower(),
        advice=status.advice,
        objective=float(result.objective),
        gap=float(result.gap),
        certified=bool(result.certified),
        objectives=np.asarray(trace.objective)[:steps],
        progressive_losses=np.asarray(trace.info.progressive_loss)[:steps],
        nonzero_counts=np.asarray(trace.nonzeros)[:steps],
        seconds=time.perf_counter() - start,
    )


def _penalty(l1: float, l2: float) -> jo.penalties.Penalty:
    """The simplest that will do, since a term that is absent costs nothing."""
    if l1 and l2:
        return jo.penalties.ElasticNet(l1, l2)
    if l1:
        return jo.penalties.L1(l1)
    return jo.penalties.L2(l2) if l2 else jo.penalties.Zero()


def _solver(name: str | None, step_size: float | str | None) -> jo.Solver[Any] | None:
    if name is None and step_size is None:
        return None
    build = getattr(jo, SOLVERS[name or "lazy-prox"])
    return build(step_size=jo.AdaGrad() if step_size == "adagrad" else step_size, shuffle=True)
