"""DSO: distributed stochastic optimisation of the saddle point (Matsushima, Yun, Zhang and Vishwanathan 2014)."""

import dataclasses
from typing import Any

import jax

from jaxopt_online.core import checks
from jaxopt_online.core.batch_solver import BatchSolver
from jaxopt_online.core.protocol import Iterate, Problem
from jaxopt_online.core.pytree import Number, static
from jaxopt_online.distributed.primal_dual import DSOState, PrimalDual
from jaxopt_online.distributed.reduced import ReducedForm, ReducedState
from jaxopt_online.distributed.saddle import BlockGradient, Sweep
from jaxopt_online.penalties.separable import ElasticNetBase
from jaxopt_online.problems import LinearModel
from jaxopt_online.sharding import SplitProblem, layout_need


class DSO(BatchSolver[DSOState | ReducedState]):
    """Each device keeps its rows and their dual variables, while blocks of weights go round the ring.

    One step is an epoch. Blocks that are visited at the same time share no row and no column, so the result is that
    of one device which visits them in turn. The problem must be sharded by "blocks".

    Args:
        step_size: `η0` for the weights. By default each has its own, from its column. For "variance-reduced" it is
            a multiple of those: by default one, and less after epochs that fail.
        dual_step_size: `η0` for the dual variables. By default each has its own, from its row.
        method: "sweep" is the paper's, one non-zero at a time. "block-gradient" takes one step for all the non-zeros
            of a minibatch of a block's rows, which suits accelerators. "variance-reduced" needs a smooth loss, and
            converges linearly if the problem is strongly convex; it has no dual steps, schedule or average.
        schedule: "adagrad" divides `η0` by the root of a coordinate's summed squared gradients, and "inverse-sqrt"
            by `√t` in epoch `t`.
        average: Whether the model and the gap are those of the epochs' averages, in which epoch `t` weighs `t`, or
            of the last iterate. The state holds both.
        batch_size: The rows of a minibatch, for "block-gradient".
        shuffle: Whether each epoch takes the rows in a new order.
    """

    step_size: Number | None = None
    dual_step_size: Number | None = None
    _: dataclasses.KW_ONLY
    method: str = static(default="sweep")
    schedule: str = static(default="adagrad")
    average: bool = static(default=True)
    batch_size: int | None = static(default=None)
    shuffle: bool = static(default=True)

    def __post_init__(self) -> None:
        for name in ("step_size", "dual_step_size"):
            if (value := getattr(self, name)) is not None:
                self._normalise(**{name: checks.magnitude(name, value, positive=True, scalar=True)})
        checks.one_of("method", self.method, ("sweep", "block-gradient", "variance-reduced"))
        checks.one_of("schedule", self.schedule, ("adagrad", "inverse-sqrt"))
        self._normalise(average=checks.switch("average", self.average), shuffle=checks.switch("shuffle", self.shuffle))
        if self.batch_size is not None:
            self._normalise(batch_size=checks.count("batch_size", self.batch_size))
            if self.method != "block-gradient":
                raise ValueError(f"batch_size goes with method='block-gradient', not with {self.method!r}")
        if self._is_reduced and (self.dual_step_size is not None or self.schedule != "adagrad"):
            raise ValueError("method='variance-reduced' takes no dual_step_size and no schedule")

    @property
    def patience(self) -> int | None:  # type: ignore[override]
        return 20 if self._is_reduced else None

    def unmet_need(self, problem: Problem) -> str | None:
        if need := layout_need(problem, "blocks"):
            return need
        working: Any = problem.working_form()
        if not isinstance(working.penalty, ElasticNetBase):
            return "L1, L2 or an elastic net"
        if self._is_reduced:
            return None if working.loss.is_smooth else "a smooth loss for method='variance-reduced'"
        if working.loss.margin_shape or not working.loss.has_conjugate:
            return "a loss of one margin that has a conjugate, or method='variance-reduced'"
        return None

    def initial_state(self, problem: SplitProblem, params: LinearModel, seed: jax.Array) -> DSOState | ReducedState:
        return self._form(problem).initial_state(problem, params, seed)

    def evaluate_state(self, problem: SplitProblem, prepared: None, state: Any) -> Iterate:
        return self._form(problem).evaluate_state(problem, state)

    def step_from(self, problem: SplitProblem, prepared: None, state: Any, evaluation: Any) -> tuple[Any, Any]:
        return self._form(problem).step_from(problem, state, evaluation)

    @property
    def _is_reduced(self) -> bool:
        return self.method == "variance-reduced"

    def _form(self, problem: SplitProblem) -> PrimalDual | ReducedForm:
        if self._is_reduced:
            return ReducedForm(self.step_size, self.shuffle)
        method = Sweep() if self.method == "sweep" else BlockGradient.of(problem.X, self.batch_size)
        adagrad = self.schedule == "adagrad"
        return PrimalDual(self.step_size, self.dual_step_size, method, adagrad, self.average, self.shuffle)
