"""When a run has converged, and when precision has run out."""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from jaxopt_online.core import trees
from jaxopt_online.core.protocol import Assessment
from jaxopt_online.core.pytree import Number
from jaxopt_online.core.result import Status

_ROUNDING = 8
"""A gap within this many roundings of the objective cannot be told from zero."""

_JITTER = 100
"""An objective that moves by fewer roundings than this stands still."""

_FALL = 0.95
"""A gap that has not come below this share of its former self stands still."""

_WANDERING = 5
"""A gap wanders if it sets no record in this many times the solver's patience, nor in the latter half of the run."""

_NOISE = 10
"""Rounding may be the cause of that, up to this many square roots of the objective's rounding."""


class Milestone(NamedTuple):
    """The last step at which more than rounding moved."""

    step: jax.Array
    objective: jax.Array
    gap: jax.Array
    record_step: jax.Array
    record: jax.Array
    """The gap when it last fell below all before it."""


def next_milestone(last: Milestone, step: jax.Array, assessment: Assessment, first_objective: jax.Array) -> Milestone:
    objective, gap = assessment.objective, assessment.gap
    eps = jnp.finfo(objective.dtype).eps
    jitter = _JITTER * eps * (abs(objective) + eps * abs(first_objective))  # An optimum of zero has no digits to lose.
    stands_still = (abs(objective - last.objective) <= jitter) & (gap >= _FALL * last.gap)
    moved = trees.select(stands_still, (last.step, last.objective, last.gap), (step, objective, gap))
    return Milestone(*moved, *trees.select(gap >= _FALL * last.record, (last.record_step, last.record), (step, gap)))


def verdict(assessment: Assessment, tol: Number, step: jax.Array, last: Milestone, patience: int | None) -> jax.Array:
    """`MAX_STEPS` for as long as there is no other reason to stop."""
    objective, gap = assessment.objective, assessment.gap
    may_stop = (tol > 0) & jnp.isfinite(objective)
    has_stalled = assessment.certified & (gap <= _ROUNDING * jnp.finfo(gap.dtype).eps * abs(objective))
    if patience is not None:  # A long run is a slow one, and is given longer.
        has_stalled |= step - last.step >= jnp.maximum(patience, step // 4)
        is_noise = assessment.certified & (last.record <= _NOISE * jnp.finfo(gap.dtype).eps ** 0.5 * abs(objective))
        has_stalled |= is_noise & (step - last.record_step >= jnp.maximum(_WANDERING * patience, step // 2))
    status = jnp.where(may_stop & has_stalled, Status.STALLED.value, Status.MAX_STEPS.value)
    return jnp.where(may_stop & (gap <= tol), Status.CONVERGED.value, status).astype(jnp.int32)
