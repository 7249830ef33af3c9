"""The mean of any JAX function over examples."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import scipy.sparse
from jax import lax

from jaxopt_online.core import checks, trees
from jaxopt_online.core.pytree import Params, static
from jaxopt_online.penalties import Penalty
from jaxopt_online.problems.curvature import curvature_near
from jaxopt_online.problems.penalised import Evaluation, one_number
from jaxopt_online.problems.row_problem import RowProblem
from jaxopt_online.sparse import Form
from jaxopt_online.sparse.bcoo import is_jax_sparse
from jaxopt_online.sparse.loops import take

_EXAMPLES_AT_ONCE = 256
"""Bounds the memory that the objective takes."""


class FiniteSumProblem(RowProblem):
    """`Σ s_i·fun(params, data[i]) / Σ s_i + penalty(params)`, over any pytree. Solvers need a start.

    Work is in the common type of the start's leaves, and at least in float32.

    Args:
        fun: A JAX function from the params and one example to a number.
        data: A pytree of arrays whose leading axis runs over the examples.
        penalty: One of `penalties` or `sets`. `penalty.on(mask)` leaves some leaves free.
        sample_weight: The `s_i`, zero or more.
    """

    fun: Callable[[Params, Any], jax.Array] = static()
    data: Any
    penalty: Penalty

    def __post_init__(self) -> None:
        if not callable(self.fun):
            raise ValueError(f"fun must be a function of the params and one example, not {self.fun!r}")
        leaves = jax.tree.leaves(self.data, is_leaf=is_jax_sparse)
        if any(is_jax_sparse(leaf) or scipy.sparse.issparse(leaf) for leaf in leaves):
            raise ValueError("data must hold dense arrays; for a sparse matrix, use LinearProblem")
        self._normalise(data=checks.finite_tree("data", self.data))
        shapes = [leaf.shape for leaf in jax.tree.leaves(self.data)]
        if len({shape[:1] for shape in shapes}) != 1 or shapes[0][:1] in ((), (0,)):
            raise ValueError(f"the arrays of data must share a leading axis of examples, but have shapes {shapes}")
        self._check_shared_fields(jnp.result_type(float))

    @property
    def n_rows(self) -> int:
        return len(jax.tree.leaves(self.data)[0])

    def losses(self, params: Params) -> jax.Array:
        loss = jax.checkpoint(lambda example: self.example_loss(params, example))
        return lax.map(loss, self.data, batch_size=min(self.n_rows, _EXAMPLES_AT_ONCE))

    def examples(self, form: Form, batch: jax.Array) -> Any:
        return jax.tree.map(lambda leaf: take(leaf, batch), self.data)

    def example_loss(self, params: Params, example: Any) -> jax.Array:
        with checks.tracing("fun"):
            return one_number(self.fun(params, example), params)

    def smoothness(self, params: Params) -> jax.Array:
        def of_example(example: Any) -> jax.Array:
            return curvature_near(jax.grad(lambda params: self.example_loss(params, example)), params)

        near_start = lax.map(of_example, self.data, batch_size=min(self.n_rows, _EXAMPLES_AT_ONCE))
        # An example that is flat here may curve elsewhere.
        return jnp.maximum(near_start, self.mean(near_start))

    def reduced_gradient(
        self, form: Form, batch: jax.Array, scales: jax.Array, params: Params, anchor: Evaluation
    ) -> Params:
        examples = self.examples(form, batch)
        gradient = jax.grad(lambda params: jnp.sum(scales * jax.vmap(self.example_loss, (None, 0))(params, examples)))
        return trees.plus(anchor.gradient, 1, trees.minus(gradient(params), gradient(anchor.params)))
