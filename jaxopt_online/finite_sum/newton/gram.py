"""The subproblem on a Gram matrix, which never sees the data: by a linear system, by coordinates, or by products."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxopt_online.core.numerics import matmul, ratio, rounding_allowance
from jaxopt_online.core.pytree import Number
from jaxopt_online.finite_sum.newton.accelerated import minimise_quadratic
from jaxopt_online.finite_sum.newton.coordinate_descent import has_descended, next_random
from jaxopt_online.penalties import Coupling, Penalty
from jaxopt_online.penalties.norms import at_feature
from jaxopt_online.penalties.separable import is_ridge
from jaxopt_online.problems import LinearProblem
from jaxopt_online.sparse.loops import count_up, natively, read, read_run, when, write

_MOST_SWEEPS = 1000
_VISIT_COST = 16
_ENTRIES_A_NONZERO = 8
"""So many of a row's entries take the time of one non-zero in a scalar loop."""


class GramModel(NamedTuple):
    """A quadratic whose Hessian is `norms·gram·norms`, on its first `n_tiles` tiles of `width` weights."""

    gradient: jax.Array
    gram: jax.Array
    norms: jax.Array
    n_tiles: jax.Array | int
    width: int

    @classmethod
    def of_sparse(cls, problem: LinearProblem, gradient: jax.Array, curvatures: jax.Array) -> "GramModel":
        hessian = problem.X.gram(curvatures)
        hessian += jnp.diag(rounding_allowance(jnp.diag(hessian)))
        if problem.fit_intercept:
            sums = problem.X.rmatvec(curvatures)
            hessian -= jnp.outer(sums, ratio(sums, curvatures.sum()))
        return cls(gradient, hessian, jnp.ones_like(gradient), 1, len(gradient))

    def diagonal(self) -> jax.Array:
        return jnp.square(self.norms) * jnp.diag(self.gram) + rounding_allowance(jnp.zeros_like(self.norms))

    def times(self, move: jax.Array) -> jax.Array:
        scaled = (self.norms * move).astype(self.gram.dtype)

        def add(tile: jax.Array, total: jax.Array) -> jax.Array:
            return total + matmul(*(read_run(each, tile * self.width, self.width) for each in (scaled, self.gram)))

        return self.norms * lax.fori_loop(0, self.n_tiles, add, jnp.zeros_like(scaled))

    def minimum(self, penalty: Penalty, weights: jax.Array, one_pass: Number, rng: jax.Array) -> tuple[jax.Array, Any]:
        """Weights near that of the model plus `penalty`, and the work over `one_pass`, which is in non-zeros."""
        if is_ridge(penalty):
            return self._by_linear_system(penalty.subgradient(jnp.ones_like(weights)), weights), 0
        if penalty.coupling is Coupling.NONE:
            return self._by_coordinates(penalty, weights, one_pass, rng)
        weights, products = minimise_quadratic(self.times, self.diagonal(), self.gradient, penalty, weights)
        return weights, products * self.n_tiles * (self.width * len(weights) / _ENTRIES_A_NONZERO) / one_pass

    def _by_linear_system(self, l2: jax.Array, weights: jax.Array) -> jax.Array:
        """Rounding may leave the matrix indefinite, which Cholesky's method cannot take."""
        scales = lax.rsqrt(abs(self.diagonal() + l2))
        hessian = jnp.outer(scales * self.norms, scales * self.norms) * self.gram
        hessian = jnp.where(jnp.eye(len(l2), dtype=bool), 1, hessian)
        return weights - scales * jnp.linalg.solve(hessian, scales * (self.gradient + l2 * weights))

    def _by_coordinates(self, penalty: Penalty, weights: jax.Array, one_pass: Number, rng: jax.Array) -> Any:
        """Each sweep has an order of its own, since a fixed one can be `d` times slower on correlated features."""
        places, diagonal = jnp.arange(len(weights), dtype=jnp.uint32), self.diagonal()
        size = jnp.max(jnp.where((self.norms > 0) | (weights != 0), places, 0)) + 1  # Padding is not visited.
        # Weights that move by no more than their last digits would never settle.
        least_gain = jnp.finfo(weights.dtype).eps ** 2 * jnp.sum(diagonal * weights * weights)
        mask = np.uint32(2**32 - 1) >> lax.clz(jnp.maximum(size - 1, 1))
        table = jnp.stack([diagonal, self.gradient, self.norms], axis=1)

        def visit(feature: jax.Array, sweep: _Sweep) -> _Sweep:
            (curvature, slope, norm), old = read(table, feature), read(sweep.weights, feature)
            slope += norm * read(sweep.residual, feature)
            new = at_feature(penalty, feature).prox(old - slope / curvature, 1 / curvature)
            # All that needs the old weight comes before its write, or XLA would copy all the weights.
            new, change = lax.optimization_barrier(jnp.stack([new, new - old]))
            factor = (change * norm).astype(self.gram.dtype)

            def add(tile: jax.Array, residual: jax.Array) -> jax.Array:
                start = tile * self.width
                entries = lax.dynamic_slice(self.gram, (feature, start), (1, self.width), allow_negative_indices=False)
                moved = read_run(residual, start, self.width) + factor * entries[0]
                return lax.dynamic_update_slice(residual, moved, (start,), allow_negative_indices=False)

            residual = count_up(jnp.where(factor != 0, self.n_tiles, 0), add, sweep.residual)
            progress = jnp.stack([curvature * change * change, (factor != 0).astype(change.dtype)])
            return _Sweep(write(sweep.weights, feature, new), residual, sweep.progress + progress)

        def sweep_again(run: Any) -> Any:
            sweep, rng, first_gain, work, count, _ = run
            stride, offset = rng // 2**20 | 1, rng // 2**8  # An odd stride reaches every place modulo a power of two.

            def visit_place(place: jax.Array, sweep: _Sweep) -> _Sweep:
                feature = (offset + stride * place) & mask
                return when(feature < size, lambda sweep: visit(feature, sweep), sweep)

            sweep = count_up(mask + 1, visit_place, sweep._replace(progress=jnp.zeros_like(sweep.progress)))
            gain, moved = sweep.progress
            first_gain = jnp.where(work == 0, gain, first_gain)
            work += (_VISIT_COST + moved / _ENTRIES_A_NONZERO) * size.astype(work.dtype)
            is_done = has_descended(gain, first_gain, work / one_pass) | (gain <= least_gain) | (count >= _MOST_SWEEPS)
            return sweep, next_random(rng), first_gain, work, count + 1, is_done

        def descend(weights: jax.Array, residual: jax.Array, rng: jax.Array) -> tuple[jax.Array, jax.Array]:
            zero, sweep = jnp.zeros((), weights.dtype), _Sweep(weights, residual, jnp.zeros(2, weights.dtype))
            run = lax.while_loop(lambda run: ~run[-1], sweep_again, (sweep, rng, zero, zero, zero, jnp.bool(0)))
            return run[0].weights, run[3] / one_pass

        return natively(descend, weights, jnp.zeros(len(weights), self.gram.dtype), rng)


class _Sweep(NamedTuple):
    weights: jax.Array
    residual: jax.Array
    """The change in the gradient, over the norms."""
    progress: jax.Array
    """`Σ curvature·change²`, and the number of weights that moved."""
