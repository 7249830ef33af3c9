"""The experiment of the thesis on books6000: the delayed prox (Algorithm 1) against the lazy one (Algorithm 3).

Logistic loss, L1 strength 0.01, no intercept, rows in a fixed cyclic order, a flush after every pass, float64.
The mean loss is the running mean of `f_t(w_t) + λ‖w_t‖₁` at the stored weights.
"""

from functools import partial
from pathlib import Path
from typing import NamedTuple

import jax
import numpy as np

import jaxopt_online as jo
from bench import common
from jaxopt_online.online import OnlineSolver

STRENGTH = 0.01
STEP_SIZES = (0.1, 0.05, 0.01, 0.001)
COUNTED_PASSES = 10
"""Stored non-zeros are averaged over this many."""


class Run(NamedTuple):
    mean_loss: np.ndarray
    """After each pass."""
    stored: np.ndarray
    """The percentage of non-zero weights in each round of the counted passes."""


def main() -> None:
    parser = common.parser(__doc__)
    parser.add_argument("--passes", type=int, default=common.sized(200, 3))
    parser.add_argument("--plot", type=Path, default=common.PLOTS / "thesis.png")
    arguments = parser.parse_args()
    common.print_setup(data=arguments.data)
    jax.config.update("jax_enable_x64", True)
    X, y = common.two_classes(arguments.data, "books6000", np.float64)
    problem = jo.LinearProblem(X, y, jo.losses.Logistic(), jo.penalties.L1(STRENGTH), fit_intercept=False)
    solvers = {"Algorithm 1": jo.DelayedProx(every=len(y)), "Algorithm 3": jo.LazyProx(flush_every=len(y))}

    sweeps = {
        name: {size: run(problem, solver.replace(step_size=size), arguments.passes) for size in STEP_SIZES}
        for name, solver in solvers.items()
    }
    best = {name: min(sweep, key=lambda size: sweep[size].mean_loss[-1]) for name, sweep in sweeps.items()}
    seconds = seconds_a_pass(problem, {name: solver.replace(step_size=best[name]) for name, solver in solvers.items()})

    def summary(name: str) -> list[str]:
        losses = (f"{sweeps[name][size].mean_loss[-1]:.4f}" for size in STEP_SIZES)
        stored = sweeps[name][best[name]].stored.mean()
        return [name, *losses, f"{best[name]}", f"{stored:.2f}%", f"{seconds[name] * 1e3:.0f} ms"]

    sizes = (f"Mean loss, η0 = {size}" for size in STEP_SIZES)
    common.print_table(["", *sizes, "Best η0", "Stored non-zeros", "A pass"], map(summary, solvers))
    plot(sweeps, best, seconds, len(y), arguments.plot)


def run(problem: jo.LinearProblem, solver: OnlineSolver, passes: int) -> Run:
    state, losses, nonzeros = solver.init(problem), [], []
    for _ in range(passes):
        state, rounds = solver.record(problem, state)
        losses.append(np.mean(rounds.loss + rounds.penalty))
        nonzeros.append(rounds.nonzeros)
    stored = 100 * np.concatenate(nonzeros[:COUNTED_PASSES]) / problem.X.shape[1]
    return Run(np.cumsum(losses) / np.arange(1, passes + 1), stored)


def seconds_a_pass(problem: jo.LinearProblem, solvers: dict[str, OnlineSolver]) -> dict[str, float]:
    """Without the recording, and without compiling."""
    runners = {name: partial(solver.step, problem, solver.init(problem)) for name, solver in solvers.items()}
    common.race(runners, 1)
    return common.race(runners, 31)


def plot(
    sweeps: dict[str, dict[float, Run]], best: dict[str, float], seconds: dict[str, float], n_rows: int, path: Path
) -> None:
    *by_step_size, stored, by_passes, by_time, unused = jo.plotting.panels(2, 3)
    unused.remove()
    for axes, (name, sweep) in zip(by_step_size, sweeps.items(), strict=True):
        lines = {f"η0 = {size}": each.mean_loss for size, each in sweep.items()}
        jo.plotting.curves(
            axes, lines, title=f"Step sizes of {name}", xlabel="passes", ylabel="mean loss", ylim=(0.59, 1)
        )

    losses, timed, counts = {}, {}, {}
    for name, sweep in sweeps.items():
        chosen, label = sweep[best[name]], f"{name}, η0 = {best[name]}"
        losses[label] = chosen.mean_loss
        timed[label] = seconds[name] * np.arange(1, len(chosen.mean_loss) + 1), chosen.mean_loss
        counts[label] = np.arange(len(chosen.stored)) / n_rows, chosen.stored
    jo.plotting.curves(by_passes, losses, title="Each at its best step size", xlabel="passes", ylabel="mean loss")
    jo.plotting.curves(by_time, timed, title="The same against time", xlabel="seconds", ylabel="mean loss")
    jo.plotting.curves(stored, counts, title="Stored non-zeros, round by round", xlabel="passes", ylim=(0, 125))
    stored.set_ylabel("% of the weights")
    stored.figure.savefig(path, dpi=90)


if __name__ == "__main__":
    main()
