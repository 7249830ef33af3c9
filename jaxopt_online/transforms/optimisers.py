"""`lazy_prox`, `fobos`, `rda` and `ftrl`.

Each is a whole optimiser, which applies the learning rate and the sign itself. It goes last in a chain, and its
`update` needs the params. Any leaf of the gradients may be a BCOO array.
"""

from typing import Any

import jax
import jax.numpy as jnp
import optax

from jaxopt_online.core import checks
from jaxopt_online.core.pytree import Number, Params
from jaxopt_online.online.machinery.state import RoundCounter
from jaxopt_online.penalties import Penalty
from jaxopt_online.transforms import rows
from jaxopt_online.transforms.adapters import ADAPTERS
from jaxopt_online.transforms.state import ProximalState, register_with_flax
from jaxopt_online.transforms.updates import init_state, updates_and_state


def lazy_prox(
    learning_rate: optax.ScalarOrSchedule, penalty: Penalty, *, catch_up: str = "after"
) -> optax.GradientTransformation:
    """Proximal gradient descent that touches only the weights with a gradient, as `jaxopt_online.LazyProx` does.

    The others fall behind, so evaluate and export `caught_up(params, state)`.

    Args:
        learning_rate: A constant, or an optax schedule.
        penalty: L1, L2, the elastic net or the group lasso; a box; or a box added to one of the first three.
        catch_up: "after" takes the gradient at the stored weights, and catches them up after the step. "before" has
            the iterates of `fobos`, if `sparse_value_and_grad` is given the state.
    """
    checks.one_of("catch_up", catch_up, ("after", "before"))
    return _transformation(f"lazy_prox({catch_up=})", learning_rate, penalty)


def fobos(learning_rate: optax.ScalarOrSchedule, penalty: Penalty) -> optax.GradientTransformation:
    """`w ← prox(w - η·g)` on every weight in every step (Duchi and Singer 2009). It takes any penalty."""
    return _transformation("fobos", learning_rate, penalty)


def rda(learning_rate: optax.ScalarOrSchedule, penalty: Penalty) -> optax.GradientTransformation:
    """`w = prox_{t·η·R}(w_start - η·Σg)`, for the latest rate `η` (Xiao 2010). It takes any penalty."""
    return _transformation("rda", learning_rate, penalty)


def ftrl(
    learning_rate: optax.ScalarOrSchedule, penalty: Penalty, *, beta: Number = 1.0
) -> optax.GradientTransformation:
    """FTRL-Proximal (McMahan et al. 2013), in which a weight's step size is `learning_rate / (beta + √Σg²)`.

    It takes any penalty that acts on each weight alone. The strengths are those of one step, as for the others.
    """
    return _transformation("ftrl", learning_rate, penalty, checks.magnitude("beta", beta, scalar=True))


def inverse_sqrt(first: Number) -> optax.Schedule:
    """The schedule `first / √t` for step `t = 1, 2, …`, under which the methods' regret is `O(√T)`.

    >>> print(inverse_sqrt(0.5)(3))
    0.25
    """
    first = checks.magnitude("first", first, scalar=True)
    return lambda count: first / jnp.sqrt(jnp.asarray(count, float) + 1)


def _transformation(
    made_by: str, learning_rate: Any, penalty: Penalty, damping: Number = 0.0
) -> optax.GradientTransformation:
    # A solver may hold the result, and a checkpoint then names these functions and the variables that they close over.
    name = made_by.partition("(")[0]
    _check_penalty(made_by, name, penalty)
    if not callable(learning_rate):
        learning_rate = checks.magnitude("learning_rate", learning_rate, scalar=True)

    def rate_after(counter: RoundCounter) -> Number:
        rate = learning_rate(counter.as_integer()) if callable(learning_rate) else learning_rate
        if jnp.ndim(rate):
            raise ValueError(f"a learning_rate schedule must return one number, not one of shape {jnp.shape(rate)}")
        return rate

    def init(params: Params) -> ProximalState:
        _check_params(penalty, params)
        register_with_flax()
        return init_state(made_by, penalty, rate_after(RoundCounter.zero()), damping, params)

    def update(updates: Any, state: ProximalState, params: Params = None) -> tuple[Any, ProximalState]:
        if params is None:
            raise ValueError(f"{name} needs the params: call update(gradients, state, params)")
        if not isinstance(state, ProximalState) or state.made_by != made_by:
            found = getattr(state, "made_by", type(state).__name__)
            raise ValueError(f"state must come from the init or update of {made_by}, but is that of {found}")
        gradients = rows.matched("gradients", updates, params)
        return updates_and_state(state, penalty, rate_after(state.counter), damping, gradients, params)

    return optax.GradientTransformation(init, update)


def _check_penalty(made_by: str, name: str, penalty: Penalty) -> None:
    if not isinstance(penalty, Penalty):
        raise ValueError(f"penalty must be one such as penalties.L1(0.01), not {penalty!r}")
    if not penalty.has_prox:
        raise ValueError(f"{name} needs a penalty with a prox, and {type(penalty).__name__} has none")
    if need := ADAPTERS[made_by].solver.penalty_need(penalty):
        raise ValueError(f"{name} needs {need}; fobos and rda take any")


def _check_params(penalty: Penalty, params: Params) -> None:
    leaves, _ = rows.named_leaves("params", params)
    for name, leaf in leaves.items():
        if not jnp.issubdtype(dtype := jnp.result_type(leaf), jnp.floating):
            raise ValueError(f"{name} must hold real floating-point numbers, not {dtype}")
    if jax.tree.leaves(params):  # A mask may leave a transformation none.
        penalty.check(params)
