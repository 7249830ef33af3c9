"""Each set that has an oracle, beside its value and constraints in cvxpy. All hold a square matrix."""

import cvxpy as cp
import jax.numpy as jnp
import numpy as np

from jaxopt_online import penalties, sets
from tests import optimum

SHAPE = (4, 4)
POINTS = np.random.default_rng(5).normal(size=(9, *SHAPE)) / 2
LOWER = np.array([-0.5, 0.1, -0.2, -1.0])
EACH = np.array([0.0, 0.2, 0.5, 1.0])
AXES = np.linspace(0.2, 1, 16).reshape(SHAPE)


def flat(w):
    return cp.vec(w, order="C")


def ball(p, radius):
    return lambda w: (0, [cp.norm(flat(w), p) <= radius])


def hull(w):
    shares = cp.Variable(len(POINTS), nonneg=True)
    return 0, [flat(w) == shares @ POINTS.reshape(len(POINTS), -1), cp.sum(shares) == 1]


def on_ellipsoid(gradient, axes):
    return -(axes**2) * gradient / jnp.linalg.norm(axes * gradient)


def net(l1, l2, w):
    return cp.sum(cp.multiply(np.broadcast_to(np.reshape(l1, (-1, 1)), SHAPE), cp.abs(w))) + l2 / 2 * cp.sum_squares(w)


# Ours are made on demand, so that their arrays have the precision of the test.
SETS = {
    "l1": (lambda: sets.L1Ball(3), ball(1, 3)),
    "l1.5": (lambda: sets.LpBall(1.5, 2), ball(1.5, 2)),
    "l2": (lambda: sets.L2Ball(2), ball(2, 2)),
    "l3": (lambda: sets.LpBall(3, 1), ball(3, 1)),
    "linf": (lambda: sets.LpBall(np.inf, 0.4), ball(np.inf, 0.4)),
    "box": (lambda: sets.Box(LOWER, 0.3), lambda w: (0, [w >= np.tile(LOWER[:, None], 4), w <= 0.3])),
    "simplex": (lambda: sets.Simplex(2), lambda w: (0, [w >= 0, cp.sum(w) == 2])),
    "k-sparse": (lambda: sets.KSparse(3, 0.7), lambda w: (0, [cp.abs(w) <= 0.7, cp.sum(cp.abs(w)) <= 2.1])),
    "rows": (lambda: sets.GroupBall(1.5), lambda w: (0, [cp.sum(cp.norm(w, 2, axis=1)) <= 1.5])),
    "groups": (
        lambda: sets.GroupBall(0.3, [7, 2, 7, 7]),
        lambda w: (0, [cp.norm(w[1]) + cp.norm(w[[0, 2, 3]], "fro") <= 0.3]),
    ),
    "nuclear": (lambda: sets.NuclearBall(0.4), lambda w: (0, [cp.normNuc(w) <= 0.4])),
    "spectraplex": (lambda: sets.Spectraplex(0.3), lambda w: (0, [w == w.T, w >> 0, cp.trace(w) == 0.3])),
    "birkhoff": (sets.Birkhoff, lambda w: (0, [w >= 0, cp.sum(w, axis=0) == 1, cp.sum(w, axis=1) == 1])),
    "hull": (lambda: sets.ConvexHull(POINTS), hull),
    "own": (lambda: sets.Oracle(on_ellipsoid, (AXES,)), lambda w: (0, [cp.norm(w / AXES, "fro") <= 1])),
    "l1 on a box": (
        lambda: penalties.L1(EACH) + sets.Box(LOWER, 0.3),
        lambda w: (net(EACH, 0, w), [w >= np.tile(LOWER[:, None], 4), w <= 0.3]),
    ),
    "net on a box": (
        lambda: penalties.ElasticNet(0.3, 1) + sets.Box(-0.5, 0.3),
        lambda w: (net(0.3, 1, w), [w >= -0.5, w <= 0.3]),
    ),
    "l1 on a ball": (lambda: penalties.L1(EACH) + sets.L2Ball(1), lambda w: (net(EACH, 0, w), ball(2, 1)(w)[1])),
    "net on a ball": (
        lambda: sets.L1Ball(1.5) + penalties.ElasticNet(0.3, 1),
        lambda w: (net(0.3, 1, w), ball(1, 1.5)(w)[1]),
    ),
    "entropy": (lambda: sets.EntropySimplex(0.3, 2), lambda w: (-0.3 * cp.sum(cp.entr(w)), [cp.sum(w) == 2])),
}


def least(name, function):
    """The minimum of `function(w)` plus the penalty of this name."""
    w = cp.Variable(SHAPE)
    value, constraints = SETS[name][1](w)
    return optimum.minimise(function(w) + value, constraints)
