"""Optima from cvxpy, for the cases of `tests.cases`."""

import cvxpy as cp
import numpy as np

from tests import reference


def penalty_terms(twin, w):
    """The value and the constraints of a reference penalty, on a matrix with a row for each feature."""
    if isinstance(twin, reference.Net):
        l1, l2, lower, upper = (
            np.broadcast_to(np.reshape(each, (-1, 1)), w.shape) for each in (twin.l1, twin.l2, twin.lower, twin.upper)
        )
        bounds = [w >= lower] * bool(np.isfinite(lower).all()) + [w <= upper] * bool(np.isfinite(upper).all())
        return cp.sum(cp.multiply(l1, cp.abs(w)) + cp.multiply(l2 / 2, cp.square(w))), bounds
    if isinstance(twin, reference.Groups):
        return sum(strength * cp.norm(w[np.flatnonzero(group)], "fro") for strength, group in twin.parts()), []
    if isinstance(twin, reference.Linf):
        return twin.strength * cp.max(cp.abs(w)), []
    if isinstance(twin, reference.Ball):
        return 0, [cp.norm(cp.vec(w, order="C"), twin.p) <= twin.radius]
    return 0, [w >= 0, cp.sum(w) == 1]


def row_losses(loss, y, margins):
    if loss == "multinomial":
        truth = np.eye(margins.shape[1])[y]
        return cp.log_sum_exp(margins, axis=1) - cp.sum(cp.multiply(truth, margins), axis=1)
    agreement, residual = cp.multiply(y, margins[:, 0]), margins[:, 0] - y
    return {
        "logistic": cp.logistic(-agreement),
        "hinge": cp.pos(1 - agreement),
        "squared hinge": cp.square(cp.pos(1 - agreement)),
        "squared": cp.square(residual) / 2,
        "huber": cp.huber(residual, 1) / 2,
    }[loss]


def minimise(objective, constraints):
    problem = cp.Problem(cp.Minimize(objective), constraints)
    return problem.solve(solver=cp.CLARABEL, tol_gap_abs=1e-9, tol_gap_rel=1e-9, tol_feas=1e-9)


def prox(twin, point, step):
    w = cp.Variable((len(point), point.size // len(point)))
    value, constraints = penalty_terms(twin, w)
    minimise(cp.sum_squares(w - point.reshape(w.shape)) / 2 + step * value, constraints)
    return w.value.reshape(point.shape)


def linear(X, y, loss, twin, intercept=True, sample_weight=None):
    """The optimal value, weights and intercept."""
    k = y.max() + 1 if loss == "multinomial" else 1
    w, c = cp.Variable((X.shape[1], k)), cp.Variable((1, k))
    s = np.ones(len(y)) if sample_weight is None else sample_weight
    value, constraints = penalty_terms(twin, w)
    losses = row_losses(loss, y, X @ w + np.ones((len(y), 1)) @ c)
    best = minimise(s @ losses / s.sum() + value, constraints + ([] if intercept else [c == 0]))
    return best, (w.value if k > 1 else w.value[:, 0]), (c.value[0] if k > 1 else c.value[0, 0])
