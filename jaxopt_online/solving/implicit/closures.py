"""A rule of differentiation sees only its arguments, so traced values that a user's function captures are made such."""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax.extend.core import get_opaque_trace_state

from jaxopt_online.core.pytree import Params, Pytree
from jaxopt_online.losses.base import FromFunction
from jaxopt_online.problems import CompositeProblem, FiniteSumProblem, LinearProblem


class OpenProblem(Pytree):
    """A problem whose function takes `captured` as further arguments."""

    problem: Any
    captured: tuple[jax.Array, ...] = ()

    def closed(self) -> Any:
        if not self.captured:
            return self.problem
        function = _function_of(self.problem)
        return _with_function(self.problem, lambda *arguments: function(*arguments, *self.captured))


def opened(problem: Any, start: Params | None) -> OpenProblem:
    if not _is_transforming() or (arguments := _example_arguments(problem, start)) is None:
        return OpenProblem(problem)
    function, captured = jax.closure_convert(_function_of(problem), *arguments)
    return OpenProblem(_with_function(problem, function), tuple(captured)) if captured else OpenProblem(problem)


def _is_transforming() -> bool:
    with jax.core.eval_context():
        outermost = get_opaque_trace_state()
    return bool(get_opaque_trace_state() != outermost)


def _example_arguments(problem: Any, start: Params | None) -> tuple[Any, ...] | None:
    """None if the problem holds no function of the user's."""
    if isinstance(problem, LinearProblem) and isinstance(problem.loss, FromFunction):
        return (np.zeros((), problem.X.dtype),) * 2
    if isinstance(problem, CompositeProblem) and start is not None:
        return problem.initial_params(start), *problem.args
    if isinstance(problem, FiniteSumProblem) and start is not None:
        return problem.initial_params(start), jax.tree.map(lambda leaf: leaf[0], problem.data)
    return None


def _function_of(problem: Any) -> Any:
    return problem.fun if isinstance(problem, CompositeProblem | FiniteSumProblem) else problem.loss.function


def _with_function(problem: Any, function: Callable[..., jax.Array]) -> Any:
    """Without the checks of `replace`, which would call the function with too few arguments."""
    changed = jax.tree.map(lambda leaf: leaf, problem)
    changed._normalise(**{"loss": FromFunction(function)} if isinstance(problem, LinearProblem) else {"fun": function})
    return changed
