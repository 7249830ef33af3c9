"""The lazy pass against scikit-learn, Vowpal Wabbit and plain C. Needs a C compiler.

All fit L1 logistic regression in float32, with an intercept and the same steps, on rows that were shuffled
once. Ours is the time of `init`, ten passes with their progressive losses, and `params`, in one jitted function.
The set-up of scikit-learn and of Vowpal Wabbit is not counted: theirs is the time of eleven passes less that of one.
"""

import tempfile
from functools import partial
from pathlib import Path
from typing import Any

import jax
import numpy as np
from sklearn.preprocessing import normalize

import jaxopt_online as jo
from bench import common, peers

PASSES = 10
STRENGTH = 1e-4
STEPPED = "Each `step` called from Python"
VARIANTS = {
    "Default step size": jo.LazyProx(),
    "Shuffled": jo.LazyProx(shuffle=True),
    '`catch_up="before"`': jo.LazyProx(catch_up="before"),
    "`RDA`": jo.RDA(),
    "`FTRL`": jo.FTRL(),
}
VARIANTS = common.sized(VARIANTS, {})
HEADINGS = ["Data", "ns a non-zero", "scikit-learn ÷ ours", "Vowpal Wabbit ÷ ours", "Ours ÷ C", "Compiling"]


def main() -> None:
    parser = common.parser(__doc__)
    parser.add_argument("--sets", nargs="+", default=common.sized(["a9a", "books6000", "news20"], ["news20"]))
    parser.add_argument("--repeats", type=int, default=11)
    arguments = parser.parse_args()
    common.print_setup("scikit-learn", "vowpalwabbit", data=arguments.data)
    jax.jit(jax.numpy.exp)(1.0)  # Starts the compiler, which is no part of compiling the pass.
    with tempfile.TemporaryDirectory() as scratch:
        tasks = {name: task(arguments.data, name) for name in arguments.sets}
        rows = [compare(*each, Path(scratch), arguments.repeats, VARIANTS) for each in tasks.items()]
    speeds, objectives, variants = zip(*rows, strict=True)
    common.print_table(HEADINGS, speeds)
    common.print_table(["Objective after ten passes", "Ours", "C", "scikit-learn", "Vowpal Wabbit"], objectives)
    common.print_table(["Time ÷ that of the plain pass", STEPPED, *VARIANTS], variants)


def task(folder: Path, name: str) -> peers.Task:
    X, y = common.two_classes(folder, name)
    order = np.random.default_rng(0).permutation(len(y))
    X = normalize(X[order]) if X.shape[1] > X.shape[0] else X[order]  # Word counts go to unit length.
    smoothness = (X.power(2).sum() / len(y) + 1) / 4
    return peers.Task(X, y[order], STRENGTH, float(np.float32(8 / smoothness)))


@partial(jax.jit, static_argnames="passes")
def jitted(problem: jo.LinearProblem, solver: jo.Solver, passes: int) -> tuple[jo.LinearModel, Any]:
    state, info = jax.lax.scan(lambda state, _: solver.step(problem, state), solver.init(problem), length=passes)
    return solver.params(problem, state), info


def stepped(problem: jo.LinearProblem, solver: jo.Solver) -> jo.LinearModel:
    state = solver.init(problem)
    for _ in range(PASSES):
        state, _ = solver.step(problem, state)
    return solver.params(problem, state)


def compare(
    name: str, task: peers.Task, scratch: Path, repeats: int, variants: dict[str, jo.Solver]
) -> tuple[list[str], list[str], list[str]]:
    problem = jo.LinearProblem(task.X, task.y, jo.losses.Logistic(), jo.penalties.L1(task.strength))

    def ours(solver: jo.Solver, passes: int = PASSES) -> jo.LinearModel:
        return jitted(problem, solver, passes)[0]

    lazy = jo.LazyProx(task.step_size)
    state = lazy.init(problem)
    compiling = common.seconds(lambda: lazy.step(problem, state)) - common.seconds(lambda: lazy.step(problem, state))
    c, sgd, wabbit = peers.plain_c(task, scratch), peers.scikit_learn(task), peers.VowpalWabbit(task, scratch)
    np.testing.assert_allclose(ours(lazy, 1).weights, c(1)[0], atol=1e-3, err_msg="the floor is another algorithm")
    models = [ours(lazy), c(PASSES), sgd(PASSES), wabbit.model(PASSES)]

    runners = {"ours": partial(ours, lazy), "C": partial(c, PASSES), STEPPED: partial(stepped, problem, lazy)}
    runners |= {(peer, passes): partial(peer, passes) for peer in (sgd, wabbit.run) for passes in (1, PASSES + 1)}
    runners |= {label: partial(ours, solver) for label, solver in variants.items()}
    common.race(runners, 1)
    times = common.race(runners, repeats)
    gains = [(times[peer, PASSES + 1] - times[peer, 1]) / times["ours"] for peer in (sgd, wabbit.run)]
    figures = [times["ours"] / PASSES / task.X.nnz * 1e9, *gains, times["ours"] / times["C"]]
    return (
        [name, *(f"{figure:.2f}" for figure in figures), f"{compiling:.1f} s"],
        [name, *(f"{problem.objective(model):.4f}" for model in models)],
        [name, *(f"{times[label] / times['ours']:.2f}" for label in (STEPPED, *variants))],
    )


if __name__ == "__main__":
    main()
