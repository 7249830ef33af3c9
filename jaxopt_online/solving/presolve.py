"""Leave out the columns that never occur, and merge those that occur once, so that a solver has fewer to move.

Columns that occur in one row alone, as most words of a text do, move the same margin and nothing else. Under L1 the
largest does that at the least cost, so the others can stay at zero. Under L2 the cheapest weights are in proportion to
the values, and cost what one column of their length would. Either way the objective and the duality gap are unchanged.
A non-convex penalty goes as L1 does, and keeps its stationary points.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxopt_online.core import checks
from jaxopt_online.core.compilation import Compiled
from jaxopt_online.core.protocol import Problem
from jaxopt_online.core.pytree import Pytree, static
from jaxopt_online.core.trees import Tree, per_row
from jaxopt_online.finite_sum.newton.model import suits_gram
from jaxopt_online.finite_sum.newton.restriction import FEW_COLUMNS
from jaxopt_online.penalties import L1, L2, GroupLasso, Penalty
from jaxopt_online.penalties.nonconvex import NonConvex
from jaxopt_online.penalties.norms import rests_at_zero
from jaxopt_online.penalties.separable import is_ridge
from jaxopt_online.problems import LinearModel, LinearProblem
from jaxopt_online.solving.buckets import Padding
from jaxopt_online.sparse import DenseRows, SparseRows
from jaxopt_online.sparse.convert import on_host, padded_length
from jaxopt_online.sparse.interface import CSR
from jaxopt_online.sparse.loops import take

_LEAST_WIDTH = 2**12
"""Below this, empty columns cost less than the compiling of a second shape."""
_ROUNDINGS = 100
_NONZERO_COST = 6
"""In a scalar loop, it takes the time of so many entries of a matrix product."""
_PAIR_COST = 10
"""The same for a pair of them, in a Gram matrix."""
_DENSE_ENTRIES = range(2**18, 2**27)
"""With fewer, there is no time to gain. With more, a dense copy may not fit in memory."""


class Presolve(Pytree):
    """Maps every `LinearModel` in a tree between the kept columns and all of them."""

    places: jax.Array | None = None
    """For each column, the kept one that gives its weight. None if all are kept."""
    factors: jax.Array | None = None
    """For each column, its weight over that one's: zero if it is left out."""
    width: int = static(default=0)
    """The number of kept columns."""
    padding: Padding | None = static(default=None)
    """Of the problem on those columns."""

    def narrow(self, tree: Tree) -> Tree:
        tree = tree if self.places is None else _narrow(self.replace(padding=None), tree)
        return tree if self.padding is None else self.padding.added(tree)

    def widen(self, tree: Tree) -> Tree:
        tree = tree if self.padding is None else self.padding.removed(tree)
        return tree if self.places is None else _widen(self.replace(padding=None), tree)


def presolved(problem: Problem, start: Any, *, may_merge: bool = False) -> tuple[Problem, Presolve]:
    """The same problem on fewer columns, if half of them can go, and the models of the tree `start` lose nothing.

    Merging changes the rows, and so the iterates of most methods, though not the optimum.
    """
    if not _can_narrow(problem) or checks.is_traced(start):
        return problem, Presolve()
    assert isinstance(problem, LinearProblem)
    assert isinstance(problem.X, SparseRows)
    csr = problem.X.csr
    columns = np.asarray(csr.columns)[: np.asarray(csr.starts)[-1]].astype(np.intp)
    counts = np.bincount(columns, minlength=csr.n_features)
    models = [np.asarray(model.weights) for model in filter(_is_model, jax.tree.leaves(start, _is_model))]
    if may_merge and _pays_to_merge(problem, counts):
        merged, presolve = _merged(problem, csr, columns, counts)
        if all(_can_hold(presolve, weights) for weights in models):
            return merged, presolve

    is_kept = counts > 0
    for weights in models:
        is_kept |= weights.reshape(csr.n_features, -1).any(axis=1)
    count = int(np.count_nonzero(is_kept))
    width = padded_length(count)
    if 2 * width > csr.n_features:
        return problem, Presolve()
    is_kept[np.flatnonzero(~is_kept[:width])[: width - count]] = True
    places = _places(is_kept)
    X = SparseRows(CSR(csr.starts, checks.device_copy(places[columns], csr.columns.size), csr.values, width))
    presolve = Presolve(checks.device_copy(places), checks.device_copy(is_kept.astype(X.dtype)), width)
    return problem.replace(X=X, penalty=_on(problem.penalty, np.flatnonzero(is_kept))), presolve


def densified(problem: LinearProblem) -> LinearProblem:
    """The same problem on a dense matrix, if Newton's method would then be faster."""
    X, entries = problem.X, problem.X.shape[0] * problem.X.shape[1]
    if not isinstance(X, SparseRows) or entries not in _DENSE_ENTRIES:
        return problem
    uses_every_column = is_ridge(problem.penalty) or X.shape[1] <= FEW_COLUMNS
    cost = _PAIR_COST**0.5 if suits_gram(problem) and uses_every_column else _NONZERO_COST
    if entries > cost * X.values.size or (is_ridge(problem.penalty) and not suits_gram(problem)):
        return problem
    on_host(X).toarray(out=(matrix := checks.aligned_zeros(X.shape, X.dtype)))
    return problem._replace_unchecked(X=DenseRows(jax.device_put(matrix)))


def _pays_to_merge(problem: LinearProblem, counts: np.ndarray) -> bool:
    penalty = problem.penalty
    has_one_term = type(penalty) in (L1, L2) or (isinstance(penalty, NonConvex) and penalty.l2 is None)
    if not has_one_term or any(map(jnp.ndim, jax.tree.leaves(penalty))):
        return False
    lone, shared = np.count_nonzero(counts == 1), np.count_nonzero(counts > 1)
    return bool(lone > 2 * problem.n_rows + shared)


def _merged(
    problem: LinearProblem, csr: CSR, columns: np.ndarray, counts: np.ndarray
) -> tuple[LinearProblem, Presolve]:
    starts, values = np.asarray(csr.starts), np.asarray(csr.values)[: len(columns)]
    is_staying = (counts > 1).take(columns)
    entries = np.flatnonzero(~is_staying)
    leaders, ratios = _leaders(starts, entries, values[entries], is_l2=isinstance(problem.penalty, L2))
    is_leader = entries == leaders
    chosen, is_kept = entries[is_leader], counts > 1
    is_staying[chosen] = is_kept[columns[chosen]] = True
    places, factors = _places(is_kept), is_kept.astype(values.dtype)

    staying = np.flatnonzero(is_staying)
    kept_values = values.take(staying)
    if ratios is not None:
        kept_values[np.searchsorted(staying, chosen)] /= ratios[is_leader]
        places[columns[entries]], factors[columns[entries]] = places[columns[leaders]], ratios
    width = padded_length(int(np.count_nonzero(is_kept)))
    kept = (checks.device_copy(each, csr.columns.size) for each in (places.take(columns.take(staying)), kept_values))
    X = SparseRows(CSR(checks.device_copy(np.searchsorted(staying, starts).astype(np.uint32)), *kept, width))  # type: ignore[call-arg, arg-type]
    return problem.replace(X=X), Presolve(checks.device_copy(places), checks.device_copy(factors), width)


def _places(is_kept: np.ndarray) -> np.ndarray:
    return np.cumsum(is_kept, dtype=np.uint32) - is_kept


def _can_hold(presolve: Presolve, weights: np.ndarray) -> bool:
    if not weights.any():
        return True
    with jax.core.eval_context():  # The answer is needed now, even under a caller's `jit`.
        held = presolve.widen(presolve.narrow(LinearModel(jnp.asarray(weights), jnp.zeros(())))).weights
    return np.allclose(held, weights, rtol=_ROUNDINGS * np.finfo(held.dtype).eps, atol=0)


def _can_narrow(problem: Problem) -> bool:
    if not isinstance(problem, LinearProblem) or not isinstance(problem.X, SparseRows):
        return False
    is_known = not checks.is_traced((problem.X, getattr(problem.penalty, "groups", None)))
    return is_known and problem.X.shape[1] >= _LEAST_WIDTH and rests_at_zero(problem.penalty)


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


@Compiled
def _narrow(presolve: Any, tree: Tree) -> Tree:
    def narrow(weights: jax.Array) -> jax.Array:
        return jax.ops.segment_sum(_scaled(presolve, weights), presolve.places, presolve.width)

    return _map_weights(narrow, tree)


@Compiled
def _widen(presolve: Any, tree: Tree) -> Tree:
    return _map_weights(lambda weights: _scaled(presolve, take(weights, presolve.places)), tree)


def _scaled(presolve: Any, weights: jax.Array) -> jax.Array:
    factors = per_row(presolve.factors, weights)
    return jnp.where(factors == 0, 0, factors * weights)


def _leaders(starts: np.ndarray, entries: np.ndarray, values: np.ndarray, *, is_l2: bool) -> tuple[Any, Any]:
    """For each of the rising `entries`, the largest of its row; and under L2, its weight over that one's."""
    bounds = np.unique(np.searchsorted(entries, starts))
    firsts, lengths, sizes = bounds[:-1], np.diff(bounds), abs(values)
    largest = np.repeat(np.maximum.reduceat(sizes, firsts), lengths)
    candidates = np.flatnonzero(sizes == largest)
    leaders = np.repeat(entries[candidates[np.searchsorted(candidates, firsts)]], lengths)
    if not is_l2:
        return leaders, None
    scaled = values / largest  # so that no square overflows
    return leaders, scaled / np.repeat(np.sqrt(np.add.reduceat(scaled * scaled, firsts)), lengths)
