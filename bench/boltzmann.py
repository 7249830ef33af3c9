"""Likelihoods on MNIST, in nats an image of the test split. Nothing here is timed.

small    16 hidden units at the defaults, by enumeration and by annealing
methods  SPD against its baselines, at equal numbers of Gibbs sweeps
large    500 hidden units, and a deep machine; with pictures
"""

import itertools
from pathlib import Path
from typing import Any

import jax
import numpy as np

from bench import common
from jaxopt_online import boltzmann

SEEDS, RATES = common.sized(((0, 1, 2), (0.03, 0.1, 0.3)), ((0, 1), (0.1,)))
FEW_UNITS = common.sized(16, 4)
TEMPERATURES = common.sized(10_000, 100)
METHODS = {
    "SPD": {},
    "SPD, Hessian metric": {"metric": "hessian"},
    "Monte Carlo EM": {"method": "mcem"},
    "PCD": {"method": "pcd"},
    "CD-1": {"method": "cd"},
}
SHOWN = 16


def mnist(folder: Path) -> tuple[np.ndarray, np.ndarray]:
    """Every fifth image is for testing."""
    images = (np.load(folder / "mnist.npz")["images"].reshape(-1, 784) > 127).astype(np.float32)
    return np.delete(images, np.s_[4::5], axis=0), images[4::5]


def exact(machine: boltzmann.Machine, images: np.ndarray) -> float:
    return float(boltzmann.exact_log_likelihood(machine, images).mean())


def small(train: np.ndarray, test: np.ndarray, _: Path) -> None:
    def row(seed: int) -> list[Any]:
        machine = boltzmann.fit(train, FEW_UNITS, key=jax.random.key(seed))
        values, error = boltzmann.estimated_log_likelihood(machine, test, temperatures=TEMPERATURES)
        return [seed, f"{exact(machine, test):.2f}", f"{values.mean():.2f} ± {error:.2f}"]

    common.print_table(["Seed", "Exact", "Annealed"], map(row, SEEDS))


def methods(train: np.ndarray, test: np.ndarray, _: Path) -> None:
    """Each takes the rate with the best mean on the training images."""

    def row(name: str) -> list[str]:
        scores = np.empty((len(RATES), len(SEEDS), 2))
        for (place, rate), seed in itertools.product(enumerate(RATES), SEEDS):
            machine = boltzmann.fit(
                train, FEW_UNITS, epochs=10, learning_rate=rate, key=jax.random.key(seed), **METHODS[name]
            )
            both = np.asarray(boltzmann.exact_log_likelihood(machine, np.vstack([train, test])))
            scores[place, seed] = both[: len(train)].mean(), both[len(train) :].mean()
        best = scores[..., 0].mean(axis=1).argmax()
        cells = [f"{each.mean():.1f} ± {each.std(ddof=1):.1f}" for each in scores[..., 1]]
        return [name, *(f"**{cell}**" if place == best else cell for place, cell in enumerate(cells))]

    common.print_table(["Method", *(f"Rate {rate}" for rate in RATES)], map(row, common.first_if_quick(METHODS)))


def large(train: np.ndarray, test: np.ndarray, pictures: Path) -> None:
    def row(hidden: tuple[int, ...], name: str) -> list[str]:
        machine = boltzmann.fit(train, hidden, epochs=common.sized(30, 1), batch_size=40)
        draw(machine, pictures / f"boltzmann-{name}.png")
        value, error = boltzmann.estimated_log_partition(machine, train, chains=50, temperatures=TEMPERATURES)
        bound = boltzmann.variational_bound(machine, test, value).mean()
        likelihood = f"{bound:.1f} ± {error:.1f}" + (", a variational bound" if len(hidden) > 1 else "")
        picture = f"![Filters and samples of the {name} machine](boltzmann-{name}.png)"
        return [" and ".join(map(str, hidden)), likelihood, picture]

    rows = itertools.starmap(row, common.sized([((500,), "restricted"), ((300, 100), "deep")], [((32, 16), "deep")]))
    common.print_table(["Hidden units", "Log-likelihood", "Filters and samples"], rows)


def draw(machine: boltzmann.Machine, path: Path) -> None:
    """Two rows of filters, of which the second is a deep machine's second layer; and two of samples."""
    from matplotlib.image import imsave

    first = np.asarray(machine.weights[0])
    second = first[:, SHOWN:] if len(machine.weights) == 1 else first @ np.asarray(machine.weights[1])
    filters = np.hstack([first[:, :SHOWN], second[:, :SHOWN]]).T
    samples = boltzmann.sample(machine, 2 * SHOWN, sweeps=3000, means=True)
    tiles = np.vstack([0.5 + filters / abs(filters).max(axis=1, keepdims=True) / 2, samples])
    framed = np.pad(tiles.reshape(4, SHOWN, 28, 28), [(0, 0), (0, 0), (1, 1), (1, 1)], constant_values=1)
    imsave(path, np.round(np.hstack(np.hstack(framed)) * 31).repeat(2, 0).repeat(2, 1), cmap="gray")


def main() -> None:
    parts = {part.__name__: part for part in (small, methods, large)}
    parser = common.parser(__doc__)
    parser.add_argument("--only", choices=parts, help="run this part alone")
    parser.add_argument("--pictures", type=Path, default=common.PLOTS, help="the folder for them (default: docs)")
    options = parser.parse_args()
    common.print_setup(data=options.data)
    for name in [options.only] if options.only else parts:
        parts[name](*mnist(options.data), options.pictures)


if __name__ == "__main__":
    main()
