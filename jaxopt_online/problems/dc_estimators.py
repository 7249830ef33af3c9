"""The two halves of a DC problem, as sources of noisy gradients."""

import abc
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax.flatten_util import ravel_pytree

from jaxopt_online.core import checks, trees
from jaxopt_online.core.pytree import Number, Params, Pytree, static
from jaxopt_online.problems.penalised import one_number

_MOST_EXACT = 256
"""Up to this many parameters, a Hessian's diagonal is exact, at a product with the Hessian for each."""
_PROBES = 8


class GradientEstimator(Pytree, abc.ABC):
    """A convex function that is known by noisy gradients, drawn with the help of a state such as Markov chains.

    A subclass is a frozen dataclass and a pytree, and needs only `gradient`. Every method is pure.
    """

    def init(self, params: Params, key: jax.Array, *args: Any) -> Any:
        """The first state: any pytree of arrays."""
        return None

    @abc.abstractmethod
    def gradient(self, params: Params, state: Any, key: jax.Array, *args: Any) -> tuple[Params, Any]:
        """An estimate of the gradient, and the next state."""

    def value(self, params: Params, state: Any, key: jax.Array, *args: Any) -> jax.Array:
        """An estimate of the function. Without this method, the problem's objective is NaN."""
        return jnp.full((), jnp.nan, trees.dtype(params))

    def hessian_diagonal(self, params: Params, state: Any, key: jax.Array, *args: Any) -> Params:
        """An estimate in the shape of the params, which `SPD(metric="hessian")` needs of `h`."""
        raise NotImplementedError

    @property
    def smoothness(self) -> Number | None:
        """The curvature of `g`, roughly. Give it if `gradient` jumps as the params move, so that none is measured."""
        return None

    def gives(self, method: str) -> bool:
        """Whether this class has that optional method."""
        return getattr(type(self), method) is not getattr(GradientEstimator, method)


class NoisyFunction(GradientEstimator):
    """`fun(params, key, *args)`, differentiated by JAX."""

    fun: Callable[..., jax.Array] = static()
    name: str = static()

    def value(self, params: Params, state: None, key: jax.Array, *args: Any) -> jax.Array:
        with checks.tracing(self.name):
            return one_number(self.fun(params, key, *args), params, self.name)

    def gradient(self, params: Params, state: None, key: jax.Array, *args: Any) -> tuple[Params, None]:
        return jax.grad(self.value)(params, None, key, *args), None

    def hessian_diagonal(self, params: Params, state: None, key: jax.Array, *args: Any) -> Params:
        """For many parameters, Hutchinson's estimate."""
        point, split = ravel_pytree(params)
        times_hessian = jax.linearize(jax.grad(lambda point: self.value(split(point), None, key, *args)), point)[1]
        if point.size <= _MOST_EXACT:
            return split(jnp.diagonal(jax.vmap(times_hessian)(jnp.eye(point.size, dtype=point.dtype))))
        signs = jax.random.rademacher(jax.random.fold_in(key, 0), (_PROBES, point.size), point.dtype)
        return split(jnp.mean(signs * jax.vmap(times_hessian)(signs), axis=0))


def as_estimator(name: str, given: Any) -> GradientEstimator:
    if isinstance(given, GradientEstimator):
        return given
    if isinstance(given, type) or not callable(given):
        raise ValueError(f"{name} must be a function of the params and a key, or a GradientEstimator, not {given!r}")
    return NoisyFunction(given, name)
