"""What the methods share that correct each minibatch's gradient by a full gradient at a snapshot."""

import dataclasses
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from jaxopt_online.core import checks, trees
from jaxopt_online.core.batch_solver import rounding
from jaxopt_online.core.protocol import Iterate, Problem, State
from jaxopt_online.core.pytree import Params, static, stored
from jaxopt_online.finite_sum.sampling import Minibatch, Sampler
from jaxopt_online.finite_sum.solver import FiniteSumSolver, smooth_loss_need
from jaxopt_online.penalties.separable import is_ridge
from jaxopt_online.problems import Evaluation, RowProblem
from jaxopt_online.sparse import Form
from jaxopt_online.sparse.interface import Carry

Gradient = Callable[[Params], Params]


@stored
class Source(NamedTuple):
    """Of variance-reduced gradients."""

    sampler: Sampler
    smoothness: jax.Array
    """Of a drawn row's scaled loss: the mean of the rows' constants under importance sampling, else the largest."""

    def renewed(self) -> "Source":
        return self._replace(sampler=self.sampler.renewed())


class VarianceReduced(FiniteSumSolver[State]):
    """One step is a stage. The state has the snapshot as `params`, and a `source`."""

    step_size: Any = None
    _: dataclasses.KW_ONLY
    batch_size: int | None = static(default=None)
    inner_steps: int | None = static(default=None)
    sampling: str = static(default="importance")

    def __post_init__(self) -> None:
        self._check_step_size()
        self._check_sampling()

    def _check_step_size(self) -> None:
        if self.step_size is not None:
            self._normalise(step_size=checks.magnitude("step_size", self.step_size, positive=True, scalar=True))

    def _check_sampling(self) -> None:
        for name in ("batch_size", "inner_steps"):
            if (value := getattr(self, name)) is not None:
                self._normalise(**{name: checks.count(name, value)})
        checks.one_of("sampling", self.sampling, ("importance", "uniform"))

    def unmet_need(self, problem: Problem) -> str | None:
        return smooth_loss_need(problem) if isinstance(problem, RowProblem) else "a mean over rows"

    def evaluate_state(self, problem: RowProblem, prepared: None, state: Any) -> Iterate:
        """The snapshot is an average, with few exact zeros. A proximal gradient step makes them, and cannot do harm."""
        snapshot = problem.evaluate(state.params)
        if is_ridge(problem.penalty):  # There are no zeros to make.
            return Iterate(snapshot.params, problem.assess_by(snapshot.params, snapshot.data_term, snapshot), snapshot)
        model = problem.descend(snapshot.params, snapshot.gradient, 1 / state.source.smoothness)
        data_term = problem.data_term(model)
        # That holds for a true constant of smoothness, and a user's function has only an estimate.
        before = snapshot.data_term + problem.penalty_term(snapshot.params)
        is_safe = data_term + problem.penalty_term(model) <= before + rounding(before)
        model, data_term = trees.select(is_safe, (model, data_term), (snapshot.params, snapshot.data_term))
        return Iterate(model, problem.assess_by(model, data_term, snapshot), snapshot)

    def rows_per_batch(self, problem: RowProblem) -> int:
        """`b`; by default `√n`."""
        return self.batch_size or math.isqrt(problem.n_rows)

    def steps_per_stage(self, problem: RowProblem) -> int:
        """`m`; by default one pass."""
        return self.inner_steps or -(-problem.n_rows // self.rows_per_batch(problem))

    def passes(self, problem: RowProblem, steps: jax.Array | int, like: jax.Array) -> jax.Array:
        """The work of a full gradient and of `steps` minibatches."""
        return 1 + jnp.asarray(steps, like.dtype) * (self.rows_per_batch(problem) / problem.n_rows)

    def step_size_or(self, default: jax.Array) -> jax.Array:
        return default if self.step_size is None else jnp.asarray(self.step_size, default.dtype)

    def source(self, problem: RowProblem, params: Params, seed: jax.Array) -> Source:
        constants = problem.smoothness(params)
        shares = problem.row_weights(constants.dtype)
        if self.sampling == "importance":
            sampler, smoothness = Sampler.of(shares, constants, seed), problem.mean(constants)
        else:
            sampler = Sampler.of(shares, jnp.ones_like(constants), seed)
            smoothness = jnp.where(shares > 0, constants, 0).max()
        return Source(sampler, jnp.where(smoothness > 0, smoothness, 1))

    def run_stage(
        self,
        problem: RowProblem,
        source: Source,
        snapshot: Evaluation,
        steps: jax.Array | int,
        update: Callable[[Carry, jax.Array, Gradient], Carry],
        carry: Carry,
    ) -> Carry:
        """`carry = update(carry, k, gradient)` for `k = 1 … steps`, where `gradient` uses the `k`th minibatch."""

        def play(form: Form, carry: Carry, k: jax.Array, minibatch: Minibatch) -> Carry:
            return update(carry, k, lambda params: problem.reduced_gradient(form, *minibatch, params, snapshot))

        return source.sampler.run(self.rows_per_batch(problem), steps, play, carry)
