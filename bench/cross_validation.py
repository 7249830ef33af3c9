"""Cross-validation with 5 folds and 20 strengths: against `LassoCV` on the same grid, and with many classes."""

import warnings

import numpy as np
from sklearn.linear_model import LassoCV

from bench import common, tasks
from jaxopt_online.estimators import LinearClassifierCV, LinearRegressorCV


def main() -> None:
    arguments = common.parser(__doc__).parse_args()
    common.print_setup("scikit-learn")
    X, y = tasks.gaussian(*common.sized((500, 20_000), (50, 20)), "squared", 0.6)
    grid = tasks.Task(X, y, "squared", "l1", np.empty(0)).zeroing_strength() * np.geomspace(1, 0.01, 20)
    ours, peer = LinearRegressorCV(l1=grid), LassoCV(alphas=grid)
    first = common.seconds(lambda: ours.fit(X, y).coef_)
    with warnings.catch_warnings(action="ignore"):
        times = common.race({"ours": lambda: ours.fit(X, y).coef_, "peer": lambda: peer.fit(X, y).coef_}, 3)
    if not common.QUICK and not np.isclose(ours.l1_, peer.alpha_):
        raise RuntimeError(f"the two chose different strengths: {ours.l1_} and {peer.alpha_}")
    figures = (first, times["ours"], times["peer"], times["peer"] / times["ours"])
    rows = [["Lasso, 500 × 20,000", *(f"{each:.2f}" for each in figures)]]
    for load in common.sized((tasks.mnist, tasks.news20), ()):
        data = load(arguments.data)
        seconds = common.seconds(lambda data=data: LinearClassifierCV().fit(*data).coef_)
        rows.append([f"Multinomial, {load.__name__}", f"{seconds:.0f}", "", "", ""])
    common.print_table(["Problem", "First call", "Seconds", "`LassoCV`", "÷ ours"], rows)


if __name__ == "__main__":
    main()
