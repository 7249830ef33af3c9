"""An epoch of RestrictedBoltzmannMachine against one of scikit-learn's BernoulliRBM, on MNIST in float32."""

import functools
from typing import Any

import numpy as np
from sklearn.neural_network import BernoulliRBM
from threadpoolctl import threadpool_limits

from bench import common
from bench.boltzmann import mnist
from jaxopt_online.estimators import RestrictedBoltzmannMachine

SIZES = ((16, 10, 3), (256, 10, 1), (500, 100, 1))[: common.sized(None, 1)]
"""Hidden units, batch size, and the epochs of a timed fit."""


def compare(images: np.ndarray, hidden: int, batch_size: int, epochs: int) -> list[Any]:
    """Whole calls of `fit`. The peer gets the better of one thread and all."""
    settings = {"n_components": hidden, "batch_size": batch_size, "n_iter": epochs, "random_state": 0}

    def theirs(threads: int | None) -> None:
        with threadpool_limits(threads):
            BernoulliRBM(**settings).fit(images)

    ours = functools.partial(RestrictedBoltzmannMachine(**settings).fit, images)
    first = common.seconds(ours)
    times = common.race({"ours": ours, "one": lambda: theirs(1), "all": lambda: theirs(None)}, 3)
    mine, peer = times["ours"], min(times["one"], times["all"])
    return [hidden, batch_size, f"{mine / epochs:.3f}", f"{peer / mine:.1f}", f"{first - mine:.1f}"]


def main() -> None:
    folder = common.parser(__doc__).parse_args().data
    images = mnist(folder)[0]
    common.print_setup("scikit-learn", data=folder)
    headings = ["Hidden units", "Batch", "Seconds an epoch", "Times as fast", "Seconds to compile"]
    common.print_table(headings, (compare(images, *sizes) for sizes in SIZES))


if __name__ == "__main__":
    main()
