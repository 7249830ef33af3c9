"""The gradients of `g = log Z` and of `h`, the mean of `log Z` with the visible units clamped to a row.

Both are means of the energy's statistics. The params are those of a centred machine.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from jaxopt_online.boltzmann import gibbs
from jaxopt_online.boltzmann.machine import CentredMachine, Layers, Machine, centred_layer, even_layers, odd_layers
from jaxopt_online.core.pytree import static, stored
from jaxopt_online.problems import GradientEstimator

_HIDDEN_OFFSET = 0.5
_CLAMPED_SWEEPS = 5
_SMOOTHNESS = 10.0


@stored
class Examples(NamedTuple):
    rows: jax.Array
    order: jax.Array
    """Minibatches go round and round in it."""
    means: jax.Array
    """The offsets of the visible units."""

    def batch(self, cursor: jax.Array, size: int) -> tuple[jax.Array, jax.Array]:
        """The indices of the rows from `cursor` on, and the next cursor."""
        count = len(self.order)
        return self.order[(cursor + jnp.arange(size, dtype=cursor.dtype)) % count], (cursor + size) % count


def centred(params: Machine, means: jax.Array) -> CentredMachine:
    hidden = (jnp.full((1, len(bias)), _HIDDEN_OFFSET, bias.dtype) for bias in params.biases[1:])
    return CentredMachine(*params, (means[None], *hidden))


def statistics(machine: CentredMachine, layers: Layers) -> Machine:
    """Their means over the rows. Neighbouring layers must be independent within a row."""
    parts = [centred_layer(machine, layers, layer) for layer in range(len(layers))]
    return Machine(tuple(map(_mean_outer, parts, parts[1:])), tuple(part.mean(axis=0) for part in parts))


class PersistentChains(GradientEstimator):
    """`∇g`, from chains that go on where they stopped (Tieleman 2008)."""

    chains: int = static()
    sweeps: int = static()

    def init(self, params: Machine, key: jax.Array, *args: Examples) -> Layers:
        return gibbs.uniform_layers(params, self.chains)

    def gradient(self, params: Machine, state: Any, key: jax.Array, *args: Examples) -> tuple[Machine, Any]:
        machine = centred(params, args[0].means)
        layers = gibbs.block_sweeps(machine, state, jax.random.key_data(key), self.sweeps)
        return statistics(machine, layers), layers

    @property
    def smoothness(self) -> float:
        return _SMOOTHNESS


class RestartedChains(PersistentChains):
    """The biased `∇g` of contrastive divergence, from chains that start at the next rows (Hinton 2002)."""

    def init(self, params: Machine, key: jax.Array, *args: Examples) -> Any:
        return jnp.int32(0)

    def gradient(self, params: Machine, state: Any, key: jax.Array, *args: Examples) -> tuple[Machine, Any]:
        (examples,) = args
        batch, cursor = examples.batch(state, self.chains)
        layers = gibbs.mean_field(centred(params, examples.means), examples.rows[batch])
        return super().gradient(params, layers, key, examples)[0], cursor


@stored
class ClampedState(NamedTuple):
    cursor: jax.Array
    chains: dict[int, jax.Array]
    """For each even hidden layer, its states in every row's own chain. Empty if there is no sampling."""


class Clamped(GradientEstimator):
    """`∇h` on a minibatch. It is exact for a restricted machine; for a deep one, by Gibbs chains or by mean field."""

    batch_size: int = static()
    posterior: str = static()

    def init(self, params: Machine, key: jax.Array, *args: Examples) -> ClampedState:
        kept = even_layers(params, first=1) if self.posterior == "gibbs" else []
        chains = {layer: jnp.zeros((len(args[0].rows), len(params.biases[layer])), bool) for layer in kept}
        return ClampedState(jnp.int32(0), chains)

    def gradient(self, params: Machine, state: ClampedState, key: jax.Array, *args: Examples) -> tuple[Machine, Any]:
        (examples,) = args
        machine, (batch, cursor) = centred(params, examples.means), examples.batch(state.cursor, self.batch_size)
        rows = examples.rows[batch]
        if not state.chains:
            return statistics(machine, gibbs.mean_field(machine, rows)), ClampedState(cursor, {})
        conditional = gibbs.conditioned(machine, rows)
        layers: Layers = tuple(
            state.chains[layer][batch].astype(rows.dtype) if layer in state.chains else None
            for layer in range(len(params.biases))
        )
        layers = gibbs.to_means(conditional, layers, odd_layers(params))
        layers = gibbs.block_sweeps(conditional, layers, jax.random.key_data(key), _CLAMPED_SWEEPS, clamped=True)
        chains = {layer: states.at[batch].set(layers[layer] > 0) for layer, states in state.chains.items()}
        return statistics(machine, (rows, *layers[1:])), ClampedState(cursor, chains)

    def hessian_diagonal(self, params: Machine, state: ClampedState, key: jax.Array, *args: Examples) -> Machine:
        """The variances of the statistics given a row. For a deep machine, those under mean field."""
        (examples,) = args
        machine = centred(params, examples.means)
        layers = gibbs.mean_field(machine, examples.rows[examples.batch(state.cursor, self.batch_size)[0]])
        squares = [jnp.square(centred_layer(machine, layers, layer)) for layer in range(len(layers))]
        variances = [jnp.zeros_like(layers[0]), *(means * (1 - means) for means in layers[1:])]
        of_products = [
            _mean_outer(squares[layer] + variances[layer], variances[layer + 1])
            + (_mean_outer(variances[layer], squares[layer + 1]) if layer else 0)
            for layer in range(len(params.weights))
        ]
        return Machine(tuple(of_products), tuple(variance.mean(axis=0) for variance in variances))


def _mean_outer(left: jax.Array, right: jax.Array) -> jax.Array:
    return jnp.einsum("cj,ck->jk", left, right / len(right))
