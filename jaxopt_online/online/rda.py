"""Regularised dual averaging."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from jaxopt_online.core.pytree import static, stored
from jaxopt_online.online.counting import Sum
from jaxopt_online.online.solver import OnlineSolver
from jaxopt_online.online.state import Moment
from jaxopt_online.penalties import Coupling, Penalty
from jaxopt_online.problems import RowProblem


class DualAveraging(OnlineSolver):
    """A method whose weights are a closed form of sums, so that nothing is ever owed. Its memory is `t`."""

    def first_memory(self, problem: RowProblem, dtype: Any) -> Sum:
        return Sum.zero(dtype)

    def advanced(self, memory: Sum, penalty: Penalty, step: Any, weight: jax.Array) -> Sum:
        return memory.plus(weight)

    def lazy_part(self, penalty: Penalty) -> Penalty | None:
        return None if penalty.coupling is Coupling.ALL else penalty


@stored
class _Sums(NamedTuple):
    start: jax.Array
    gradients: jax.Array


class RDA(DualAveraging):
    """`w = prox_{t·η·R}(w_start - η·Σg)` (Xiao 2010). It takes any penalty.

    A weight is zero for as long as its mean gradient is within the L1 strength, which makes sparse models. Unless
    the penalty ties all weights together, a round on sparse rows costs its non-zeros.

    Args:
        step_size: `η0` in `η0/√t`, an optax schedule or `AdaGrad()`. By default it is taken from the data.
        batch_size: The rows in a round.
        shuffle: Whether each pass takes the rows in a new random order.
    """

    batch_size: int = static(default=1)

    def first_entry(self, weights: jax.Array, start: Moment) -> _Sums:
        return _Sums(weights, jnp.zeros_like(weights))

    def played(self, entry: _Sums, now: Moment) -> jax.Array:
        return now.penalty.prox(entry.start - now.step * entry.gradients, now.step * now.memory.total)

    def revised(self, entry: _Sums, gradient: jax.Array, weight: jax.Array, before: Moment, after: Moment) -> _Sums:
        return entry._replace(gradients=entry.gradients + gradient)
