"""Leave out the columns that never occur, so that a solver spends no time on them."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxopt_online.core import checks
from jaxopt_online.core.protocol import Problem
from jaxopt_online.core.pytree import Pytree, static
from jaxopt_online.core.trees import Tree
from jaxopt_online.penalties import GroupLasso, Penalty
from jaxopt_online.penalties.separable import Net
from jaxopt_online.problems import LinearModel, LinearProblem
from jaxopt_online.sparse import SparseRows
from jaxopt_online.sparse.convert import padded_length
from jaxopt_online.sparse.interface import CSR

_LEAST_WIDTH = 2**12
"""Below this, empty columns cost less than the compiling of a second shape."""


class Narrowing(Pytree):
    """Maps every `LinearModel` in a tree between the kept columns and all of them."""

    kept: jax.Array | None = None
    """None if all are."""
    width: int = static(default=0)

    def narrow(self, tree: Tree) -> Tree:
        return tree if self.kept is None else _narrow(self, tree)

    def widen(self, tree: Tree) -> Tree:
        return tree if self.kept is None else _widen(self, tree)


def narrowed(problem: Problem, start: Any) -> tuple[Problem, Narrowing]:
    """The same problem on fewer columns, if half of them are empty and zero in the models of the tree `start`."""
    if not _can_narrow(problem) or checks.is_traced(start):
        return problem, Narrowing()
    assert isinstance(problem, LinearProblem)
    assert isinstance(problem.X, SparseRows)
    csr = problem.X.csr
    columns = np.asarray(csr.columns)[: np.asarray(csr.starts)[-1]]
    is_kept = np.zeros(csr.n_features, bool)
    is_kept[columns] = True
    for model in filter(_is_model, jax.tree.leaves(start, _is_model)):
        is_kept |= np.asarray(model.weights).reshape(csr.n_features, -1).any(axis=1)
    count = int(np.count_nonzero(is_kept))
    width = padded_length(count)
    if 2 * width > csr.n_features:
        return problem, Narrowing()

    is_kept[np.flatnonzero(~is_kept[:width])[: width - count]] = True
    kept = np.flatnonzero(is_kept).astype(np.uint32)
    places = np.zeros(csr.n_features, np.uint32)
    places[kept] = np.arange(width)
    X = SparseRows(CSR(csr.starts, checks.device_copy(places[columns], csr.columns.size), csr.values, width))
    return problem.replace(X=X, penalty=_on(problem.penalty, kept)), Narrowing(checks.device_copy(kept), csr.n_features)


def _can_narrow(problem: Problem) -> bool:
    """These penalties leave a weight at zero unless the data pulls on it."""
    if not isinstance(problem, LinearProblem) or not isinstance(problem.X, SparseRows):
        return False
    is_known = not checks.is_traced((problem.X, getattr(problem.penalty, "groups", None)))
    return is_known and problem.X.shape[1] >= _LEAST_WIDTH and isinstance(problem.penalty, Net | GroupLasso)


def _on(penalty: Penalty, kept: np.ndarray) -> Penalty:
    if isinstance(penalty, GroupLasso) and penalty.groups is not None:
        labels = np.asarray(penalty.groups.group_of)[kept]
        strength = jnp.asarray(penalty.strength)[np.unique(labels)] if jnp.ndim(penalty.strength) else penalty.strength
        return GroupLasso(strength, labels)
    return jax.tree.map(lambda strength: strength[kept] if jnp.ndim(strength) else strength, penalty)


def _is_model(node: Any) -> bool:
    return isinstance(node, LinearModel)


def _map_weights(change: Callable[[jax.Array], jax.Array], tree: Tree) -> Tree:
    def on_node(node: Any) -> Any:
        return node._replace(weights=change(node.weights)) if _is_model(node) else node

    return jax.tree.map(on_node, tree, is_leaf=_is_model)


@jax.jit
def _narrow(narrowing: Narrowing, tree: Tree) -> Tree:
    return _map_weights(lambda weights: weights[narrowing.kept], tree)


@jax.jit
def _widen(narrowing: Narrowing, tree: Tree) -> Tree:
    def widen(weights: jax.Array) -> jax.Array:
        return jnp.zeros((narrowing.width, *weights.shape[1:]), weights.dtype).at[narrowing.kept].set(weights)

    return _map_weights(widen, tree)
