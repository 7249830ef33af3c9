"""The strong convexity `μ`, which sets the momentum of the accelerated methods; and Catalyst's way to add more."""

from typing import Any

import jax
import jax.numpy as jnp

from jaxopt_online.core import checks, trees
from jaxopt_online.core.pytree import Number, Params
from jaxopt_online.penalties import Penalty
from jaxopt_online.penalties.base import WrappedPenalty
from jaxopt_online.penalties.separable import ElasticNetBase
from jaxopt_online.problems.finite_sum import RowProblem
from jaxopt_online.problems.penalised import Evaluation
from jaxopt_online.sparse import Form


class ProximalPenalty(Penalty):
    """The penalty of `problem`, plus `(kappa/2)·‖params - centre‖²` on all the params, an intercept too."""

    problem: RowProblem
    centre: Params
    kappa: Number

    def value(self, params: Params) -> jax.Array:
        return self.problem.penalty_term(params) + self.kappa / 2 * trees.squared_norm(trees.minus(params, self.centre))

    def prox(self, params: Params, step: Number) -> Params:
        weight = step * self.kappa
        return self.problem.prox(trees.towards(params, weight / (1 + weight), self.centre), step / (1 + weight))

    @property
    def constrains(self) -> bool:
        return self.problem.penalty.constrains


class ProximalProblem(RowProblem):
    """The quadratic counts as penalty, so the rows, their gradients and their smoothness are the original's."""

    penalty: ProximalPenalty

    @classmethod
    def around(cls, problem: RowProblem, centre: Params, kappa: Number) -> "ProximalProblem":
        return cls(ProximalPenalty(problem, centre, kappa), sample_weight=problem.sample_weight)

    @property
    def original(self) -> RowProblem:
        return self.penalty.problem

    @property
    def n_rows(self) -> int:
        return self.original.n_rows

    def losses(self, params: Params) -> jax.Array:
        return self.original.losses(params)

    def examples(self, form: Form, batch: jax.Array) -> Any:
        return self.original.examples(form, batch)

    def example_loss(self, params: Params, example: Any) -> jax.Array:
        return self.original.example_loss(params, example)

    def evaluate(self, params: Params) -> Evaluation:
        return self.original.evaluate(params)

    def smoothness(self, params: Params) -> jax.Array:
        return self.original.smoothness(params)

    def reduced_gradient(
        self, form: Form, batch: jax.Array, scales: jax.Array, params: Params, snapshot: Evaluation
    ) -> Params:
        return self.original.reduced_gradient(form, batch, scales, params, snapshot)


def checked_convexity(given: Any) -> Number | None:
    return None if given is None else checks.magnitude("strong_convexity", given, scalar=True)


def convexity(given: Number | None, penalty: Penalty, like: jax.Array) -> jax.Array:
    """The user's `μ`, or else the least L2 strength.

    An intercept or a masked leaf has only the curvature of the loss. Where that is less, the rate suffers.
    """
    if isinstance(penalty, ProximalPenalty):
        return convexity(given, penalty.problem.penalty, like) + penalty.kappa
    if isinstance(penalty, WrappedPenalty):
        return convexity(given, penalty.inner, like)
    if given is None and isinstance(penalty, ElasticNetBase):
        given = penalty.strengths[1]
    return jnp.asarray(0 if given is None else given, like.dtype).min()
