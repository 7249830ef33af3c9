"""The top eigenpair or singular pair of a matrix that is known by its products (Lanczos 1950)."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from jaxopt_online.core.numerics import matmul, ratio
from jaxopt_online.core.pytree import Number

MatVec = Callable[[jax.Array], jax.Array]

Tolerance = Callable[[jax.Array], Number]
"""From the value that has been found to the error that may be left in it."""

_BASIS_SIZE = 24
"""The Krylov vectors between two restarts. A matrix with no more rows than this is decomposed in full."""

_MOST_CYCLES = 50
_ROUNDINGS = 16


class Eigenpair(NamedTuple):
    vector: jax.Array
    value: jax.Array
    error: jax.Array
    """The norm of the residual. An eigenvalue lies this near, but in a tight cluster it may not be the top one."""


class SingularPair(NamedTuple):
    left: jax.Array
    right: jax.Array
    value: jax.Array
    error: jax.Array


class _Cycle(NamedTuple):
    pair: Eigenpair
    start: jax.Array
    is_done: jax.Array
    number: jax.Array


def random_start(size: int, entries: jax.Array) -> jax.Array:
    """Drawn afresh for each matrix, so that no direction can stay hidden throughout a run."""
    seed = lax.bitcast_convert_type(entries.astype(jnp.float32), jnp.uint32).sum(dtype=jnp.uint32)
    return jax.random.uniform(jax.random.key(seed), (size,), entries.dtype, -1, 1)


def is_exact(shape: tuple[int, ...]) -> bool:
    """Whether the pair of a matrix of this shape is sure to be the top one."""
    return min(shape) <= _BASIS_SIZE


def top_eigenpair(matvec: MatVec, start: jax.Array, tolerance: Tolerance) -> Eigenpair:
    """Of a symmetric matrix whose entries are of order one. Each cycle restarts from the last one's vector."""
    if is_exact(start.shape):
        matrix = lax.map(matvec, jnp.eye(start.size, dtype=start.dtype))
        vector = jnp.linalg.eigh(matrix)[1][:, -1]
        return _pair_of(vector, matmul(matrix, vector))
    floor = _ROUNDINGS * jnp.finfo(start.dtype).eps

    def cycle(last: _Cycle) -> _Cycle:
        pair, scale = _ritz_pair(matvec, last.pair.vector, last.start)
        is_done = ~(pair.error > jnp.maximum(tolerance(pair.value), floor * scale))
        return _Cycle(pair, last.pair.vector, is_done, last.number + 1)

    zero = jnp.zeros((), start.dtype)
    first = _Cycle(Eigenpair(_unit(start), zero, zero), jnp.zeros_like(start), jnp.asarray(False), jnp.int32(0))
    return lax.while_loop(lambda last: ~last.is_done & (last.number < _MOST_CYCLES), cycle, first).pair


def top_singular_pair(
    matvec: MatVec, rmatvec: MatVec, shape: tuple[int, ...], entries: jax.Array, tolerance: Tolerance
) -> SingularPair:
    """`entries` holds the matrix's non-zeros. Both vectors have length one, but one is zero if the matrix is."""
    if shape[0] < shape[1]:
        right, left, value, error = top_singular_pair(rmatvec, matvec, shape[::-1], entries, tolerance)
        return SingularPair(left, right, value, error)
    largest = abs(entries).max()  # Dividing by it keeps the squares in range.

    def tolerance_of_square(square: jax.Array) -> jax.Array:
        value = jnp.sqrt(jnp.maximum(square, 0))
        return 2 * value * ratio(tolerance(largest * value), largest)

    right, square, residual = top_eigenpair(
        lambda vector: ratio(rmatvec(ratio(matvec(vector), largest)), largest),
        random_start(shape[1], entries),
        tolerance_of_square,
    )
    left = ratio(matvec(right), largest)
    value = jnp.linalg.norm(left)
    error = ratio(residual, value + jnp.sqrt(square + residual))
    return SingularPair(ratio(left, value), right, largest * value, largest * error)


def _ritz_pair(matvec: MatVec, start: jax.Array, earlier: jax.Array) -> tuple[Eigenpair, jax.Array]:
    """The best pair in the Krylov space of `start`, and the size of the matrix there.

    The start of the `earlier` cycle joins that space, and so acts as the momentum of conjugate gradients.
    """
    negligible = _ROUNDINGS * jnp.finfo(start.dtype).eps

    def extend(vectors: tuple[jax.Array, jax.Array], number: jax.Array) -> tuple[Any, jax.Array]:
        basis, vector = vectors
        basis = basis.at[number].set(vector)
        product = matvec(vector)
        remainder = candidate = jnp.where(number == _BASIS_SIZE - 2, earlier, product)
        for _ in range(2):  # Once leaves too much of the basis in a short remainder.
            remainder = remainder - matmul(matmul(basis, remainder), basis)
        is_new = jnp.linalg.norm(remainder) > negligible * jnp.linalg.norm(candidate)
        return (basis, jnp.where(is_new, _unit(remainder), 0)), product

    (basis, _), products = lax.scan(
        extend, (jnp.zeros((_BASIS_SIZE, start.size), start.dtype), start), jnp.arange(_BASIS_SIZE)
    )
    projected = matmul(basis, products.T)
    scale = jnp.linalg.norm(projected)
    # If the space ran out early, the empty rows must not give zero as an eigenvalue.
    unused = jnp.where(basis.any(axis=1), 0, jnp.where(scale > 0, -2 * scale, -1))
    coefficients = jnp.linalg.eigh(projected + jnp.diag(unused))[1][:, -1]
    return _pair_of(matmul(coefficients, basis), matmul(coefficients, products)), scale


def _pair_of(vector: jax.Array, product: jax.Array) -> Eigenpair:
    value = matmul(vector, product)
    return Eigenpair(_unit(vector), value, jnp.linalg.norm(product - value * vector))


def _unit(vector: jax.Array) -> jax.Array:
    return ratio(vector, jnp.linalg.norm(vector))
