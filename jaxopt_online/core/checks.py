"""Checks of users' values. A traced value has no content to check, and passes."""

import math
import numbers
from collections.abc import Collection, Iterator
from contextlib import contextmanager
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxopt_online.core.platforms import full_precision
from jaxopt_online.core.pytree import Number

_ALIGNMENT = 64
_BLOCK = 2**19
"""Numbers that fit the last cache. glibc copies a block that fits the second cache at a third of the speed."""


def is_traced(tree: Any) -> bool:
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(tree))


def is_known(tree: Any) -> bool:
    """Whether work on `tree` is done at once. Within a caller's `jit` it is traced, even on arrays that are not."""
    return not is_traced((tree, jax.device_put(0)))


@contextmanager
def tracing(name: str) -> Iterator[None]:
    """Around the call of a user's function, which may have been written for NumPy, and may feed a certificate."""
    try:
        with full_precision():
            yield
    except (jax.errors.JAXTypeError, jax.errors.JAXIndexError) as error:
        raise ValueError(
            f"{name} is traced by JAX, so it must use jax.numpy and jnp.where, not NumPy, SciPy, float() or `if` on "
            f"its arguments ({type(error).__name__}). Code that needs no gradient can be wrapped in jax.pure_callback"
        ) from error


def require(name: str, values: np.ndarray, valid: np.ndarray | np.bool_, expected: str) -> None:
    """Raise a `ValueError` that names the first place where `valid` is false."""
    if not valid.all():
        place = np.unravel_index(np.argmin(valid), values.shape)
        index = f"[{', '.join(map(str, place))}]" if place else ""
        raise ValueError(f"{name} must be {expected}, but {name}{index} is {values[place]}")


def real_array(name: str, value: Any) -> np.ndarray:
    """`value` on the host, refused unless it holds real numbers."""
    try:
        array = np.asarray(value)
    except ValueError:
        raise ValueError(f"{name} must be an array, but its rows differ in length") from None
    if array.dtype == object and all(isinstance(item, numbers.Real) for item in array.flat):
        return array.astype(np.float64)
    if array.dtype.kind not in "biuf" and not jnp.issubdtype(array.dtype, jnp.floating):
        found = repr(value) if array.ndim == 0 else f"values of type {array.dtype}"
        remedy = "; the estimators take frames with categories or text" if hasattr(value, "columns") else ""
        raise ValueError(f"{name} must hold real numbers, not {found}{remedy}")
    return array


def finite_array(name: str, value: Any, dtype: Any) -> np.ndarray:
    """`value` on the host as `dtype`, refused unless every entry is finite there."""
    array = real_array(name, value)
    with np.errstate(over="ignore"):
        converted = array.astype(dtype, copy=False)
    fits = converted == array if converted.dtype.kind in "iu" else np.isfinite(converted)
    require(name, array, fits, f"finite in {converted.dtype}")
    return converted


def device_copy(array: np.ndarray, length: int | None = None) -> jax.Array:
    """`array` on the device; a vector is padded with zeros to `length`.

    `device_put` may share memory that the caller writes to later, and `jnp.array` compiles for each shape. So the
    former is given a private copy, aligned so that a CPU takes it over as it is.
    """
    copy = aligned_zeros(array.shape if length is None else (length,), array.dtype)
    copy.reshape(-1)[: array.size].reshape(array.shape)[...] = array
    return jax.device_put(copy)


def on_device_if_exact(tree: Any) -> Any:
    """Where JAX would cut float64 to float32, all of `tree` stays in NumPy."""
    is_exact = all(jax.dtypes.canonicalize_dtype(leaf.dtype) == leaf.dtype for leaf in jax.tree.leaves(tree))
    return jax.device_put(tree) if is_exact else tree


def aligned_zeros(shape: tuple[int, ...], dtype: Any) -> np.ndarray:
    """An array that `device_put` hands to a CPU without a copy."""
    n_bytes = math.prod(shape) * np.dtype(dtype).itemsize
    space = np.zeros(n_bytes + _ALIGNMENT, np.uint8)
    return space[-space.ctypes.data % _ALIGNMENT :][:n_bytes].view(dtype).reshape(shape)


def finite_leaf(name: str, value: Any, dtype: Any) -> jax.Array:
    """`value` on the device as `dtype`, refused unless every entry is finite there."""
    if is_traced(value):
        return jnp.asarray(value, dtype)
    array, is_ready = real_array(name, value), isinstance(value, jax.Array) and value.dtype == dtype
    if array.size <= _BLOCK or np.dtype(dtype).kind != "f":
        checked = finite_array(name, array, dtype)
        return value if is_ready else device_copy(checked)  # type: ignore[no-any-return]
    copy, rows = array if is_ready else aligned_zeros(array.shape, dtype), max(_BLOCK * len(array) // array.size, 8)
    for start in range(0, len(array), rows):  # Each block is checked while it is in the cache.
        if not is_ready:
            with np.errstate(over="ignore"):
                copy[start : start + rows] = array[start : start + rows]
        if not np.isfinite(copy[start : start + rows]).all():
            finite_array(name, array, dtype)
    return value if is_ready else jax.device_put(copy)  # type: ignore[no-any-return]


def as_leaf(array: np.ndarray) -> Number:
    """One type for every spelling of a number, so that `1` after `0.5` does not compile again."""
    return float(array) if array.ndim == 0 else device_copy(array.astype(jnp.result_type(float)))


def magnitude(name: str, value: Any, *, positive: bool = False, scalar: bool = False) -> Number:
    """A strength, radius or step size: finite, and not negative."""
    if scalar and np.ndim(value) != 0:
        raise ValueError(f"{name} must be one number, but has shape {np.shape(value)}")
    if is_traced(value):
        return jnp.asarray(value)
    if callable(value):
        raise ValueError(f"{name} must be a number, not a function. optax.inject_hyperparams can schedule a penalty")
    array = finite_array(name, value, np.float64)
    require(name, array, array > 0 if positive else array >= 0, "positive" if positive else "zero or more")
    return as_leaf(array)


def fraction(name: str, value: Any) -> Number:
    checked = magnitude(name, value, scalar=True)
    if not is_traced(checked) and checked > 1:
        raise ValueError(f"{name} must be a fraction from 0 to 1, not {value}")
    return checked


def random_key(key: Any) -> None:
    """Refuse anything but None or one key, of either of JAX's kinds."""
    if key is None:
        return
    is_array = isinstance(key, jax.Array | np.ndarray)
    is_typed = is_array and jax.dtypes.issubdtype(key.dtype, jax.dtypes.prng_key) and key.ndim == 0
    if not is_typed and not (is_array and key.dtype == np.uint32 and key.ndim == 1):
        raise ValueError(f"key must be one JAX key, such as jax.random.key(0), not {key!r}")


def count(name: str, value: Any, *, least: int = 1) -> int:
    """A whole number that fits a 32-bit counter."""
    if is_traced(value):
        raise ValueError(f"{name} fixes a shape, so it cannot be traced: pass a Python integer")
    array = np.asarray(value)
    if array.ndim or array.dtype.kind not in "iu" or not least <= int(array) < 2**31:
        raise ValueError(f"{name} must be a whole number from {least} to 2**31 - 1, not {value!r}")
    return int(array)


def period(name: str, value: Any) -> int | jax.Array:
    """A count of rounds that fixes no shape, and so may be traced."""
    return value if is_traced(value) else count(name, value)


def switch(name: str, value: Any) -> bool:
    if not isinstance(value, numbers.Integral | np.bool_):
        raise ValueError(f"{name} must be True or False, not {value!r}")
    return bool(value)


def one_of(name: str, value: Any, choices: Collection[str]) -> None:
    if value not in choices:
        raise ValueError(f"{name} must be {' or '.join(map(repr, choices))}, not {value!r}")


def finite_tree(name: str, tree: Any) -> Any:
    """`tree` with every leaf on the device, refused unless all are finite."""

    def checked(path: Any, leaf: Any) -> jax.Array:
        where = name + jax.tree_util.keystr(path)
        dtype = leaf.dtype if isinstance(leaf, jax.Array) else real_array(where, leaf).dtype
        if jax.dtypes.issubdtype(dtype, jax.dtypes.prng_key):
            return leaf
        return finite_leaf(where, leaf, jax.dtypes.canonicalize_dtype(dtype))

    return jax.tree.map_with_path(checked, tree)
