"""What the two delayed methods share."""

import abc

import jax

from jaxopt_online.online.solver import OnlineSolver, Setting
from jaxopt_online.online.state import Moment, OnlineState
from jaxopt_online.penalties import Penalty, Zero


class Postponing(OnlineSolver):
    """A method whose rounds are plain gradient steps, and which leaves the prox to a flush."""

    def __post_init__(self) -> None:
        super().__post_init__()
        if self._is_per_coordinate:
            raise ValueError(f"{type(self).__name__} takes one step size for all weights; for AdaGrad, use LazyProx")

    def revised(
        self, entry: jax.Array, gradient: jax.Array, weight: jax.Array, before: Moment, after: Moment
    ) -> jax.Array:
        return entry - after.step * gradient

    def lazy_part(self, penalty: Penalty) -> Penalty:
        return Zero()

    @abc.abstractmethod
    def flushed(self, setting: Setting, state: OnlineState) -> OnlineState:
        """The state with all that was postponed applied."""
