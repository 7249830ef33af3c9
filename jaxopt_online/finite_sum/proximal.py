"""A problem plus a quadratic that keeps its solution near a given point."""

from typing import Any

import jax

from jaxopt_online.core import trees
from jaxopt_online.core.pytree import Number, Params
from jaxopt_online.penalties import Penalty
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
        pull = step * self.kappa
        return self.problem.prox(trees.towards(params, pull / (1 + pull), self.centre), step / (1 + pull))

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
