"""The strong convexity `μ`, by which the accelerated baselines set their momentum."""

from typing import Any

import jax
import jax.numpy as jnp

from jaxopt_online.core import checks
from jaxopt_online.core.pytree import Number
from jaxopt_online.finite_sum.proximal import ProximalPenalty
from jaxopt_online.penalties import Penalty
from jaxopt_online.penalties.base import WrappedPenalty
from jaxopt_online.penalties.separable import ElasticNetBase


def checked_convexity(given: Any) -> Number | None:
    return None if given is None else checks.magnitude("strong_convexity", given, scalar=True)


def convexity(given: Number | None, penalty: Penalty, like: jax.Array) -> jax.Array:
    """The user's `μ`, or else the least L2 strength.

    An intercept or a masked leaf has only the curvature of the loss. Where that is less, the rate suffers.
    """
    if isinstance(penalty, ProximalPenalty):
        return convexity(given, penalty.problem.penalty, like) + penalty.kappa
    if isinstance(penalty, WrappedPenalty):
        return convexity(given, penalty.inner, like)
    if given is None and isinstance(penalty, ElasticNetBase):
        given = penalty.strengths[1]
    return jnp.asarray(0 if given is None else given, like.dtype).min()
