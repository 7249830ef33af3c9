"""Annealed importance sampling (Neal 2001; Salakhutdinov and Murray 2008)."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from jaxopt_online.boltzmann import gibbs
from jaxopt_online.boltzmann.likelihood import exact_log_clamped
from jaxopt_online.boltzmann.machine import (
    EVEN,
    ODD,
    Layers,
    Machine,
    checked_data,
    checked_key,
    checked_machine,
    drive,
    log_marginal,
    log_odds,
    side,
)
from jaxopt_online.core import checks, trees
from jaxopt_online.core.shuffling import seed_from

_WARM_UP = 100
"""Sweeps of the machine itself, to find its means where there is no data."""
_FEW_UNITS = 64
"""With no more in the first hidden layer, each comes up often enough for a flip of its own to be worth the cost."""


class Estimate(NamedTuple):
    """In nats."""

    value: jax.Array
    standard_error: jax.Array
    """From the scatter of the chains. It cannot show a mode that all of them missed, which makes `log Z` too low."""


def estimated_log_partition(
    machine: Machine, data: Any = None, *, key: jax.Array | None = None, chains: int = 100, temperatures: int = 10_000
) -> Estimate:
    """`log Z`, by annealing from independent units to the machine.

    Args:
        data: Rows like the machine's own, whose means the first visible units take. By default, samples.
        chains: Independent runs.
        temperatures: The Gibbs sweeps of each.
    """
    machine, key = checked_machine(machine), checked_key(key)
    chains, temperatures = checks.count("chains", chains, least=2), checks.period("temperatures", temperatures)
    if data is None:
        data = gibbs.sample(machine, chains, key=jax.random.fold_in(key, 0), sweeps=_WARM_UP, means=True)
    return _anneal(machine, log_odds(checked_data(data, machine)), key, chains, temperatures)


def estimated_log_likelihood(
    machine: Machine, data: Any, *, key: jax.Array | None = None, chains: int = 100, temperatures: int = 10_000
) -> Estimate:
    """`log p(row)` in nats for each row, with `log Z` from `estimated_log_partition`. All rows share its one error.

    A deep machine's hidden units must be few enough to enumerate; otherwise use `variational_bound`.
    """
    machine = checked_machine(machine)
    rows = checked_data(data, machine)
    clamped = exact_log_clamped(machine, rows, 0)
    # The means of a few rows would be a poor start.
    like = rows if len(rows) >= chains else None
    value, error = estimated_log_partition(machine, like, key=key, chains=chains, temperatures=temperatures)
    return Estimate(clamped - value, error)


@functools.partial(jax.jit, static_argnames="chains")
def _anneal(machine: Machine, first_biases: jax.Array, key: jax.Array, chains: int, temperatures: Any) -> Estimate:
    """The params go in a straight line. The chains' states are the even layers, with the odd ones summed out."""
    evens, odds, seed = side(machine, EVEN), side(machine, ODD), seed_from(key)
    first = (first_biases, *trees.zeros_like(machine.biases[1:]))
    change = machine._replace(biases=trees.minus(machine.biases, first))

    def redrawn(layers: Layers, chosen: list[int], index: Any) -> Layers:
        """The `chosen` layers at this temperature; the others are then dropped."""
        heat = jnp.asarray(index, first_biases.dtype) / temperatures
        means = tuple(
            jax.nn.sigmoid(first[layer][None] + heat * drive(change, layers, layer)) if layer in chosen else None
            for layer in range(len(first))
        )
        return gibbs.drawn(means, chosen, gibbs.branch(seed, index))

    def step(index: Any, run: tuple[Layers, jax.Array]) -> tuple[Layers, jax.Array]:
        layers, log_weights = redrawn(run[0], evens, index), run[1]
        before, after = (jnp.asarray(each, first_biases.dtype) / temperatures for each in (index, index + 1))
        log_weights += (after - before) * log_marginal(change, layers, ())
        for layer in odds:
            full = drive(change, layers, layer)
            log_weights += jnp.sum(jax.nn.softplus(after * full) - jax.nn.softplus(before * full), axis=1)
        layers = redrawn(layers, odds, index + 1)
        if len(machine.biases[1]) <= _FEW_UNITS:
            tempered = trees.plus(Machine(trees.zeros_like(machine.weights), first), after, change)
            layers = _with_unit_redrawn(tempered, layers, index % len(first[1]), gibbs.branch(seed, ~index))
        return layers, log_weights

    resting = tuple(each if layer in odds else None for layer, each in enumerate(gibbs.at_rest(machine, chains)))
    log_weights = lax.fori_loop(0, temperatures, step, (resting, jnp.zeros(chains, first_biases.dtype)))[1]
    log_mean = jax.nn.logsumexp(log_weights) - jnp.log(chains)
    error = jnp.std(jnp.exp(log_weights - log_mean), ddof=1) / chains**0.5
    return Estimate(sum(jax.nn.softplus(biases).sum() for biases in first) + log_mean, error)


def _with_unit_redrawn(machine: Machine, layers: Layers, unit: jax.Array, seed: jax.Array) -> Layers:
    """A Gibbs step on one hidden unit, with the even layers summed out.

    A unit with strong weights is pinned by the neighbours that it has itself caused, so block sweeps never flip it.
    """
    is_unit = (jnp.arange(layers[1].shape[1]) == unit)[None]

    def setting(states: Any) -> Layers:
        return (None, jnp.where(is_unit, states, layers[1]), *layers[2:])

    off, on = (log_marginal(machine, setting(state), side(machine, EVEN)) for state in (0, 1))
    return setting(gibbs.flip(seed, jax.nn.sigmoid(on - off))[:, None])
