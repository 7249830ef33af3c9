"""The stochastic proximal DC algorithm (Nitanda and Suzuki 2017)."""

import dataclasses
from typing import TYPE_CHECKING, Any

import jax
import jax.numpy as jnp
from jax import lax

from jaxopt_online.core import checks, trees
from jaxopt_online.core.batch_solver import Work
from jaxopt_online.core.protocol import Problem
from jaxopt_online.core.pytree import Number, Params, static
from jaxopt_online.core.random import next_seed, random_words
from jaxopt_online.dc.inner import Optax, SelfTuning, is_optimiser
from jaxopt_online.dc.solver import OUTPUTS, SamplingSolver, SamplingState, with_candidate
from jaxopt_online.dc.subproblem import Subproblem, curvature_of_g, default_mu
from jaxopt_online.problems import DCProblem
from jaxopt_online.problems.dc import key_at

if TYPE_CHECKING:
    from optax import GradientTransformation

_FOR_H, _FOR_CURVATURE, _FOR_CHOICE, _FOR_G = range(4)
"""Places among the keys of an iteration. Those of `g` go on from the last."""


class SPD(SamplingSolver):
    """A step draws one estimate `v` of `∇h(x)`, and from `x` runs an inner solver on `g(y) - ⟨v, y⟩ + ½‖y - x‖²_H`.

    Args:
        inner: Any optax optimiser. By default proximal SGD, with a step size that follows curvature and noise.
        inner_steps: Its steps in each iteration. Each draws a gradient of `g`.
        mu: `μ`. By default a tenth of the curvature of `g`, measured at each iterate.
        metric: "scalar" for `H = μI`, or "hessian" for `H = |diag ∇²h(x)| + μI`.
        output: The "last" iterate; or a "random" one of those after each step, as the theory has it for a smooth
            `h`; or "random-start", one of those before each step, as it has for any `h`.
        warm_start: Whether `inner` keeps its moments and its place in a schedule from one subproblem to the next.
    """

    inner: "GradientTransformation | None" = static(default=None)
    inner_steps: int = static(default=10)
    mu: Number | None = None
    _: dataclasses.KW_ONLY
    metric: str = static(default="scalar")
    output: str = static(default="last")
    warm_start: bool = static(default=True)

    def __post_init__(self) -> None:
        if self.inner is not None and not is_optimiser(self.inner):
            raise ValueError(f"inner must be an optax optimiser, such as optax.adam(0.01), not {self.inner!r}")
        checks.one_of("metric", self.metric, ("scalar", "hessian"))
        checks.one_of("output", self.output, OUTPUTS)
        self._normalise(
            inner_steps=checks.count("inner_steps", self.inner_steps),
            mu=None if self.mu is None else checks.magnitude("mu", self.mu, scalar=True),
            warm_start=checks.switch("warm_start", self.warm_start),
        )

    def unmet_need(self, problem: Problem) -> str | None:
        if isinstance(problem, DCProblem) and self.metric == "hessian" and not problem.h.gives("hessian_diagonal"):
            return "an h with a hessian_diagonal, for metric='hessian'"
        return super().unmet_need(problem)

    def initial_state(self, problem: DCProblem, params: Params, seed: jax.Array) -> SamplingState:
        chosen, inner = None if self.output == "last" else params, self._inner().init(problem, params)
        return SamplingState(params, chosen, jnp.int32(0), *problem.first_states(params, seed), inner, next_seed(seed))

    def step_from(
        self, problem: DCProblem, prepared: None, state: SamplingState, evaluation: None
    ) -> tuple[SamplingState, Work]:
        inner, centre, seed = self._inner(), state.params, state.seed
        curvature = curvature_of_g(problem, centre, state.g_state, key_at(seed, _FOR_CURVATURE))
        of_h = (centre, state.h_state, key_at(seed, _FOR_H), *problem.args)
        slope, h_state = problem.h.gradient(*of_h)
        mu = default_mu(curvature) if self.mu is None else jnp.asarray(self.mu, curvature.dtype)
        if self.metric == "hessian":
            metric = jax.tree.map(lambda leaf: abs(leaf) + mu, problem.h.hessian_diagonal(*of_h))
        else:
            metric = jax.tree.map(lambda _: mu, centre)
        subproblem = Subproblem(problem, centre, slope, metric)

        def inner_step(carried: tuple[Params, Any, Any], index: jax.Array) -> tuple[Any, None]:
            return inner.step(subproblem, *carried, key_at(seed, _FOR_G + index)), None

        first = centre, inner.begin(problem, centre, state.inner, curvature), state.g_state
        (params, inner_state, g_state), _ = lax.scan(inner_step, first, jnp.arange(self.inner_steps))
        if self.output != "last":
            candidate = params if self.output == "random" else centre
            state = with_candidate(state, candidate, random_words(seed, 2 * _FOR_CHOICE))
        inner_state = inner.end(subproblem, params, inner_state)
        state = state._replace(params=params, g_state=g_state, h_state=h_state, inner=inner_state, seed=next_seed(seed))
        return state, Work(jnp.asarray(self.inner_steps + 1, trees.dtype(params)))

    def _inner(self) -> Any:
        return SelfTuning() if self.inner is None else Optax(self.inner, self.warm_start)
