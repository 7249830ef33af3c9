"""A linear model. The cache is its margins, so a trial step costs one number a row. `x` is its weights."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from jaxopt_online.core import trees
from jaxopt_online.core.compilation import Compiled
from jaxopt_online.core.numerics import ratio
from jaxopt_online.core.platforms import is_on_accelerator
from jaxopt_online.core.protocol import Assessment
from jaxopt_online.core.pytree import Params, stored
from jaxopt_online.frank_wolfe.machinery.directions import Direction, SparseVertex
from jaxopt_online.frank_wolfe.machinery.intercept import best_intercept
from jaxopt_online.frank_wolfe.machinery.objective import ModelAt, Norm, Objective, OracleEvaluation, SmoothTerm
from jaxopt_online.losses import Logistic, Squared
from jaxopt_online.penalties.base import BoundedPenalty
from jaxopt_online.problems import LinearModel, LinearProblem
from jaxopt_online.problems.dual_point import root_mean_square
from jaxopt_online.problems.duality_gap import rounding_unit
from jaxopt_online.problems.frank_wolfe_gap import OracleAnswer
from jaxopt_online.sparse import DenseRows, Rows, SparseRows, in_best_form
from jaxopt_online.sparse.loops import natively, read
from jaxopt_online.sparse.selecting import screened_matvec
from jaxopt_online.step_rules import Line


class Columns(NamedTuple):
    """A sparse `X`, transposed."""

    matrix: Rows
    magnitudes: jax.Array
    """The weighted mean magnitude of each column."""


def columns_of(problem: LinearProblem) -> Columns | None:
    if not isinstance(problem.X, SparseRows) or is_on_accelerator():
        return None
    matrix, row_weights = problem.X.transposed(), problem.row_weights(problem.X.dtype)
    assert isinstance(matrix, SparseRows)
    return Columns(matrix, SparseRows(matrix.csr.replace(values=abs(matrix.values))).matvec(row_weights))


@stored
class CachedMargins(NamedTuple):
    products: jax.Array
    """`X @ weights`."""
    intercept: jax.Array
    """The best for them."""

    @property
    def margins(self) -> jax.Array:
        return self.products + self.intercept[None]


class _Gradient(NamedTuple):
    """In the weights, with what its computation tells the oracle."""

    values: jax.Array
    screened: tuple[jax.Array, jax.Array] | None
    """`⟨∇f(x), x⟩` and the steepest coordinate, if entries that matter to neither were left at zero."""
    for_intercept: tuple[jax.Array, jax.Array] | None
    """What a free intercept adds to the gap's magnitude and to its error."""
    slope: jax.Array
    """The root mean square of the slopes."""


class LinearObjective(Objective):
    problem: LinearProblem

    def __init__(self, problem: LinearProblem, columns: Columns | None = None, norms: jax.Array | None = None) -> None:
        super().__init__(problem)
        self.columns, self._norms = columns, norms

    def dependencies(self) -> Any:
        return self.penalty, self.problem.X, self.problem.y

    def start(self, params: Params | None) -> LinearModel:
        return _start(self.penalty, self.problem.initial_params(params))

    def cache(self, params: LinearModel) -> CachedMargins:
        products = self.problem.X.matvec(params.weights)
        return CachedMargins(products, best_intercept(self.problem, products, params.intercept))

    def value_and_gradient(self, x: jax.Array, cache: CachedMargins) -> tuple[SmoothTerm, _Gradient]:
        problem, columns, polytope, margins = self.problem, self.columns, self.polytope, cache.margins
        value, slopes = problem.data_term_at(margins), problem.slopes(margins)
        dual, for_intercept = self._dual_slopes(slopes, cache, value) if problem.fit_intercept else (slopes, None)
        weighted, screened = problem.weighted(dual), None
        if columns is None or polytope is None or x.ndim > 1:
            gradient = problem.X.rmatvec(weighted) if columns is None else columns.matrix.matvec(weighted)
        else:
            at_x = trees.dot(weighted, cache.products)
            least = ratio(-at_x / 2, trees.per_row(polytope.radius, at_x))  # Half the mean descent rate, for rounding.
            gradient, steepest = screened_matvec(
                columns.matrix, weighted, columns.magnitudes, abs(dual).max(), x, least, either_sign=polytope.is_ball
            )
            screened = at_x, steepest
        for_oracle = _Gradient(gradient, screened, for_intercept, root_mean_square(problem, dual))
        return SmoothTerm(cache, value, gradient, slopes), for_oracle

    def oracle(self, x: jax.Array, gradient: _Gradient) -> OracleAnswer:
        if self.polytope and gradient.screened:
            answer = self.polytope.oracle(gradient.values, *gradient.screened)
        else:
            answer = super().oracle(x, gradient.values)
        answer = answer._replace(error=answer.error + gradient.slope * self._rounding(x, answer.vertex))
        if gradient.for_intercept is None:
            return answer
        magnitude, error = gradient.for_intercept
        return answer._replace(magnitude=answer.magnitude + magnitude, error=answer.error + error)

    def assess(self, params: LinearModel, evaluation: OracleEvaluation) -> tuple[LinearModel, Assessment]:
        model = LinearModel(params.weights, evaluation.f.cache.intercept)
        return model, self._assessment(params.weights, evaluation, is_convex=self.problem.loss.has_conjugate)

    def curvatures(self, f: SmoothTerm) -> jax.Array:
        """The second derivative of each row's loss, weighted; for several classes, a bound on the diagonal."""
        problem = self.problem
        if type(problem.loss) is Logistic:  # Spares an exponential.
            return problem.weighted(abs(f.slopes) * (1 - abs(f.slopes)))
        return problem.weighted(jax.vmap(problem.loss.hessian)(problem.y, f.cache.margins)[0])

    def along(
        self, params: Params, evaluation: OracleEvaluation, direction: Direction, norm: Norm
    ) -> tuple[Line, ModelAt]:
        problem, cache, curvatures = self.problem, evaluation.f.cache, self.curvatures(evaluation.f)
        of_products, of_intercept = self._products_with(direction, cache), jnp.zeros_like(cache.intercept)
        if problem.fit_intercept:  # It goes along, so as to stay the best to first order.
            mean = ratio(jnp.sum(curvatures * of_products, axis=0), curvatures.sum(axis=0))
            of_intercept = jnp.nan_to_num(-mean, posinf=0)
        margins, change = cache.margins, of_products + of_intercept[None]

        def value(step_size: jax.Array) -> jax.Array:
            return problem.data_term_at(margins + step_size * change)

        def slope_change(step_size: jax.Array) -> jax.Array:
            return problem.mean((problem.slopes(margins + step_size * change) - evaluation.f.slopes) * change).sum()

        def model_at(x: jax.Array, step_size: jax.Array) -> tuple[LinearModel, CachedMargins]:
            products = cache.products + step_size * of_products
            intercept = best_intercept(problem, products, cache.intercept + step_size * of_intercept)
            return LinearModel(x, intercept), CachedMargins(products, intercept)

        line = self._line(params.weights, evaluation, direction, norm, value, slope_change)
        return line._replace(bounds=self._taylor_bounds(direction.gap, curvatures, change)), model_at

    def _rounding(self, x: jax.Array, vertex: Any) -> jax.Array:
        """Of the products with the data, and of the data itself, across the set; for slopes of size one."""
        norms = self.problem.column_norms() if self._norms is None else self._norms
        if self.polytope:
            return rounding_unit(x) * 2 * trees.per_row(self.polytope.radius, norms.max()) * norms.max()
        return rounding_unit(x) * jnp.sum(trees.per_row(norms, x) * (abs(x) + abs(vertex)))

    def _dual_slopes(
        self, slopes: jax.Array, cache: CachedMargins, value: jax.Array
    ) -> tuple[jax.Array, tuple[jax.Array, jax.Array]]:
        """Slopes whose mean is zero, as a certificate with a free intercept demands, and `_Gradient.for_intercept`."""
        problem = self.problem
        if problem.loss.has_conjugate:
            dual = problem.loss.balance(problem.y, slopes, problem.row_weights(slopes.dtype))
            conjugates = jnp.asarray(jax.vmap(problem.loss.conjugate)(problem.y, dual))
            error = abs(value + problem.mean(conjugates - (dual * cache.margins).reshape(len(dual), -1).sum(axis=1)))
        else:
            dual, error = slopes, abs(problem.mean(slopes)).sum()
        # A large intercept takes digits from the margins.
        return dual, (problem.mean(abs(dual * cache.intercept[None])).sum(), error)

    def _products_with(self, direction: Direction, cache: CachedMargins) -> jax.Array:
        """`X @ direction.vector`."""
        if direction.products is not None:
            return direction.products
        if direction.sparse is not None:
            products = direction.sparse.factor * cache.products
            for vertex in direction.sparse.vertices:
                products = self._plus_column(products, vertex)
            return products
        if self.columns is None:
            return self.problem.X.matvec(direction.vector)
        if direction.vertex_weights is None:  # The end is a vertex, and the product passes over its zeros.
            return self.columns.matrix.rmatvec(direction.end) - cache.products
        return self.columns.matrix.rmatvec(direction.vector)

    def _plus_column(self, products: jax.Array, vertex: SparseVertex) -> jax.Array:
        """`products + X @ vertex`."""
        X, columns, classes = self.problem.X, self.columns, products[0].size
        feature = vertex.position // classes
        values = SparseVertex(vertex.position % classes, vertex.value).dense(products[0])
        if isinstance(X, DenseRows):
            return products + trees.per_row(read(X.matrix.T, feature), products) * values[None]
        if columns is None:
            return products + X.matvec(vertex.dense(jnp.zeros(self.problem.weights_shape, X.dtype)))
        batch = feature.astype(jnp.uint32)[None]
        return in_best_form(
            lambda form: natively(lambda products: columns.matrix.added(form, batch, values[None], products), products)
        )

    def _taylor_bounds(
        self, gap: jax.Array, curvatures: jax.Array, margin_change: jax.Array
    ) -> Callable[[jax.Array], tuple[jax.Array, jax.Array]] | None:
        """They decide most trials with no look at the rows. The logistic loss has `|ℓ'''| ≤ ℓ''` (Bach 2010)."""
        if type(self.problem.loss) not in (Logistic, Squared) or not self.penalty.is_indicator:
            return None
        curvature = trees.dot(curvatures, margin_change * margin_change)
        largest = abs(margin_change).max() if type(self.problem.loss) is Logistic else jnp.zeros_like(gap)

        def bounds(step_size: jax.Array) -> tuple[jax.Array, jax.Array]:
            quadratic, distance = step_size**2 * curvature, step_size * largest
            upper = jnp.where(distance < 3, quadratic / (2 - 2 * distance / 3), jnp.inf)
            return quadratic / (2 + distance) - step_size * gap, upper - step_size * gap

        return bounds


@Compiled
def _start(penalty: BoundedPenalty, params: LinearModel) -> LinearModel:
    """Zero weights, the problem's default, stand for the point at which the penalty is least."""
    default = penalty.oracle(jnp.zeros_like(params.weights))
    return params._replace(weights=jnp.where(params.weights.any(), params.weights, default))
