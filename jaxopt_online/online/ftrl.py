"""Follow the regularised leader, with proximal terms."""

import jax

from jaxopt_online.core import checks
from jaxopt_online.core.pytree import Number, static
from jaxopt_online.online.rda import DualAveraging
from jaxopt_online.online.state import Moment
from jaxopt_online.online.step_sizes import AdaGrad, Pace
from jaxopt_online.online.views import View


class FTRL(DualAveraging):
    """FTRL-Proximal (McMahan et al. 2013): a step size for each coordinate, and rounds that cost their non-zeros.

    For the elastic net, `w = -soft(u, t·l1) / ((beta + √Σg²)/step_size + t·l2)`. The factor `t`, which the paper
    lacks, gives the strengths the meaning that they have for every other solver. It takes any penalty that acts
    on each weight alone.

    Args:
        step_size: The paper's α. By default it is taken from the data, as for `AdaGrad`.
        beta: The paper's β, which is AdaGrad's `damping`.
        batch_size: The rows in a round.
        shuffle: Whether each pass takes the rows in a new random order.
    """

    step_size: Number | None = None
    beta: Number = 1.0
    batch_size: int = static(default=1)

    def __post_init__(self) -> None:
        super().__post_init__()
        if isinstance(self.step_size, Pace):
            raise ValueError("FTRL adapts its own step sizes, so step_size must be a number or None")
        self._normalise(beta=checks.magnitude("beta", self.beta, scalar=True))

    @property
    def _is_per_coordinate(self) -> bool:
        return True

    def pace_for(self, view: View) -> Pace:
        return AdaGrad(self.step_size, self.beta)

    def first_entry(self, weights: jax.Array, start: Moment) -> jax.Array:
        return -weights / start.step

    def played(self, entry: jax.Array, now: Moment) -> jax.Array:
        return now.penalty.prox(-now.step * entry, now.step * now.memory.total)

    def revised(
        self, entry: jax.Array, gradient: jax.Array, weight: jax.Array, before: Moment, after: Moment
    ) -> jax.Array:
        return entry + gradient - (1 / after.step - 1 / before.step) * self.played(entry, before)
