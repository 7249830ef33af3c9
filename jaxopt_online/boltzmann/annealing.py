"""Annealed importance sampling (Neal 2001; Salakhutdinov and Murray 2008)."""

import functools
import itertools
import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from jaxopt_online.boltzmann import gibbs
from jaxopt_online.boltzmann.likelihood import exact_log_clamped
from jaxopt_online.boltzmann.machine import (
    Layers,
    Machine,
    checked_data,
    checked_key,
    checked_machine,
    even_layers,
    log_marginal,
    log_odds,
    logits,
    odd_layers,
)
from jaxopt_online.core import checks, trees
from jaxopt_online.core.platforms import full_precision
from jaxopt_online.core.pytree import stored
from jaxopt_online.core.random import fold_in, seed_from

_WARM_UP = 100
"""Sweeps of the machine itself, to find its means where there is no data."""
_FEW_UNITS = 32
"""Up to this many in the odd layers, there is time to redraw them one by one."""


@stored
class Estimate(NamedTuple):
    """A quantity that is known by sampling, in nats.

    Attributes:
        value: The estimate.
        standard_error: Of that value.

    >>> machine = jo.boltzmann.Machine((jnp.zeros((3, 2)),), (jnp.zeros(3), jnp.zeros(2)))  # all states alike
    >>> value, error = jo.boltzmann.estimated_log_partition(machine)
    >>> print(f"{value / np.log(2):.2f} {error:.2f}")
    5.00 0.00
    """

    value: jax.Array
    standard_error: jax.Array
    """From the scatter of the chains. It cannot show a mode that all of them missed, which makes `log Z` too low."""


def estimated_log_partition(
    machine: Machine, data: Any = None, *, key: jax.Array | None = None, chains: int = 100, temperatures: int = 10_000
) -> Estimate:
    """`log Z`, by annealing from independent units to the machine.

    Args:
        machine: A `Machine`.
        data: Rows like the machine's own. A large machine's visible units start at their means, or at its samples'.
        key: For the chains.
        chains: Independent runs.
        temperatures: The Gibbs steps of each.

    Returns:
        An `Estimate`.

    References:
        Salakhutdinov and Murray, "On the quantitative analysis of deep belief networks", 2008.

    >>> machine = jo.boltzmann.Machine((jnp.zeros((3, 2)),), (jnp.zeros(3), jnp.zeros(2)))  # all states alike
    >>> print(f"{np.exp(jo.boltzmann.estimated_log_partition(machine).value):.0f}")
    32
    """
    machine, key = checked_machine(machine), checked_key(key)
    chains, temperatures = checks.count("chains", chains, least=2), checks.count("temperatures", temperatures)
    rows = None if data is None else checked_data(data, machine)
    if sum(len(biases) for biases in machine.biases[1::2]) <= _FEW_UNITS:
        return _anneal_by_units(machine, key, chains, temperatures)
    if rows is None:
        rows = gibbs.sample(machine, chains, key=jax.random.fold_in(key, 0), sweeps=_WARM_UP, means=True)
    return _anneal_by_blocks(machine, log_odds(rows), key, chains, temperatures)


def estimated_log_likelihood(
    machine: Machine, data: Any, *, key: jax.Array | None = None, chains: int = 100, temperatures: int = 10_000
) -> Estimate:
    """`log p(row)` in nats for each row, with `log Z` from `estimated_log_partition`. All rows share its one error.

    A deep machine's hidden units must be few enough to enumerate; otherwise use `variational_bound`.

    Args:
        machine: A `Machine`.
        data: A row for each example, with a value for each visible unit.
        key: For the chains.
        chains: Independent runs.
        temperatures: The Gibbs steps of each.

    Returns:
        An `Estimate`, with a value for each row.

    >>> machine = jo.boltzmann.Machine((jnp.zeros((3, 2)),), (jnp.zeros(3), jnp.zeros(2)))  # all states alike
    >>> print(np.exp(jo.boltzmann.estimated_log_likelihood(machine, np.eye(3)).value).round(3))
    [0.125 0.125 0.125]
    """
    machine = checked_machine(machine)
    rows = checked_data(data, machine)
    clamped = exact_log_clamped(machine, rows, 0)
    # The means of a few rows would be a poor start.
    like = rows if len(rows) >= chains else None
    value, error = estimated_log_partition(machine, like, key=key, chains=chains, temperatures=temperatures)
    return Estimate(clamped - value, error)


@functools.partial(jax.jit, static_argnames="chains")
@full_precision()
def _anneal_by_blocks(
    machine: Machine, first_biases: jax.Array, key: jax.Array, chains: int, temperatures: Any
) -> Estimate:
    """The params go in a straight line. The chains' states are the even layers, with the odd ones summed out."""
    evens, odds, seed = even_layers(machine), odd_layers(machine), seed_from(key)
    first = (first_biases, *trees.zeros_like(machine.biases[1:]))
    change = machine._replace(biases=trees.minus(machine.biases, first))

    def resampled(layers: Layers, chosen: list[int], index: Any) -> Layers:
        """The `chosen` layers at this temperature; the others are then dropped."""
        beta = jnp.asarray(index, first_biases.dtype) / temperatures
        means = tuple(
            jax.nn.sigmoid(first[layer][None] + beta * logits(change, layers, layer)) if layer in chosen else None
            for layer in range(len(first))
        )
        return gibbs.to_samples(means, chosen, fold_in(seed, index))

    def step(index: Any, run: tuple[Layers, jax.Array]) -> tuple[Layers, jax.Array]:
        layers, log_weights = resampled(run[0], evens, index), run[1]
        before, after = (jnp.asarray(each, first_biases.dtype) / temperatures for each in (index, index + 1))
        log_weights += (after - before) * log_marginal(change, layers, ())
        for layer in odds:
            full = logits(change, layers, layer)
            log_weights += jnp.sum(jax.nn.softplus(after * full) - jax.nn.softplus(before * full), axis=1)
        return resampled(layers, odds, index + 1), log_weights

    start = tuple(each if layer in odds else None for layer, each in enumerate(gibbs.uniform_layers(machine, chains)))
    log_weights = lax.fori_loop(0, temperatures, step, (start, jnp.zeros(chains, first_biases.dtype)))[1]
    return _estimate(sum(jax.nn.softplus(biases).sum() for biases in first) + log_weights)


@functools.partial(jax.jit, static_argnames="chains")
@full_precision()
def _anneal_by_units(machine: Machine, key: jax.Array, chains: int, temperatures: Any) -> Estimate:
    """Tempers the marginal of the odd layers, from the uniform one. Each temperature redraws one of their units.

    A unit with strong weights is pinned by the neighbours that it has itself caused, so block sweeps miss whole
    modes. With the even layers summed out, nothing pins it.
    """
    odds, seed, dtype = odd_layers(machine), seed_from(key), trees.dtype(machine)
    *cuts, units = itertools.accumulate(len(machine.biases[layer]) for layer in odds)

    def score(states: jax.Array) -> jax.Array:
        given = dict(zip(odds, jnp.split(states, cuts, axis=1), strict=True))
        return log_marginal(machine, tuple(map(given.get, range(len(machine.biases)))), even_layers(machine))

    def step(index: Any, run: tuple[jax.Array, ...]) -> tuple[jax.Array, ...]:
        states, scores, log_weights = run
        flipped = jnp.where(jnp.arange(units)[None] == index % units, 1 - states, states)
        proposed, beta = score(flipped), jnp.asarray(index + 1, dtype) / temperatures
        is_taken = gibbs.bernoulli(fold_in(seed, index + 1), jax.nn.sigmoid(beta * (proposed - scores))) > 0
        log_weights += (scores - shift) / temperatures
        return jnp.where(is_taken[:, None], flipped, states), jnp.where(is_taken, proposed, scores), log_weights

    states = gibbs.bernoulli(fold_in(seed, 0), jnp.full((chains, units), 0.5, dtype))
    scores = score(states)
    shift = scores.max()  # Small sums lose less to rounding.
    log_weights = lax.fori_loop(0, temperatures, step, (states, scores, jnp.zeros_like(scores)))[2]
    return _estimate(units * math.log(2) + shift + log_weights)


def _estimate(log_weights: jax.Array) -> Estimate:
    log_mean = jax.nn.logsumexp(log_weights) - math.log(len(log_weights))
    return Estimate(log_mean, jnp.std(jnp.exp(log_weights - log_mean), ddof=1) / len(log_weights) ** 0.5)
