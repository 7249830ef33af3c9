"""Any smooth JAX function, plus a penalty."""

from collections.abc import Callable
from typing import Any

import jax

from jaxopt_online.core import checks
from jaxopt_online.core.pytree import Params, static
from jaxopt_online.penalties import Penalty
from jaxopt_online.problems.penalised import PenalisedProblem, one_number


class CompositeProblem(PenalisedProblem):
    """`fun(params, *args) + penalty(params)`, over any pytree. Solvers need a start.

    Args:
        fun: A deterministic, differentiable JAX function that returns a number.
        penalty: One of `penalties` or `sets`. `penalty.on(mask)` leaves some leaves free.
        args: A tuple of pytrees of arrays. They are traced, so new data does not compile again.
    """

    fun: Callable[..., jax.Array] = static()
    penalty: Penalty
    args: tuple[Any, ...] = ()

    def __post_init__(self) -> None:
        if not callable(self.fun):
            raise ValueError(f"fun must be a function of the params, not {self.fun!r}")
        if not isinstance(self.args, tuple | list):
            raise ValueError(f"args must be a tuple, such as (X, y) or (X,), not {type(self.args).__name__}")
        self._normalise(args=checks.finite_tree("args", tuple(self.args)))
        self._check_penalty()

    def data_term(self, params: Params) -> jax.Array:
        return one_number(self.fun(params, *self.args), params)
