"""Learn from one chunk of a stream after another. The caller enables float64."""

from typing import Any, NamedTuple

import jax
import numpy as np

from jaxopt_online.estimators.examples import Coefficients, Examples
from jaxopt_online.estimators.fitting import Settings
from jaxopt_online.estimators.padding import padded_chunk
from jaxopt_online.online import FTRL, OnlineSolver
from jaxopt_online.penalties import ElasticNet


class Memory(NamedTuple):
    """An online solver's state for each problem, as plain arrays, so that a pickle holds nothing of JAX."""

    made_by: str
    leaves: list[list[np.ndarray]]


def learn(
    examples: Examples,
    settings: Settings,
    penalty: ElasticNet,
    dtype: Any,
    start: Coefficients | None,
    memory: Memory | None,
) -> tuple[Coefficients, Memory]:
    """One pass. It goes on from `memory` if a solver like this one made it, and otherwise from `start`."""
    solver = settings.solver or FTRL()
    if not isinstance(solver, OnlineSolver):
        raise ValueError(
            f"partial_fit needs solver='auto' or an online one such as 'ftrl', not {type(solver).__name__}"
        )
    models, leaves = [], []
    for index, problem in enumerate(examples.problems(padded_chunk(examples.X, dtype), settings.fit_intercept)):
        problem = problem.replace(penalty=penalty)
        blank = _blank_state.eval_shape(solver, problem, settings.key)
        made_by = f"{blank.made_by}, {type(problem.loss).__name__}"
        if memory is not None and memory.made_by == made_by:
            state = jax.tree.unflatten(jax.tree.structure(blank), jax.device_put(memory.leaves[index]))
        else:
            state = solver.init(problem, settings.key, None if start is None else start.start_of(problem, index))
        state, _ = solver.step(problem, state)
        models.append(solver.params(problem, state))
        leaves.append(jax.device_get(jax.tree.leaves(state)))
    return Coefficients.of(models, examples.X.shape[1]), Memory(made_by, leaves)


@jax.jit
def _blank_state(solver: OnlineSolver, problem: Any, key: jax.Array) -> Any:
    """Jitted, so that it is traced once for each shape."""
    return solver.init(problem, key)
