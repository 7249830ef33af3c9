"""A penalty on a pytree, as one on the vector of all its leaves."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp

from jaxopt_online.core.pytree import Params, static
from jaxopt_online.penalties.base import WrappedPenalty, coupled_with
from jaxopt_online.penalties.operators import joined


class Raveled(WrappedPenalty):
    unravel: Callable[[jax.Array], Params] = static()

    def value(self, params: jax.Array) -> jax.Array:
        return self.inner.value(self.unravel(params))

    def prox(self, params: jax.Array, step: Any) -> jax.Array:
        return joined(self.inner.prox(self.unravel(params), self._by_leaf(step)))

    def catch_up(self, params: jax.Array, elapsed: Any) -> jax.Array:
        return joined(self.inner.catch_up(self.unravel(params), self._by_leaf(elapsed)))

    def subgradient(self, params: jax.Array) -> jax.Array:
        return joined(self.inner.subgradient(self.unravel(params)))

    def _by_leaf(self, step: Any) -> Any:
        return self.unravel(step) if jnp.ndim(step) else step


@coupled_with.register
def _(penalty: Raveled, touched: jax.Array) -> jax.Array:
    return joined(coupled_with(penalty.inner, penalty.unravel(touched)))
