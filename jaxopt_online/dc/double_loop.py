"""SPD, restarted from its own output (Nitanda and Suzuki 2017)."""

import dataclasses

import jax.numpy as jnp
from jax import lax

from jaxopt_online.core import checks, trees
from jaxopt_online.core.batch_solver import Work
from jaxopt_online.core.pytree import static
from jaxopt_online.dc.solver import SamplingState
from jaxopt_online.dc.spd import SPD
from jaxopt_online.problems import DCProblem


class DoubleLoopSPD(SPD):
    """A step is a run of SPD from the output of the last run. The other arguments are those of `SPD`.

    If `f - f* ≤ C·‖∇f‖²`, runs of the order of `C·L_g` iterations halve the squared gradient, down to the noise.

    Args:
        iterations: Of SPD, in each run.
    """

    _: dataclasses.KW_ONLY
    output: str = static(default="random")
    iterations: int = static(default=10)

    default_max_steps = 200

    def __post_init__(self) -> None:
        super().__post_init__()
        self._normalise(iterations=checks.count("iterations", self.iterations))

    def step_from(
        self, problem: DCProblem, prepared: None, state: SamplingState, evaluation: None
    ) -> tuple[SamplingState, Work]:
        state, work = lax.scan(
            lambda state, _: SPD.step_from(self, problem, None, state, None), state, length=self.iterations
        )
        if state.chosen is not None:
            state = state._replace(params=trees.plus(state.chosen, 0, state.params), iterations=jnp.int32(0))
        return state, Work(work.passes.sum())
