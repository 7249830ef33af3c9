"""Fits a task by one library, ours or a peer, in a process of its own, and times it there.

Its argument is the folder of a saved `Task`. Each line of input names a contestant and a tolerance, in JSON. The models
go to `models.npy`, and the answer is a line with the seconds by the wall clock and by the processor's. A peer is given
the data in the layout that it likes best, before its clock starts.
"""

import ctypes
import json
import os
import sys
import time
import warnings
from collections.abc import Callable
from functools import cache, partial
from pathlib import Path
from typing import Any

import numpy as np
from scipy.sparse import csr_matrix, issparse

from bench.tasks import Task

OURS = "ours"
_LEADING_STRENGTHS = 5
"""adelie and glmnet need a short path to reach one strength."""

Models = Callable[[], np.ndarray]
"""Brings the answer to the form that `Task.objectives` takes, once the clock has stopped."""


def ours(task: Task) -> Callable[[float], Models]:
    import jax

    import jaxopt_online as jo

    jax.config.update("jax_enable_x64", True)
    loss, first = getattr(jo.losses, task.loss.capitalize())(), task.strengths[0]
    labels = np.arange(task.X.shape[1]) // task.group_size
    build = {"l1": jo.penalties.L1, "l2": jo.penalties.L2, "groups": partial(jo.penalties.GroupLasso, groups=labels)}

    def fit(tol: float) -> Models:
        problem = jo.LinearProblem(task.X, task.y, loss, build[task.penalty](first))
        found = jo.path(problem, task.strengths, tol=tol) if len(task.strengths) > 1 else jo.solve(problem, tol=tol)
        return partial(_stacked, task, *jax.block_until_ready(found.params))

    return fit


def adelie(task: Task) -> Callable[[float], Models]:
    import adelie as ad

    X, starts = _by_columns(task.X), np.arange(0, task.X.shape[1], task.group_size)
    strengths = _with_leading_path(task)

    def fit(tol: float) -> Models:
        glm = ad.glm.gaussian(task.y) if task.loss == "squared" else ad.glm.binomial((task.y + 1) / 2)
        options = {"tol": tol, "early_exit": False, "progress_bar": False, "n_threads": len(os.sched_getaffinity(0))}
        options |= {} if task.loss == "squared" else {"irls_tol": tol}
        matrix = ad.matrix.sparse(X) if issparse(X) else X
        state = ad.grpnet(matrix, glm, groups=starts, penalty=np.ones(len(starts)), lmda_path=strengths, **options)
        return lambda: _stacked(task, state.betas.toarray(), state.intercepts)

    return fit


def glmnet(task: Task) -> Callable[[float], Models]:
    from glmnet import ElasticNet, LogitNet

    X, strengths = _by_columns(task.X), _with_leading_path(task)
    build = ElasticNet if task.loss == "squared" else LogitNet

    def fit(tol: float) -> Models:
        model = build(lambda_path=strengths, standardize=False, n_splits=0, tol=tol, max_iter=10**7).fit(X, task.y)
        return lambda: _stacked(task, model.coef_path_.T, model.intercept_path_.T)

    return fit


def lasso_path(task: Task) -> Callable[[float], Models]:
    from sklearn.linear_model import lasso_path

    X = _by_columns(task.X)

    def fit(tol: float) -> Models:
        means, centre = X.mean(axis=0), task.y.mean()
        weights = lasso_path(X - means, task.y - centre, alphas=task.strengths, tol=tol, copy_X=False)[1].T
        return partial(_stacked, task, weights, centre - weights @ means)

    return fit


def scikit_learn(solver: str, task: Task) -> Callable[[float], Models]:
    from sklearn.linear_model import LogisticRegression

    X = _by_columns(task.X) if solver == "newton-cd" else task.X
    strength = {"alpha": task.strengths[0] * len(task.y), "l1_ratio": float(task.penalty == "l1")}

    def fit(tol: float) -> Models:
        model = LogisticRegression(solver=solver, tol=tol, max_iter=10_000, random_state=0, **strength).fit(X, task.y)
        return partial(_stacked, task, model.coef_.T, model.intercept_)

    return fit


def liblinear(task: Task) -> Callable[[float], Models]:
    from liblinear import liblinearutil

    X = csr_matrix(task.X)

    def fit(tol: float) -> Models:
        ctypes.CDLL(None).srand(1)  # It shuffles with C's generator, and a setting must give the same fit each time.
        options = f"-q -s 6 -B 1 -R -c {1 / (len(task.y) * task.strengths[0])} -e {tol}"
        model = liblinearutil.train(liblinearutil.problem(task.y, X), options)
        return lambda: model.label[0] * np.ctypeslib.as_array(model.w, (X.shape[1] + 1,))[None, :, None]

    return fit


CONTESTANTS: dict[str, Callable[[Task], Callable[[float], Models]]] = {
    OURS: ours,
    "adelie": adelie,
    "glmnet": glmnet,
    "LIBLINEAR": liblinear,
    "scikit-learn lasso_path": lasso_path,
    **{
        f"scikit-learn {solver}": partial(scikit_learn, solver)
        for solver in ("lbfgs", "newton-cd", "newton-cd-gram", "newton-cg", "newton-cholesky", "saga")
    },
}


def _by_columns(X: Any) -> Any:
    return X.tocsc() if issparse(X) else np.asfortranarray(X)


def _with_leading_path(task: Task) -> np.ndarray:
    if len(task.strengths) > 1:
        return task.strengths
    return np.geomspace(task.zeroing_strength(), task.strengths[0], _LEADING_STRENGTHS)


def _stacked(task: Task, weights: Any, intercepts: Any) -> np.ndarray:
    """The last models, one for each strength."""
    n_features, n_margins = task.X.shape[1], int(task.y.max()) + 1 if task.loss == "multinomial" else 1
    parts = np.reshape(weights, (-1, n_features, n_margins)), np.reshape(intercepts, (-1, 1, n_margins))
    return np.concatenate(parts, axis=1)[-len(task.strengths) :]


def main() -> None:
    folder = Path(sys.argv[1])
    task, answers = Task.load(folder), os.fdopen(os.dup(1), "w")
    os.dup2(2, 1)  # Some peers print from C.
    warnings.simplefilter("ignore")
    fitter = cache(lambda name: CONTESTANTS[name](task))
    for line in sys.stdin:
        name, tol = json.loads(line)
        fit = fitter(name)
        wall, processor = time.perf_counter(), time.process_time()
        models = fit(tol)
        times = [time.perf_counter() - wall, time.process_time() - processor]
        np.save(folder / "models.npy", models())
        print(json.dumps(times), file=answers, flush=True)


if __name__ == "__main__":
    main()
