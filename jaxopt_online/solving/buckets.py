"""Bring a small problem to one of few shapes, since each new shape takes seconds to compile.

The added rows have weight zero and the added columns are empty, so the optimum stays where it is. All is in NumPy,
which has nothing to compile.
"""

import math
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxopt_online.core import checks
from jaxopt_online.core.pytree import is_built_in
from jaxopt_online.core.trees import Tree
from jaxopt_online.finite_sum.newton.augmented_lagrangian import AugmentedLagrangianState
from jaxopt_online.finite_sum.prox_newton import ProxNewtonState
from jaxopt_online.penalties.norms import has_feature_groups, rests_at_zero
from jaxopt_online.problems import LinearModel, LinearProblem
from jaxopt_online.sparse import DenseRows, SparseRows
from jaxopt_online.sparse.interface import CSR

_CHEAP_WORK = 2**21
"""Entries, times margins, times fits. So much padding costs a few hundredths of a second."""
_DENSE_FLOORS = ((4096, 128), (512, 32), (1, 1))
"""The least rows and columns, from the coarsest choice to the finest."""
_SPARSE_FLOORS = ((4096, 128, 2**16), (512, 32, 2**12), (1, 1, 1))
_SPARSE_COST = 8
"""Of a non-zero, a row or a column, in dense entries."""

_States = ProxNewtonState | AugmentedLagrangianState


class Padding(NamedTuple):
    """Maps the models and Newton's states in a tree between the given shape and the padded one."""

    given: tuple[int, int]
    padded: tuple[int, int]

    def added(self, tree: Tree) -> Tree:
        return _resized(tree, self.padded)

    def removed(self, tree: Tree) -> Tree:
        return _resized(tree, self.given)


def padded(problem: LinearProblem, n_fits: int = 1) -> tuple[LinearProblem, Padding | None]:
    """In the coarsest shape that is cheap, if there is one."""
    X, penalty, repeats = problem.X, problem.penalty, n_fits * math.prod(problem.loss.margin_shape)
    if not is_built_in(problem) or problem.mesh is not None:
        return problem, None  # A user's subclass may hold more for each row, and shards have a layout of their own.
    if not rests_at_zero(penalty) or (has_feature_groups(penalty) and penalty.groups is not None):
        return problem, None  # Groups fix shapes of their own.
    if isinstance(X, SparseRows):
        sizes = (rounded_up((*X.shape, X.values.size), floors) for floors in _SPARSE_FLOORS)
        shape = next((each for each in sizes if _SPARSE_COST * sum(each) * repeats <= _CHEAP_WORK), None)
    else:
        shape = dense_bucket(X.shape, _DENSE_FLOORS, _CHEAP_WORK // repeats)
    if shape is None:
        return problem, None

    n_rows, n_features = shape[:2]
    if isinstance(X, SparseRows):
        entries = (checks.device_copy(np.asarray(each), shape[2]) for each in (X.csr.columns, X.values))
        X = SparseRows(CSR(_with_length(X.csr.starts, n_rows + 1, "edge"), *entries, n_features))  # type: ignore[call-arg, arg-type]
    else:
        matrix = checks.aligned_zeros(shape, X.dtype)
        matrix[: X.shape[0], : X.shape[1]] = X.values
        X = DenseRows(jax.device_put(matrix))
    weights = np.ones(problem.n_rows, X.dtype) if problem.sample_weight is None else problem.sample_weight
    penalty = jax.tree.map(lambda leaf: _with_length(leaf, n_features, "edge") if np.ndim(leaf) else leaf, penalty)
    fields = {"y": _with_length(problem.y, n_rows, "edge"), "sample_weight": _with_length(weights, n_rows)}
    fields["offset"] = None if problem.offset is None else _with_length(problem.offset, n_rows, "edge")
    return problem._replace_unchecked(X=X, penalty=penalty, **fields), Padding(problem.X.shape, (n_rows, n_features))


def has_the_commonest_shape(X: Any) -> bool:
    """Whether it is padded to the shape that all small dense matrices share."""
    return isinstance(X, DenseRows) and rounded_up(X.shape, _DENSE_FLOORS[0]) == _DENSE_FLOORS[0]


def dense_bucket(shape: tuple[int, int], floors: Any, most_entries: int) -> Any:
    """The shape, rounded up from the first of `floors` that keeps it within `most_entries`; or None."""
    shapes = (rounded_up(shape, each) for each in floors)
    return next((each for each in shapes if math.prod(each) <= most_entries), None)


def rounded_up(sizes: tuple[int, ...], floors: tuple[int, ...]) -> tuple[int, ...]:
    """Each to a power of two, or to its floor."""
    return tuple(max(1 << max(size - 1, 0).bit_length(), floor) for size, floor in zip(sizes, floors, strict=True))


def padded_vector(values: np.ndarray, length: int, mode: Any = "constant") -> np.ndarray:
    """With more zeros along its first axis; or, for `mode="edge"`, with its last entry repeated."""
    return np.pad(values, [(0, length - len(values))] + [(0, 0)] * (values.ndim - 1), mode)


def _with_length(array: Any, length: int, mode: str = "constant") -> Any:
    """It stays on the device, or in NumPy."""
    resized = np.asarray(array)[:length] if length <= len(array) else padded_vector(np.asarray(array), length, mode)
    return jax.device_put(resized) if isinstance(array, jax.Array) else resized


def _resized(tree: Tree, shape: tuple[int, int]) -> Tree:
    def on_node(node: Any) -> Any:
        if isinstance(node, AugmentedLagrangianState):
            node = node._replace(slopes=_with_length(node.slopes, shape[0]))
        if isinstance(node, _States):
            return node._replace(params=on_node(node.params), damping=_with_length(node.damping, shape[0], "edge"))
        return node._replace(weights=_with_length(node.weights, shape[1])) if isinstance(node, LinearModel) else node

    return jax.tree.map(on_node, tree, is_leaf=lambda node: isinstance(node, LinearModel | _States))
