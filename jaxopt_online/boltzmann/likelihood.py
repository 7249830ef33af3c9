"""What can be computed without sampling. Every figure is in nats, with one for each row."""

import functools
import math
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.scipy.special import entr

from jaxopt_online.boltzmann.gibbs import mean_field
from jaxopt_online.boltzmann.machine import (
    Layers,
    Machine,
    checked_data,
    checked_machine,
    even_layers,
    log_marginal,
    logits,
    odd_layers,
    with_visible,
)
from jaxopt_online.core.platforms import full_precision

_MAX_UNITS = 24
_BLOCK = 2**10
"""States that are enumerated at once."""
_MAX_PAIRS = 2**32
"""Of a row and a state of a deep machine's hidden units."""


def exact_log_partition(machine: Machine) -> jax.Array:
    """`log Z`, by enumerating the even layers or the odd ones. One side must have at most 24 units.

    Args:
        machine: A `Machine`.

    Returns:
        One number, in nats.

    >>> machine = jo.boltzmann.Machine((jnp.zeros((3, 2)),), (jnp.zeros(3), jnp.zeros(2)))  # all states alike
    >>> print(f"{np.exp(jo.boltzmann.exact_log_partition(machine)):.0f}")  # all states of five units
    32
    """
    machine = checked_machine(machine)
    return _log_sum(machine, *_split(machine, first=0))


def exact_log_likelihood(machine: Machine, data: Any) -> jax.Array:
    """`log p(row)` in nats, by enumeration as in `exact_log_partition`.

    Args:
        machine: A `Machine`.
        data: A row for each example, with a value for each visible unit.

    Returns:
        A value for each row.

    >>> machine = jo.boltzmann.Machine((jnp.zeros((3, 2)),), (jnp.zeros(3), jnp.zeros(2)))  # all states alike
    >>> print(np.exp(jo.boltzmann.exact_log_likelihood(machine, np.eye(3))).round(3))
    [0.125 0.125 0.125]
    """
    machine = checked_machine(machine)
    return exact_log_clamped(machine, checked_data(data, machine), exact_log_partition(machine))


def exact_log_clamped(machine: Machine, rows: jax.Array, log_partition: Any) -> jax.Array:
    """`log p(row)`, given `log Z`."""
    enumerated, summed = _split(machine, first=1)
    if enumerated and len(rows) * 2 ** _units(machine, enumerated) > _MAX_PAIRS:
        raise ValueError(
            f"{len(rows):,} rows times 2**{_units(machine, enumerated)} hidden states are too many to enumerate: "
            "pass fewer rows, or use variational_bound"
        )
    return _log_clamped(machine, rows, enumerated, summed) - log_partition


def variational_bound(machine: Machine, data: Any, log_partition: Any) -> jax.Array:
    """A lower bound on `log p(row)` in nats, by mean field. For a restricted machine it is tight.

    Args:
        machine: A `Machine`.
        data: A row for each example, with a value for each visible unit.
        log_partition: `exact_log_partition(machine)`; or `estimated_log_partition(machine).value`, whose error the
            bound then shares.

    Returns:
        A value for each row.

    >>> machine = jo.boltzmann.Machine((jnp.zeros((3, 2)),), (jnp.zeros(3), jnp.zeros(2)))  # all states alike
    >>> print(np.exp(jo.boltzmann.variational_bound(machine, np.eye(3), np.log(32))).round(3))
    [0.125 0.125 0.125]
    """
    machine = checked_machine(machine)
    if isinstance(log_partition, tuple) or np.ndim(log_partition):
        raise ValueError("log_partition must be one number, such as estimated_log_partition(machine).value")
    return _mean_field_bound(machine, checked_data(data, machine)) - log_partition


def pseudo_log_likelihood(machine: Machine, data: Any) -> jax.Array:
    """`Σ_i log p(row_i | the rest of the row)` in nats, for a restricted machine. It is no estimate of `log p(row)`.

    Args:
        machine: A `Machine`.
        data: A row for each example, with a value for each visible unit.

    Returns:
        A value for each row.

    >>> machine = jo.boltzmann.Machine((jnp.zeros((3, 2)),), (jnp.zeros(3), jnp.zeros(2)))  # all states alike
    >>> print(np.exp(jo.boltzmann.pseudo_log_likelihood(machine, np.eye(3))).round(3))
    [0.125 0.125 0.125]
    """
    machine = checked_machine(machine)
    if len(machine.weights) > 1:
        raise ValueError("the pseudo-likelihood is for restricted machines; for a deep one, use variational_bound")
    return _pseudo_log_likelihood(machine, checked_data(data, machine))


def _units(machine: Machine, layers: Sequence[int]) -> int:
    return sum(len(machine.biases[layer]) for layer in layers)


def _split(machine: Machine, first: int) -> tuple[tuple[int, ...], tuple[int, ...]]:
    """Of the layers from `first` on, those to enumerate and those to sum out."""
    sides = tuple(even_layers(machine, first)), tuple(odd_layers(machine))
    enumerated, summed = sorted(sides, key=lambda layers: _units(machine, layers))
    if (units := _units(machine, enumerated)) > _MAX_UNITS:
        remedy = "variational_bound" if len(machine.weights) > 1 else "estimated_log_likelihood"
        raise ValueError(
            f"2**{units} states are too many to enumerate, where the limit is 2**{_MAX_UNITS}: use {remedy}"
        )
    return enumerated, summed


@functools.partial(jax.jit, static_argnames=("enumerated", "summed"))
@full_precision()
def _log_sum(machine: Machine, enumerated: tuple[int, ...], summed: tuple[int, ...]) -> jax.Array:
    count = 2 ** _units(machine, enumerated)

    def of_block(numbers: jax.Array) -> jax.Array:
        return jax.nn.logsumexp(log_marginal(machine, _states(machine, enumerated, numbers), summed))

    return jax.nn.logsumexp(lax.map(of_block, jnp.arange(count).reshape(-1, math.gcd(count, _BLOCK))))


def _states(machine: Machine, enumerated: Sequence[int], numbers: jax.Array) -> Layers:
    """The bits of `numbers`, shared out among the `enumerated` layers."""
    layers: list[Any] = [None] * len(machine.biases)
    for layer in enumerated:
        bias = machine.biases[layer]
        layers[layer] = (numbers[:, None] >> jnp.arange(len(bias))[None] & 1).astype(bias.dtype)
        numbers >>= len(bias)
    return tuple(layers)


@functools.partial(jax.jit, static_argnames=("enumerated", "summed"))
@full_precision()
def _log_clamped(machine: Machine, rows: jax.Array, enumerated: tuple[int, ...], summed: tuple[int, ...]) -> jax.Array:
    if not enumerated:
        return log_marginal(machine, with_visible(machine, rows), summed)

    def of_row(first_biases: jax.Array) -> jax.Array:
        conditional = machine._replace(biases=(machine.biases[0], first_biases, *machine.biases[2:]))
        return _log_sum(conditional, enumerated, summed)

    return rows @ machine.biases[0] + lax.map(of_row, logits(machine, with_visible(machine, rows), 1))


@jax.jit
@full_precision()
def _mean_field_bound(machine: Machine, rows: jax.Array) -> jax.Array:
    layers = mean_field(machine, rows)
    return log_marginal(machine, layers, ()) + sum((entr(means) + entr(1 - means)).sum(axis=1) for means in layers[1:])


@jax.jit
@full_precision()
def _pseudo_log_likelihood(machine: Machine, rows: jax.Array) -> jax.Array:
    def of_row(row: jax.Array) -> jax.Array:
        (weights,), (visible, hidden) = machine
        inputs, flips = (hidden + row @ weights)[None], 1 - 2 * row
        gains = jax.nn.softplus(inputs + flips[:, None] * weights) - jax.nn.softplus(inputs)
        return -jax.nn.softplus(flips * visible + gains.sum(axis=1)).sum()

    return lax.map(of_row, rows)
