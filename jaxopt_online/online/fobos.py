"""Online proximal gradient descent."""

import jax

from jaxopt_online.core.pytree import static
from jaxopt_online.online.solver import OnlineSolver
from jaxopt_online.online.state import Moment


class FOBOS(OnlineSolver):
    """`w ← prox(w - η·g)` on every weight in every round (Duchi and Singer 2009). It takes any penalty.

    On a set, this is greedy projection (Zinkevich 2003). On sparse rows `LazyProx(catch_up="before")` has the
    same iterates, and is far faster.

    Args:
        step_size: `η0` in `η0/√t`, an optax schedule or `AdaGrad()`. By default it is taken from the data.
        batch_size: The rows in a round.
        shuffle: Whether each pass takes the rows in a new random order.
    """

    batch_size: int = static(default=1)

    def revised(
        self, entry: jax.Array, gradient: jax.Array, weight: jax.Array, before: Moment, after: Moment
    ) -> jax.Array:
        return after.penalty.prox_after(entry, after.step * gradient, after.step * weight)
