"""Give similar files one shape, so that the second finds its compiled code in the cache."""

import dataclasses
from typing import Any

import jax
import numpy as np

from jaxopt_online.problems import LinearProblem
from jaxopt_online.sparse import SparseRows
from jaxopt_online.sparse.padding import padded_rows, padded_vector, rounded

# For each, the least size, and the size up to which twice the work takes far less time than compiling does.
_ROWS, _COLUMNS, _ENTRIES = (64, 2**16), (16, 2**14), (2**10, 2**21)


class PaddedProblem(LinearProblem):
    """Its added rows have weight zero and its added columns are empty, so the optimum stays where it is."""

    given_shape: Any = dataclasses.field(kw_only=True)
    """An array, so that another value compiles nothing."""

    def sizes(self) -> dict[str, int]:
        return dict(zip(super().sizes(), np.asarray(self.given_shape).tolist(), strict=True))


def padded(problem: LinearProblem) -> PaddedProblem:
    X = problem.X
    assert isinstance(X, SparseRows)
    n_rows, n_features = rounded(X.shape[0], *_ROWS), rounded(X.shape[1], *_COLUMNS)
    return PaddedProblem(
        padded_rows(X, n_rows, n_features, rounded(X.values.size, *_ENTRIES), X.dtype),
        padded_vector(np.asarray(problem.y), n_rows, "edge"),
        problem.loss,
        problem.penalty,
        fit_intercept=problem.fit_intercept,
        sample_weight=padded_vector(np.ones(X.shape[0], X.dtype), n_rows),
        given_shape=jax.device_put(np.array(X.shape, np.int32)),
    )
