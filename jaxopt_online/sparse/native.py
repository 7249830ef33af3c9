"""Have XLA's CPU backend compile a whole loop nest as one native function.

It does so unasked only for the smallest loops. Any other is run by an interpreter, one operation at a time,
which is tens of times slower on scalars.
"""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
from jax.custom_batching import sequential_vmap
from jax.extend.core import Jaxpr, jaxprs_in_params

try:
    from jax.experimental.xla_metadata import xla_metadata_call
except ImportError:
    from jax.experimental.scheduling_groups import xla_metadata_call  # type: ignore[no-redef]

Output = TypeVar("Output")

LARGEST_OPERAND = 1024
"""XLA hands arithmetic on larger arrays to libraries and threads, which a native function cannot call."""

# Sorts, scatters, matrix products and callbacks need the interpreter. So may whatever is not known here.
_ANY_SIZE = frozenset(
    """closed_call cond custom_jvp_call custom_vjp_call custom_vmap_call dynamic_slice dynamic_update_slice gather jit
    optimization_barrier scan while xla_metadata_call""".split()  # noqa: SIM905
)
_IF_SMALL = frozenset(
    """abs add add_any and atan atan2 broadcast_in_dim ceil clamp concatenate convert_element_type copy cos
    cosh div empty eq erf erfc exp exp2 expm1 floor ge gt integer_pow iota is_finite le log log1p logistic lt
    max min mul ne neg not or pad pow reduce_and reduce_max reduce_min reduce_or reduce_sum rem reshape round
    rsqrt select_n sign sin sinh slice split sqrt square squeeze stack stop_gradient sub tanh transpose
    unstack xor""".split()  # noqa: SIM905
)


def natively(function: Callable[..., Output], *args: Any) -> Output:
    """`function(*args)`, as one native function if all its operations allow that."""
    traced, shapes = jax.make_jaxpr(function, return_shape=True)(*args)

    def run(constants: list[Any], leaves: list[Any]) -> list[Any]:
        return jax.core.eval_jaxpr(traced.jaxpr, constants, *leaves)

    @sequential_vmap  # `vmap` would turn the writes into scatters, so it runs one whole call after another instead.
    def run_natively(constants: list[Any], leaves: list[Any]) -> list[Any]:
        # The XLA of jax 0.10 aborts on a native function with an unused argument. Returning one moves no data.
        kernel = xla_metadata_call(lambda *both: (run(*both), both[0]), xla_cpu_small_call="true", inlineable="false")
        if jax.__version_info__ < (0, 12):  # It also copies a known argument into the function, leaving it unused.
            constants, leaves = jax.lax.optimization_barrier((constants, leaves))
        return kernel(constants, leaves)[0]

    outputs = (run_natively if _can_be_native(traced.jaxpr) else run)(list(traced.consts), jax.tree.leaves(args))
    return jax.tree.unflatten(jax.tree.structure(shapes), outputs)


def _can_be_native(jaxpr: Jaxpr) -> bool:
    for equation in jaxpr.eqns:
        name = equation.primitive.name
        if name not in _ANY_SIZE:
            sizes = (getattr(each.aval, "size", 0) for each in (*equation.invars, *equation.outvars))
            if name not in _IF_SMALL or max(sizes) > LARGEST_OPERAND:
                return False
        if not all(map(_can_be_native, jaxprs_in_params(equation.params))):
            return False
    return True
