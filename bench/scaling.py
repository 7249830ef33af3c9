"""The time of a lazy round as the number of features grows. Needs no data.

The same generated rows sit among more and more empty columns, so the cache sees the same work. A pass also
copies its state once, which costs in proportion to the features; so a round's time is the difference between
a pass over all the rows and one over half of them.
"""

from functools import partial

from scipy.sparse import csr_array

import jaxopt_online as jo
from bench import common
from jaxopt_online.cli.synthetic import planted_corpus

ROWS, WIDTHS = common.sized((200_000, (10**4, 10**5, 10**6, 10**7)), (200, (10**3,)))
SOLVERS = {"LazyProx": jo.LazyProx()} | common.sized({"RDA": jo.RDA(), "FTRL": jo.FTRL()}, {})


def main() -> None:
    common.print_setup()
    X, y, _ = planted_corpus(ROWS, WIDTHS[0])
    runners = {}
    for width in WIDTHS:
        wide = csr_array((X.data, X.indices, X.indptr), shape=(ROWS, width))
        for rows in (ROWS // 2, ROWS):
            problem = jo.LinearProblem(wide[:rows], y[:rows], jo.losses.Logistic(), jo.penalties.L1(1e-4))
            for name, solver in SOLVERS.items():
                runners[name, width, rows] = partial(solver.step, problem, solver.init(problem))
    common.race(runners, 1)
    times = common.race(runners, 15)

    def nanoseconds(name: str, width: int) -> str:
        return f"{(times[name, width, ROWS] - times[name, width, ROWS // 2]) / (ROWS // 2) * 1e9:.0f}"

    rows = ([f"`{name}`", *(nanoseconds(name, width) for width in WIDTHS)] for name in SOLVERS)
    common.print_table(["ns a round", *(f"d = {width:,}" for width in WIDTHS)], rows)


if __name__ == "__main__":
    main()
