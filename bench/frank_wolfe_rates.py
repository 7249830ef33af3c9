"""The rates of Ito, Lu and He's adaptive rule, which is told no constant, beside those of the other step rules."""

import argparse
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from matplotlib.figure import Figure

import jaxopt_online as jo
from bench.common import PLOTS, print_setup, print_table, sized

ROWS, FEATURES = 200, 50
MOST_STEPS = 30_000
FALLS = 10.0 ** -np.arange(2, 7)
"""The gaps at which steps are counted, over the first gap."""


class Case(NamedTuple):
    name: str
    problem: jo.CompositeProblem
    order: float
    """The theorem bounds the steps to a gap `ε` by `ε^-order`, or by `log(1/ε)` if this is zero."""
    short_step: Any


def holder_loss(x: jax.Array, A: jax.Array, b: jax.Array, nu: jax.Array) -> jax.Array:
    return jnp.mean(abs(A @ x - b) ** (1 + nu)) / (1 + nu)


def welsch_loss(x: jax.Array, A: jax.Array, b: jax.Array) -> jax.Array:
    """Concave wherever a residual is beyond one."""
    return jnp.mean(1 - jnp.exp(-((A @ x - b) ** 2) / 2))


def cases(seed: int) -> Iterator[Case]:
    rng = np.random.default_rng(seed)
    A = rng.normal(size=(ROWS, FEATURES))
    spectral = np.linalg.norm(A, 2)
    # A loss is rough only where a residual is zero, so a tenth of them are that at the optimum.
    residuals = rng.normal(size=ROWS) * (np.arange(ROWS) % 10 > 0)
    for nu in (1.0, 0.5, 0.3):
        for p in (1.5, 2.0, 3.0):
            ball, rho = jo.sets.LpBall(p, 1), max(2, p)
            optimum = ball.oracle(A.T @ (np.sign(residuals) * abs(residuals) ** nu))
            problem = jo.CompositeProblem(holder_loss, ball, (A, A @ optimum - residuals, nu), convex=True)
            constant = 2 ** (1 - nu) * (spectral / ROWS**0.5) ** (1 + nu)
            yield Case(
                f"ν = {nu:g}, p = {p:g}", problem, (rho - 1 - nu) / (nu * rho), jo.step_rules.Holder(nu, constant)
            )
    b = A @ rng.normal(size=FEATURES) / 2 + rng.normal(size=ROWS)
    for p in (1.5, 2.0, 3.0):
        problem, rho = jo.CompositeProblem(welsch_loss, jo.sets.LpBall(p, 1), (A, b)), max(2, p)
        yield Case(f"Non-convex, p = {p:g}", problem, 1 + (rho - 2) / rho, jo.step_rules.Holder(1, spectral**2 / ROWS))


def least_gaps(problem: jo.CompositeProblem, rule: Any) -> np.ndarray:
    """The least gap so far after each step, over the first."""
    solver, start = jo.FrankWolfe(rule), np.zeros(FEATURES)
    first = float(jnp.sum(-(slope := problem.evaluate(start).gradient) * problem.penalty.oracle(slope)))
    result = jo.solve(problem, solver, params=start, tol=FALLS[-1] * first, max_steps=MOST_STEPS)
    return np.minimum.accumulate(result.trace.gap[: int(result.steps)]) / first


def steps_to_each_fall(gaps: np.ndarray) -> np.ndarray:
    return np.array([np.argmax(gaps <= fall) + 1 if gaps[-1] <= fall else np.nan for fall in FALLS])


def summary(case: Case, gaps: dict[str, np.ndarray]) -> list[Any]:
    steps = {name: steps_to_each_fall(each) for name, each in gaps.items()}
    adaptive, reached = steps["Adaptive"], np.isfinite(steps["Adaptive"])
    order = np.polyfit(-np.log(FALLS[reached]), np.log(adaptive[reached]), 1)[0]
    ratios = np.where(reached, adaptive, MOST_STEPS) / steps["Line search"]
    worst = np.nanargmax(ratios)
    return [
        case.name,
        f"{case.order:.2f}" if case.order else "Linear",
        f"{order:.2f}",
        *(", ".join(map(shown, steps[name])) for name in ("Adaptive", "Line search")),
        *(shown(steps[name][-1]) for name in ("Short step", "Open loop")),
        f"{'' if reached[worst] else '> '}{ratios[worst]:.2f}",
    ]


def shown(steps: float) -> str:
    return "–" if np.isnan(steps) else f"{steps:.0f}"


def draw(axes: Any, case: Case, gaps: dict[str, np.ndarray]) -> None:
    jo.plotting.curves(axes, gaps, legend=False)
    if case.order:
        steps = np.geomspace(1, MOST_STEPS)
        axes.plot(steps, steps ** (-1 / case.order), "k:", label="Predicted order")
    scale = {"xscale": "log"} if case.order else {"xlim": (0, 3 * len(gaps["Adaptive"]))}
    axes.set(title=case.name, yscale="log", ylim=(FALLS[-1], 2), **scale)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--plot", type=Path, default=PLOTS / "frank-wolfe.png")
    parser.add_argument("--seed", type=int, default=0)
    options = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    print_setup()

    figure = Figure(figsize=(10, 11), layout="constrained")
    rows = []
    panels = jo.plotting.panels(*sized((4, 3), (1, 1)), figure=figure, sharey=True)
    for axes, case in zip(panels, cases(options.seed), strict=False):
        rules = {
            "Adaptive": jo.step_rules.Adaptive(),
            "Line search": jo.step_rules.LineSearch(),
            "Short step": case.short_step,
            "Open loop": jo.step_rules.OpenLoop(),
        }
        gaps = {name: least_gaps(case.problem, rule) for name, rule in rules.items()}
        draw(axes, case, gaps)
        rows.append(summary(case, gaps))
    figure.legend(*axes.get_legend_handles_labels(), loc="outside upper center", ncols=5)
    figure.supxlabel("Steps")
    figure.supylabel("Least gap so far ÷ first gap")
    figure.savefig(options.plot, dpi=80)
    headings = [
        "Adaptive, to 1e-2 … 1e-6",
        "Line search",
        "Short step, to 1e-6",
        "Open loop",
        "Adaptive ÷ line search, at worst",
    ]
    print_table(["Case", "Predicted order", "Fitted order", *headings], rows)


if __name__ == "__main__":
    main()
