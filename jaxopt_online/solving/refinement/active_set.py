"""A quadratic plus a penalty, minimised exactly by an active-set method (Lee, Battle, Raina and Ng 2007).

Coordinate descent needs as many sweeps as the Hessian's condition number. Here each iteration solves a linear system on
the weights that are at no kink, so conditioning costs digits and not time. Its sizes change with every iteration, which
is why it is in NumPy.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import scipy  # It loads `linalg` and `optimize` when they are used. That would slow every start by a quarter second.

from jaxopt_online.penalties import GroupLasso, Penalty
from jaxopt_online.penalties.norms import SparseGroupLasso, has_feature_groups
from jaxopt_online.penalties.separable import ElasticNetBase, is_ridge
from jaxopt_online.sets import Box, Boxed

_EPS = float(np.finfo(np.float64).eps)
_AT_THE_KINK = 1e-9
"""A step that leaves this fraction of a block's norm has ended at zero, but for rounding."""
_LEAST_GAIN = 1e-9
"""Of all that has been gained. Less is not worth another round."""
_ITERATIONS_A_WEIGHT = 10


class BlockPenalty(NamedTuple):
    """`Σ_b strength_b·‖u_b‖ + Σ (l2/2)·u²` within bounds, on a flat vector. Each field has an entry for each weight.

    L1 has blocks of one weight, and only such blocks have bounds.
    """

    blocks: np.ndarray
    strengths: np.ndarray
    l2: np.ndarray
    lower: np.ndarray
    upper: np.ndarray

    @staticmethod
    def can_hold(penalty: Penalty) -> bool:
        inner = penalty.inner if isinstance(penalty, Boxed) else penalty
        if isinstance(inner, SparseGroupLasso):
            return is_ridge(inner.inner) and has_feature_groups(inner.group)
        return isinstance(inner, ElasticNetBase | Box) or has_feature_groups(inner)

    @classmethod
    def of(cls, penalty: Penalty, shape: tuple[int, ...], *, fit_intercept: bool) -> "BlockPenalty":
        """For weights of this `shape`, followed by the intercept as one more feature."""

        def flat(values: object, of_intercept: object) -> np.ndarray:
            by_feature = np.broadcast_to(np.asarray(0.0 if values is None else values).T, shape[::-1]).T
            return np.append(by_feature, np.broadcast_to(np.asarray(of_intercept), shape[1:]))

        box = penalty if isinstance(penalty, Box) else penalty.box if isinstance(penalty, Boxed) else Box()
        inner, places = penalty.inner if isinstance(penalty, Boxed) else penalty, np.arange(flat(0, 0).size)
        blocks, (l1, l2) = places, inner.strengths if isinstance(inner, ElasticNetBase) else (None, None)
        if isinstance(inner, SparseGroupLasso):
            l2, inner = inner.inner.strengths[1], inner.group
        if isinstance(inner, GroupLasso):
            groups = np.arange(shape[0]) if inner.groups is None else np.asarray(inner.groups.group_of, np.intp)
            blocks = np.where(flat(1, 0), flat(groups, 0), len(places) + places)
            l1 = np.asarray(inner.strength)[groups] if np.ndim(inner.strength) else inner.strength  # type: ignore[assignment]
        reach = np.inf if fit_intercept else 0.0
        return cls(blocks, flat(l1, 0.0), flat(l2, 0.0), flat(box.lower, -reach), flat(box.upper, reach))

    def on(self, places: np.ndarray) -> "BlockPenalty":
        part = BlockPenalty(*(field[places] for field in self))
        return part._replace(blocks=np.unique(part.blocks, return_inverse=True)[1])

    def sums(self, values: np.ndarray) -> np.ndarray:
        """For each weight, over its block."""
        return np.bincount(self.blocks, values)[self.blocks]

    def norms(self, values: np.ndarray) -> np.ndarray:
        return np.sqrt(self.sums(values * values))

    def is_at_kink(self, point: np.ndarray) -> np.ndarray:
        return ((self.norms(point) == 0) & (self.strengths > 0)) | (point == self.lower) | (point == self.upper)

    def steepest_descent(self, point: np.ndarray, gradient: np.ndarray) -> np.ndarray:
        """Of a smooth function with this `gradient`, plus the penalty."""
        norms, pulls = self.norms(point), -gradient - self.l2 * point
        from_zero = pulls * np.maximum(1 - _ratio(self.strengths, self.norms(pulls)), 0)
        pulls = np.where(norms > 0, pulls - self.strengths * _ratio(point, norms), from_zero)
        return np.where(point == np.where(pulls > 0, self.upper, self.lower), 0, pulls)

    def line_search(
        self, point: np.ndarray, direction: np.ndarray, smooth_slope: Callable[[float], float]
    ) -> tuple[np.ndarray, float, float]:
        """The best point on the way to `point + direction`, its step length, and about twice what it gains."""
        bounds = np.where(direction > 0, self.upper, self.lower)
        reaches = np.divide(bounds - point, direction, out=np.full_like(point, np.inf), where=direction != 0)
        outward = _ratio(direction, self.norms(direction))

        def slope(length: float) -> float:
            there = point + length * direction
            norms = self.norms(there)
            units = np.where(norms > 0, _ratio(there, norms), outward if length == 0 else -outward)
            total = smooth_slope(length) + direction @ (self.strengths * units + self.l2 * there)
            return float(total) if np.isfinite(total) else -first

        length, first = float(reaches.min(initial=1.0)), 0.0
        if not (first := slope(0.0)) < 0:
            return point, 0.0, 0.0
        if slope(length) > 0:
            length = scipy.optimize.brentq(slope, 0.0, length, xtol=1e-300, rtol=1e-12, maxiter=200, disp=False)
        there = np.where(reaches <= length, bounds, point + length * direction)
        is_zeroed = (self.strengths > 0) & (self.norms(there) <= _AT_THE_KINK * self.norms(point))
        return np.clip(np.where(is_zeroed, 0, there), self.lower, self.upper), length, -first * length


def minimum(hessian: np.ndarray, gradient: np.ndarray, penalty: BlockPenalty, start: np.ndarray) -> np.ndarray:
    """Of the quadratic with this `gradient` at `start`, plus `penalty`."""
    is_same_block = penalty.blocks[:, None] == penalty.blocks
    has_groups, within_blocks = is_same_block.sum() > len(start), hessian * is_same_block
    point, gained, gained_before, has_settled = start, 0.0, -np.inf, False
    for _ in range(_ITERATIONS_A_WEIGHT * (len(start) + _ITERATIONS_A_WEIGHT)):
        slopes, is_at_kink = gradient + hessian @ (point - start), penalty.is_at_kink(point)
        if has_groups:  # A line seldom passes through a group's zero.
            is_idle = ~is_at_kink & (penalty.norms(slopes - within_blocks @ point) < penalty.strengths)
            if is_idle.any():
                point, has_settled = np.where(is_same_block[is_idle.argmax()], 0, point), False
                continue
        pulls = penalty.steepest_descent(point, slopes)
        if not has_settled:
            direction = _newton_direction(hessian, penalty, point, pulls, ~is_at_kink)
        elif (pulls * is_at_kink).any() and gained - gained_before > _LEAST_GAIN * gained:
            direction, gained_before = _ratio(pulls * is_at_kink, penalty.sums(np.diag(hessian) + penalty.l2)), gained
        else:
            break
        first, curvature = slopes @ direction, direction @ hessian @ direction
        point, _, gain = penalty.line_search(point, direction, lambda t, a=first, b=curvature: a + t * b)  # type: ignore[misc]
        gained += gain
        is_curved = has_groups and gain > _LEAST_GAIN * gained
        has_settled = not (has_settled or is_curved or (penalty.is_at_kink(point) & ~is_at_kink).any())
    return point


def _newton_direction(
    hessian: np.ndarray, penalty: BlockPenalty, point: np.ndarray, pulls: np.ndarray, is_moving: np.ndarray
) -> np.ndarray:
    """Where columns are dependent, it goes far along their null space, and so takes some weight to its kink."""
    part, direction = penalty.on(is_moving), np.zeros_like(point)
    norms = part.norms(point[is_moving])
    units = _ratio(point[is_moving], norms)
    bending = (part.blocks[:, None] == part.blocks) * (np.eye(len(units)) - np.outer(units, units))
    matrix = hessian[np.ix_(is_moving, is_moving)] + np.diag(part.l2) + _ratio(part.strengths, norms)[:, None] * bending
    scales = 1 / np.sqrt(np.where(np.diag(matrix) > 0, np.diag(matrix), 1))
    matrix *= np.outer(scales, scales)
    for ridge in _EPS * 16.0 ** np.arange(1, 14):
        factor, has_failed = scipy.linalg.lapack.dpotrf(matrix + ridge * np.eye(len(matrix)))
        if not has_failed:
            direction[is_moving] = scales * scipy.linalg.cho_solve(
                (factor, False), scales * pulls[is_moving], check_finite=False
            )
            break
    return direction


def _ratio(top: np.ndarray, bottom: np.ndarray) -> np.ndarray:
    return np.divide(top, bottom, out=np.zeros_like(bottom), where=bottom > 0)
