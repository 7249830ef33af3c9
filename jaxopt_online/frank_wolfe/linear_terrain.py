"""A linear model. Its margins are kept, so a trial step costs one number a row, and no pass over the data."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from jaxopt_online.core import trees
from jaxopt_online.core.numerics import ratio
from jaxopt_online.core.protocol import Iterate
from jaxopt_online.core.pytree import Params, stored
from jaxopt_online.frank_wolfe.headings import Heading, Spike
from jaxopt_online.frank_wolfe.intercept import best_intercept
from jaxopt_online.frank_wolfe.terrain import Norm, Survey, Terrain, Walk
from jaxopt_online.losses import Logistic, Squared
from jaxopt_online.problems import LinearModel, LinearProblem
from jaxopt_online.problems.frank_wolfe_gap import FrankWolfeGap
from jaxopt_online.sparse import DenseRows, Rows, SparseRows, in_best_form
from jaxopt_online.sparse.loops import natively, read
from jaxopt_online.sparse.selecting import leading_products


class Columns(NamedTuple):
    matrix: Rows
    sizes: jax.Array
    """The weighted mean magnitude of each column."""


@stored
class Image(NamedTuple):
    products: jax.Array
    """`X @ weights`."""
    intercept: jax.Array
    """The best for them."""

    @property
    def margins(self) -> jax.Array:
        return self.products + self.intercept[None]


class LinearTerrain(Terrain):
    problem: LinearProblem
    prepared: Columns | None

    def prepare(self) -> Columns | None:
        if not isinstance(self.problem.X, SparseRows) or jax.default_backend() != "cpu":
            return None
        matrix, shares = self.problem.X.transposed(), self.problem.row_weights(self.problem.X.dtype)
        assert isinstance(matrix, SparseRows)
        return Columns(matrix, SparseRows(matrix.csr.replace(values=abs(matrix.values))).matvec(shares))

    def basis(self) -> Any:
        return self.penalty, self.problem.X, self.problem.y

    def start(self, params: Params | None) -> LinearModel:
        return _start(self.problem, self.problem.initial_params(params))

    def image(self, params: LinearModel) -> Image:
        products = self.problem.X.matvec(params.weights)
        return Image(products, best_intercept(self.problem, products, params.intercept))

    def passes(self, trials: jax.Array) -> jax.Array:
        return jnp.ones_like(trials)

    def evaluate_state(self, params: LinearModel, image: Image) -> Iterate:
        problem, weights, margins = self.problem, params.weights, image.margins
        data_term, slopes = problem.data_term_at(margins), problem.slopes(margins)
        certified = problem.loss.has_conjugate
        dual, error = self._dual_slopes(slopes, margins, data_term, certified)
        gradient, answer = self._consult(weights, image, dual)
        if problem.fit_intercept:  # A large one takes digits from the margins.
            size = answer.size + problem.mean(abs(dual * image.intercept[None])).sum()
            answer = answer._replace(error=answer.error + error, size=size)
        objective = data_term + self.penalty.value_inside(weights)
        certified = certified and self.penalty.has_exact_oracle(weights)
        assessment = answer.assessment(objective, certified, trees.count_nonzero(weights))
        survey = Survey(image, data_term, gradient, answer, slopes)
        return Iterate(LinearModel(weights, image.intercept), assessment, survey)

    def curvatures(self, survey: Survey) -> jax.Array:
        """The second derivative of each row's loss, times its share; for several classes, a bound on the diagonal."""
        problem = self.problem
        if type(problem.loss) is Logistic:  # Spares an exponential.
            return problem.weighted(abs(survey.slopes) * (1 - abs(survey.slopes)))
        return problem.weighted(jax.vmap(problem.loss.hessian)(problem.y, survey.image.margins)[0])

    def walk(self, params: LinearModel, survey: Survey, heading: Heading, norm: Norm) -> Walk:
        problem, image, curvatures = self.problem, survey.image, self.curvatures(survey)
        shift, lift = self._shift(image, heading), jnp.zeros_like(image.intercept)
        if problem.fit_intercept:  # It goes along, so as to stay the best to first order.
            lift = jnp.nan_to_num(-ratio(jnp.sum(curvatures * shift, axis=0), curvatures.sum(axis=0)), posinf=0)
        margins, move = image.margins, shift + lift[None]

        def data_term(step_size: jax.Array) -> jax.Array:
            return problem.data_term_at(margins + step_size * move)

        def bend(step_size: jax.Array) -> jax.Array:
            return problem.mean((problem.slopes(margins + step_size * move) - survey.slopes) * move).sum()

        def arrive(step_size: jax.Array) -> tuple[LinearModel, Image]:
            products = image.products + step_size * shift
            intercept = best_intercept(problem, products, image.intercept + step_size * lift)
            return LinearModel(heading.point(params.weights, step_size), intercept), Image(products, intercept)

        line = self.line(params.weights, survey, heading, norm, data_term, bend)
        return Walk(line._replace(bounds=self._taylor_bounds(heading.gap, curvatures, move)), arrive)

    def _dual_slopes(
        self, slopes: jax.Array, margins: jax.Array, data_term: jax.Array, certified: bool
    ) -> tuple[jax.Array, Any]:
        """Slopes whose mean is zero, as a free intercept demands of a proof, and what that adds to the gap."""
        problem = self.problem
        if not problem.fit_intercept:
            return slopes, 0.0
        if not certified:
            return slopes, abs(problem.mean(slopes)).sum()
        dual = problem.loss.balance(problem.y, slopes, problem.row_weights(slopes.dtype))
        conjugates = jnp.asarray(jax.vmap(problem.loss.conjugate)(problem.y, dual))
        return dual, abs(data_term + problem.mean(conjugates - (dual * margins).reshape(len(dual), -1).sum(axis=1)))

    def _consult(self, weights: jax.Array, image: Image, slopes: jax.Array) -> tuple[jax.Array, FrankWolfeGap]:
        """The gradient, perhaps with zeros where it can matter neither to the oracle nor to the active set."""
        weighted, columns, axes = self.problem.weighted(slopes), self.prepared, self.axes
        if columns is None or axes is None or weights.ndim > 1:
            gradient = self.problem.X.rmatvec(weighted) if columns is None else columns.matrix.matvec(weighted)
            return gradient, self.ask(weights, gradient)
        level = trees.dot(weighted, image.products)
        least = ratio(-level / 2, trees.per_row(axes.radius, level))  # The mean pull, halved against rounding.
        gradient, place = leading_products(
            columns.matrix, weighted, columns.sizes, abs(slopes).max(), weights, least, either_sign=axes.is_ball
        )
        return gradient, axes.answer(gradient, level, place)

    def _shift(self, image: Image, heading: Heading) -> jax.Array:
        """`X @ direction`."""
        if heading.shift is not None:
            return heading.shift
        if heading.sketch is not None:
            shift = heading.sketch.factor * image.products
            for spike in heading.sketch.spikes:
                shift = self._with_column(shift, spike)
            return shift
        if self.prepared is None:
            return self.problem.X.matvec(heading.direction)
        if heading.shares is None:  # The end is a vertex, and the product passes over its zeros.
            return self.prepared.matrix.rmatvec(heading.end) - image.products
        return self.prepared.matrix.rmatvec(heading.direction)

    def _with_column(self, products: jax.Array, spike: Spike) -> jax.Array:
        """`products + X @ spike`."""
        X, columns, classes = self.problem.X, self.prepared, products[0].size
        feature, values = spike.place // classes, spike._replace(place=spike.place % classes).dense(products[0])
        if isinstance(X, DenseRows):
            return products + trees.per_row(read(X.matrix.T, feature), products) * values[None]
        if columns is None:
            return products + X.matvec(spike.dense(jnp.zeros(self.problem.weights_shape, X.dtype)))
        batch = feature.astype(jnp.uint32)[None]
        return in_best_form(
            lambda form: natively(lambda products: columns.matrix.added(form, batch, values[None], products), products)
        )

    def _taylor_bounds(
        self, gap: jax.Array, curvatures: jax.Array, move: jax.Array
    ) -> Callable[[jax.Array], tuple[jax.Array, jax.Array]] | None:
        """They settle most trials with no look at the rows. The logistic loss has `|ℓ'''| ≤ ℓ''` (Bach 2010)."""
        if type(self.problem.loss) not in (Logistic, Squared) or not self.penalty.is_indicator:
            return None
        curvature = trees.dot(curvatures, move * move)
        reach = abs(move).max() if type(self.problem.loss) is Logistic else jnp.zeros_like(gap)

        def bounds(step_size: jax.Array) -> tuple[jax.Array, jax.Array]:
            rise, far = step_size**2 * curvature, step_size * reach
            most = jnp.where(far < 3, rise / (2 - 2 * far / 3), jnp.inf)
            return rise / (2 + far) - step_size * gap, most - step_size * gap

        return bounds


@jax.jit
def _start(problem: Any, params: LinearModel) -> LinearModel:
    """Zero weights, the problem's default, stand for the point at which the penalty is least."""
    default = problem.penalty.oracle(jnp.zeros_like(params.weights))
    return params._replace(weights=jnp.where(params.weights.any(), params.weights, default))
