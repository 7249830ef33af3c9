"""`jaxopt-online demo`: find the few words that matter in synthetic documents."""

from argparse import Namespace

import numpy as np

from jaxopt_online.cli.paths import check_outputs
from jaxopt_online.cli.plotting import check_can_plot, plot_run
from jaxopt_online.cli.scoring import describe_score, measure
from jaxopt_online.cli.synthetic import planted_corpus
from jaxopt_online.cli.targets import Targets
from jaxopt_online.cli.terminal import CommandError, print_json, print_table, show
from jaxopt_online.io import Model

_TRAINING_ROWS, _TEST_ROWS, _WORDS, _PLANTED = 40_000, 10_000, 200_000, 100
_L1 = 1e-3
_SOLVER = "ftrl"  # it weighs a word by all its gradients so far, so a recent stray one leaves no weight


def run(options: Namespace) -> None:
    check_outputs([options.plot], inputs=[])
    if options.plot is not None:
        check_can_plot(options.plot)
    if not options.json:
        show(
            f"Synthetic data: {_TRAINING_ROWS:,} generated documents over {_WORDS:,} words.\n"
            f"A planted model of {_PLANTED} words sets their labels, with noise. Training has to find it.\n"
        )
    from jaxopt_online.cli.choosing import Settings
    from jaxopt_online.cli.fitting import fit

    X, y, planted = planted_corpus(_TRAINING_ROWS + _TEST_ROWS, _WORDS, n_planted=_PLANTED, seed=options.seed)
    training, test = slice(_TRAINING_ROWS), slice(_TRAINING_ROWS, None)
    settings = Settings(l1=_L1, solver=_SOLVER, seed=options.seed)
    outcome = fit(lambda: X[training], Targets("logistic", y[training], None), settings)
    if outcome.status == "diverged":
        raise CommandError(f"training diverged. {outcome.advice}")

    def score(weights: np.ndarray, intercept: np.ndarray) -> dict[str, float]:
        model = Model(weights, intercept, loss="logistic")
        return measure(model, model.decision_function(X[test]), y[test])

    learnt, best = score(outcome.weights, outcome.intercept), score(planted, np.zeros(()))["accuracy"]
    recovered = int(np.count_nonzero(outcome.weights * planted > 0))
    spurious = outcome.nonzeros - recovered
    if options.plot is not None:
        plot_run(options.plot, outcome, f"Synthetic documents: logistic loss, l1 {_L1:g}")

    if options.json:
        sizes = {"synthetic": True, "rows": _TRAINING_ROWS, "features": _WORDS, "loss": "logistic"}
        recovery = {"planted": _PLANTED, "recovered": recovered, "planted_accuracy": best}
        print_json(sizes | outcome.figures() | learnt | recovery)
        return
    print_table(
        {"Model": f"logistic loss, l1 {_L1:g}"}
        | outcome.summary()
        | {
            "Test": f"{describe_score(learnt, _TEST_ROWS)}; the planted model itself gets {best:.2%}",
            "Recovered": f"{recovered} of the {_PLANTED} planted words, signs included; {spurious} others",
        }
        | ({} if options.plot is None else {"Plot": options.plot})
    )
    show("\nOn a LIBSVM file of your own: jaxopt-online train DATA -o MODEL --l1 1e-4")
    show("To have the strength chosen:   jaxopt-online tune DATA -o MODEL")
