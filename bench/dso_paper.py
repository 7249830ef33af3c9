"""The experiment of the DSO paper: a linear SVM's objective against time for DSO, PSGD and BMRM, on two devices.

Each has its default settings. The clock counts steps alone: not compiling, and not measuring the objective.
"""

import functools
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np

import jaxopt_online as jo
from bench import common, reference, wide_text
from jaxopt_online.core.driver import prepare

SOLVERS = {"DSO": jo.DSO(), "PSGD": jo.PSGD(), "BMRM": jo.BMRM()}
WEBSPAM_FEATURES = common.sized(16_609_143, 20_000)
LEVELS = (0.1, 0.02)


class Curve(NamedTuple):
    seconds: np.ndarray
    excess: np.ndarray
    """Above the optimum, as a fraction of it."""


def main() -> None:
    parser = common.parser(__doc__)
    parser.add_argument("--plot", type=Path, default=common.PLOTS / "dso.png")
    parser.add_argument(
        "--nonzeros", type=int, default=common.sized(100_000_000, 1000), help="of the generated problem"
    )
    parser.add_argument(
        "--seconds",
        type=float,
        default=common.sized(100, 0.05),
        help="for each solver on it; a twentieth on the others",
    )
    arguments = parser.parse_args()
    jax.config.update("jax_num_cpu_devices", 2)
    common.print_setup(data=arguments.data, devices=2)

    curves = {}
    for name in common.sized(("a9a-svm", "books-svm", "news-svm"), ()):
        curves[name] = curves_of(reference.load(arguments.data, name), arguments.seconds / 20)
    curves["generated"] = curves_of(generated(arguments.nonzeros), arguments.seconds)
    headings = ["Problem", "Solver", "Seconds a step", *(f"Seconds to {level:.0%}" for level in LEVELS), "At the end"]
    common.print_table(headings, ([name, *summary(*each)] for name in curves for each in curves[name].items()))
    plot(curves, arguments.plot)


def generated(nonzeros: int) -> reference.Reference:
    known = reference.Reference(*wide_text.rows(nonzeros, WEBSPAM_FEATURES), "hinge", 0, 1e-5, np.nan)
    best = jo.solve(known.problem(), jo.SDCA(), tol=1e-5)
    print(f"Generated: {known.X.shape}, {known.X.nnz:,} non-zeros, optimum {best.objective:.5f} ± {best.gap:.0e}\n")
    return known._replace(optimum=known.objective(best.params.weights))


def curves_of(known: reference.Reference, seconds: float) -> dict[str, Curve]:
    sharded = jo.shard(known._replace(X=known.X.astype(np.float32, copy=False)).problem(), common.mesh(2))
    return {name: curve(solver, sharded, known.optimum, seconds) for name, solver in SOLVERS.items()}


def curve(solver: jo.Solver[Any], sharded: jo.ShardedProblem, optimum: float, seconds: float) -> Curve:
    problem = sharded.working_form()
    state, prepared = jax.tree.map(jax.numpy.copy, solver.init(sharded)), prepare(problem, solver)
    step = _step.lower(solver, problem, prepared, state).compile()
    times, objectives = [], []
    while sum(times) < seconds:
        state = jax.block_until_ready(state)
        took, state = common.timed(functools.partial(step, solver, problem, prepared, state))
        times.append(took)
        objectives.append(float(_objective(solver, problem, prepared, state)))
    return Curve(np.cumsum(times), np.array(objectives) / optimum - 1)


@functools.partial(jax.jit, donate_argnames="state")
def _step(solver: jo.Solver[Any], problem: jo.Problem, prepared: Any, state: Any) -> Any:
    return problem.place(
        solver.step_from(problem, prepared, state, solver.evaluate_state(problem, prepared, state).evaluation)[0]
    )


@jax.jit
def _objective(solver: jo.Solver[Any], problem: jo.Problem, prepared: Any, state: Any) -> jax.Array:
    return solver.evaluate_state(problem, prepared, state).assessment.objective


def summary(solver: str, curve: Curve) -> list[str]:
    reached = (curve.seconds[curve.excess <= level] for level in LEVELS)
    to_levels = [f"{times[0]:.2g}" if len(times) else f"over {curve.seconds[-1]:.0f}" for times in reached]
    return [solver, f"{curve.seconds[-1] / len(curve.seconds):.2g}", *to_levels, f"{curve.excess[-1]:.2%}"]


def plot(curves: dict[str, dict[str, Curve]], path: Path) -> None:
    axes = jo.plotting.panels(1, len(curves), sharey=True)
    for panel, (name, of_solvers) in zip(axes, curves.items(), strict=True):
        jo.plotting.curves(panel, of_solvers, legend=panel is axes[0], title=name, xlabel="seconds", yscale="log")
    axes[0].set(ylabel="objective / optimum − 1", ylim=(1e-4, 10))
    axes[0].figure.savefig(path, dpi=80)


if __name__ == "__main__":
    main()
