"""Matrix completion. A step adds a column to the factors, and updates the entries at the observed places."""

from typing import Any

import jax
import jax.numpy as jnp

from jaxopt_online.core import trees
from jaxopt_online.core.protocol import Iterate
from jaxopt_online.core.pytree import Params
from jaxopt_online.frank_wolfe.headings import Heading
from jaxopt_online.frank_wolfe.terrain import Norm, Survey, Terrain, Walk
from jaxopt_online.problems.completion import CompletionProblem, LowRank, widened
from jaxopt_online.sparse.loops import only_if


class CompletionTerrain(Terrain):
    """The image is the fitted entries."""

    problem: CompletionProblem

    def basis(self) -> Any:
        return self.penalty, self.problem.observed.starts, self.problem.observed.columns

    def start(self, params: Params | None) -> LowRank:
        return self.problem.initial_params(params)

    def is_feasible(self, params: LowRank) -> jax.Array:
        return self.problem.contains(params)

    def image(self, params: LowRank) -> jax.Array:
        return self.problem.fitted(params)

    def passes(self, trials: jax.Array) -> jax.Array:
        return jnp.ones_like(trials)

    def evaluate_state(self, params: LowRank, image: jax.Array) -> Iterate:
        data_term, answer = (
            self.problem.data_term_at(image),
            self.problem.frank_wolfe_gap(image, self.problem.slopes(image)),
        )
        assessment = answer.assessment(data_term, self.problem.has_certificate, trees.count_nonzero(params.scales))
        return Iterate(params, assessment, Survey(image, data_term, None, answer))

    def is_swamped(self, params: LowRank, heading: Heading, step_size: jax.Array) -> jax.Array:
        return step_size < jnp.finfo(step_size.dtype).eps

    def forward(self, params: LowRank, survey: Survey) -> Heading:
        """The direction is that of the observed entries, since `f` depends on no others."""
        vertex, observed, gap = survey.answer.vertex, self.problem.observed, survey.answer.gap
        shift = (vertex.scales * vertex.left[:, 0])[observed.rows] * vertex.right[observed.columns, 0] - survey.image
        return Heading(shift, vertex, jnp.ones_like(gap), gap)

    def walk(self, params: LowRank, survey: Survey, heading: Heading, norm: Norm) -> Walk:
        problem, fitted, shift, vertex = self.problem, survey.image, heading.direction, heading.end

        def data_term(step_size: jax.Array) -> jax.Array:
            return problem.data_term_at(fitted + step_size * shift)

        def bend(step_size: jax.Array) -> jax.Array:
            return trees.dot(problem.slopes(fitted + step_size * shift) - problem.slopes(fitted), shift)

        def arrive(step_size: jax.Array) -> tuple[LowRank, jax.Array]:
            (left, scales, right), entries = only_if(
                params.scales.all(), lambda: self._with_room(params), (params, fitted)
            )
            free = abs(scales).argmin()
            scales = ((1 - step_size) * scales).at[free].set(step_size * vertex.scales[0])
            factors = LowRank(
                left.at[:, free].set(vertex.left[:, 0]), scales, right.at[:, free].set(vertex.right[:, 0])
            )
            return factors, fitted + step_size * shift + (1 - step_size) * (entries - fitted)

        return Walk(self.line(fitted, survey, heading, norm, data_term, bend), arrive)

    def _with_room(self, full: LowRank) -> tuple[LowRank, jax.Array]:
        """Without its smallest singular values. The nuclear norm can only fall."""
        width = len(full.scales)
        kept = jax.tree.map(lambda part: part[..., : 3 * width // 4], full.svd())
        return widened(kept, width), self.image(kept)
