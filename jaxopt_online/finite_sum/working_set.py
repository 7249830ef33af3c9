"""The features worth a step's attention, and those that are proved to be zero at the optimum.

The set is a list of full length with a count, so nothing is compiled again as it changes. A group is listed by its
first feature.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from jaxopt_online.core.protocol import Assessment
from jaxopt_online.penalties import Penalty
from jaxopt_online.penalties.norms import slack, sum_over_group
from jaxopt_online.problems import LinearProblem
from jaxopt_online.sparse.rearranging import positions_of

_FEWEST_NEWCOMERS = 1000
_MOST_HALVINGS = 40
_SAMPLE = 2**15
"""The size of the set need not be exact, so its level comes from about this many features."""


class WorkingSet(NamedTuple):
    features: jax.Array
    size: jax.Array
    is_screened: jax.Array
    """For each feature, whether every optimum has it at zero."""


def choose(
    problem: LinearProblem, norms: jax.Array, weights: jax.Array, gradient: jax.Array, assessment: Assessment
) -> WorkingSet:
    """The features in use, and as many again of those nearest to coming into use (Johnson and Guestrin 2015).

    `gradient` is that of the dual point behind `assessment.gap`.
    """
    penalty = problem.penalty
    is_listed = _leads_its_group(penalty, len(weights))
    sizes = abs(weights) if weights.ndim == 1 else abs(weights).sum(axis=1)
    is_used = is_listed & (sum_over_group(penalty, sizes) > 0)
    slacks = slack(penalty, -gradient)
    if slacks is None:
        return WorkingSet(*positions_of(is_listed & (is_used | (norms > 0))), jnp.zeros_like(is_used))

    is_screened = _screen(problem, norms, gradient, assessment)
    distances = jnp.where(is_listed & ~is_used & ~is_screened & (norms > 0), slacks / norms, jnp.inf)
    newcomers = jnp.maximum(is_used.sum(dtype=jnp.int32), _FEWEST_NEWCOMERS)
    stride = len(weights) // _SAMPLE | 1
    level = _level(distances[::stride], -(-newcomers // stride))
    return WorkingSet(*positions_of(is_used | (distances <= level)), is_screened)


def _screen(problem: LinearProblem, norms: jax.Array, gradient: jax.Array, assessment: Assessment) -> jax.Array:
    """The dual optimum lies in a ball whose radius comes from the gap (Ndiaye, Fercoq, Gramfort and Salmon 2017)."""
    dual = problem.penalty.dual(-gradient)
    slacks = None if dual is None else slack(problem.penalty, -dual.scale * gradient)
    if slacks is None or not problem.loss.has_bounded_curvature:
        return jnp.zeros(len(norms), bool)
    # The gap may be that of the dual point zero, whose bound is at most zero; then this point's is not known.
    is_known = assessment.certified & (assessment.gap < assessment.objective)
    radius = jnp.sqrt(2 * problem.curvatures().max() * assessment.gap)
    return is_known & (slacks > radius * norms)


def _level(distances: jax.Array, count: jax.Array) -> jax.Array:
    """A finite level with `count` distances, or a quarter more, at or below it. Bisection is faster than a sort."""

    def halve(search: tuple[jax.Array, ...]) -> tuple[jax.Array, ...]:
        low, high, below_high, halvings = search
        middle = (low + high) / 2
        below = jnp.sum(distances <= middle, dtype=jnp.int32)
        is_enough = below >= count
        ends = jnp.where(is_enough, low, middle), jnp.where(is_enough, middle, high)
        return *ends, jnp.where(is_enough, below, below_high), halvings + 1

    is_finite = jnp.isfinite(distances)
    search: tuple[jax.Array, ...] = (
        distances.min(),
        jnp.where(is_finite, distances, 0).max(),
        is_finite.sum(dtype=jnp.int32),
        jnp.int32(0),
    )
    return lax.while_loop(
        lambda search: (search[2] > count + count // 4) & (search[3] < _MOST_HALVINGS), halve, search
    )[1]


def _leads_its_group(penalty: Penalty, n_features: int) -> jax.Array:
    groups = getattr(penalty, "groups", None)
    if groups is None:
        return jnp.ones(n_features, bool)
    return groups.by_group[groups.starts[groups.group_of]] == jnp.arange(n_features, dtype=jnp.uint32)
