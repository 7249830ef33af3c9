"""Online subgradient descent."""

import jax
import jax.numpy as jnp

from jaxopt_online.core.pytree import static
from jaxopt_online.online.solver import OnlineSolver
from jaxopt_online.online.state import Moment
from jaxopt_online.online.step_sizes import FromSmoothness, Pace
from jaxopt_online.online.views import View


class Subgradient(OnlineSolver):
    """`w ← w - η·g`, for a subgradient `g` of loss and penalty together, then projected onto any constraint.

    It makes no exact zeros. On a `μ`-strongly convex problem, the schedule `1/(μ·t)` has logarithmic regret.

    Args:
        step_size: `η0` in `η0/√t`, an optax schedule or `AdaGrad()`. By default it is taken from the data.
        batch_size: The rows in a round.
        shuffle: Whether each pass takes the rows in a new random order.
    """

    batch_size: int = static(default=1)

    def revised(
        self, entry: jax.Array, gradient: jax.Array, weight: jax.Array, before: Moment, after: Moment
    ) -> jax.Array:
        return after.penalty.project(entry - after.step * (gradient + weight * after.penalty.subgradient(entry)))

    def pace_for(self, view: View) -> Pace:
        pace = super().pace_for(view)
        if not isinstance(pace, FromSmoothness):
            return pace
        # With no prox to tame it, a strong ridge needs a short step. Along a ray, a norm adds no curvature.
        ones = jnp.ones(view.problem.weights_shape, view.problem.X.dtype)
        curvature = view.penalty.subgradient(2 * ones) - view.penalty.subgradient(ones)
        return pace.replace(penalty_smoothness=abs(curvature).max())
