"""What all problems that average a loss over rows have in common."""

import abc
import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxopt_online.core import checks
from jaxopt_online.core.pytree import Params
from jaxopt_online.core.trees import per_row
from jaxopt_online.problems.penalised import Evaluation, PenalisedProblem
from jaxopt_online.sparse import Form


class RowProblem(PenalisedProblem):
    """`Σ s_i·f_i(params) / Σ s_i + R(params)`, for sample weights `s`."""

    sample_weight: Any = dataclasses.field(default=None, kw_only=True)

    @property
    @abc.abstractmethod
    def n_rows(self) -> int: ...

    @abc.abstractmethod
    def losses(self, params: Params) -> jax.Array:
        """`f_i(params)` for every row."""

    @abc.abstractmethod
    def examples(self, form: Form, batch: jax.Array) -> Any:
        """Some rows, as a pytree of dense arrays with a leading axis."""

    @abc.abstractmethod
    def example_loss(self, params: Params, example: Any) -> jax.Array:
        """`f_i(params)` for one of `examples`."""

    @abc.abstractmethod
    def smoothness(self, params: Params) -> jax.Array:
        """For every row, the Lipschitz constant of `∇f_i`; an estimate near `params` if no bound is known."""

    @abc.abstractmethod
    def reduced_gradient(
        self, form: Form, batch: jax.Array, scales: jax.Array, params: Params, anchor: Evaluation
    ) -> Params:
        """`∇f(anchor) + Σ scale_i·(∇f_i(params) - ∇f_i(anchor))` over the rows of `batch`."""

    def sizes(self) -> dict[str, int]:
        return {"the number of rows": self.n_rows}

    def data_term(self, params: Params) -> jax.Array:
        return self.mean(self.losses(params))

    def shares(self, dtype: Any) -> jax.Array:
        """The sample weights, scaled to sum to one."""
        if self.sample_weight is None:
            return jnp.full(self.n_rows, 1 / self.n_rows, dtype)
        relative = self.sample_weight / self.sample_weight.max()  # The plain sum may overflow.
        return (relative / relative.sum()).astype(dtype)

    def weighted(self, values: jax.Array) -> jax.Array:
        """Each row's value times its share. A row of weight zero counts for nothing, even if it overflowed."""
        shares = per_row(self.shares(values.dtype), values)
        return jnp.where(shares == 0, 0, shares * values)

    def mean(self, values: jax.Array) -> jax.Array:
        return self.weighted(values).sum(axis=0)

    def check_complete(self) -> None:
        known = self.sample_weight is not None and not checks.is_traced(self.sample_weight)
        if known and not np.asarray(self.sample_weight).any():
            raise ValueError("sample_weight is zero for every row, so there is nothing to fit")

    def _check_shared_fields(self, dtype: Any) -> None:
        self._check_penalty()
        if self.sample_weight is not None:
            self._normalise(sample_weight=self._one_for_each_row("sample_weight", self.sample_weight, dtype))
            if not checks.is_traced(self.sample_weight):
                weights = np.asarray(self.sample_weight)
                checks.require("sample_weight", weights, weights >= 0, "zero or more")

    def _one_for_each_row(self, name: str, values: Any, dtype: Any) -> jax.Array:
        vector = checks.finite_leaf(name, values, dtype)
        if vector.shape != (self.n_rows,):
            raise ValueError(
                f"{name} must have one entry for each of the {self.n_rows} rows, but has shape {vector.shape}"
            )
        return vector
