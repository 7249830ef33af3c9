"""Fill the data folder with generated files that have the names and the shapes of the real ones."""

import json
import lzma
from pathlib import Path
from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array
from sklearn.datasets import dump_svmlight_file

from bench import common, reference


class Shape(NamedTuple):
    rows: int
    features: int
    nonzeros: int
    classes: int = 2
    has_counts: bool = False


SHAPES = {
    "a9a": Shape(32_561, 123, 451_592),
    "w8a": Shape(49_749, 300, 579_586),
    "dna": Shape(2_000, 180, 91_233, classes=3),
    "books": Shape(2_000, 195_887, 479_173, has_counts=True),
    "books6000": Shape(6_000, 415_575, 1_501_651, has_counts=True),
    "news20": Shape(11_314, 130_107, 1_787_565, classes=20, has_counts=True),
}
_TINY_ROWS, _TINY_WIDTHS, _TINY_LENGTH = 300, (20, 600), 8

_TEXT = {"unit_rows": True}
_PROBLEMS = {
    "a9a": ({"file": "a9a.svm.xz"}, {"l1": (1e-4, 0), "enet": (1e-4, 1e-6)}),
    "books": ({"file": "books6000.svm.xz", **_TEXT}, {"l1": (1e-4, 0), "enet": (1e-5, 1e-6)}),
    "news": ({"file": "news20.svm.xz", "positive_up_to": 10, **_TEXT}, {"l1": (1e-5, 0)}),
}


def main() -> None:
    folder = common.parser(__doc__).parse_args().data
    folder.mkdir(parents=True)  # Real data is never written over.
    (folder / common.GENERATED).touch()
    rng = np.random.default_rng(0)
    for name, shape in SHAPES.items():
        if common.QUICK:
            width = _TINY_WIDTHS[shape.has_counts]
            shape = shape._replace(rows=_TINY_ROWS, features=width, nonzeros=_TINY_ROWS * _TINY_LENGTH)
        write(folder, name, *sparse_rows(shape, rng))
    genes = rng.normal(size=(38, common.sized(7129, 50)))
    write(folder, "leukemia", genes, np.sign(genes[:, :5].sum(axis=1)))
    pixels = images(common.sized(10_000, 100), rng)
    np.savez(
        folder / "mnist.npz",
        images=pixels,
        labels=(pixels @ rng.normal(size=784)).argsort().argsort() * 10 // len(pixels),
    )

    entries = {"a9a-ball": {"file": "a9a.svm.xz", "loss": "logistic", "l1_radius": 10}}
    for name, (source, strengths) in _PROBLEMS.items():
        for kind, (l1, l2) in (strengths | {"l2": (0, 1e-6), "svm": (0, 1e-4)}).items():
            scale = common.sized(1, 100)  # Fewer rows need stronger penalties.
            loss = "hinge" if kind == "svm" else "logistic"
            entries[f"{name}-{kind}"] = source | {
                "loss": loss,
                "l1": scale * l1,
                "l2": scale * l2,
            }
    optima = {name: entry | {"optimum": reference.solved(folder, entry).optimum} for name, entry in entries.items()}
    (folder / "optima.json").write_text(json.dumps(optima))


def sparse_rows(shape: Shape, rng: np.random.Generator) -> tuple[csr_array, np.ndarray]:
    """Features follow Zipf's law. The label is a noisy linear function of the commonest thousand, cut into classes."""
    probabilities, cells = 1 / (np.arange(shape.features) + 10.0), np.empty(0, np.int64)
    drawn = cells
    while len(cells) < shape.nonzeros:
        count = shape.nonzeros - len(cells)
        ranks = rng.choice(shape.features, count, p=probabilities / probabilities.sum())
        drawn = np.append(drawn, rng.integers(shape.rows, size=count) * shape.features + ranks)
        cells, counts = np.unique(drawn, return_counts=True)
    rows, ranks = np.divmod(cells, shape.features)
    values = counts if shape.has_counts else np.ones_like(counts)
    scores = np.bincount(rows, values * np.where(ranks < 1000, rng.normal(size=shape.features)[ranks], 0), shape.rows)
    scores += scores.std() / 4 * rng.logistic(size=shape.rows)
    classes = scores.argsort().argsort() * shape.classes // shape.rows
    places = np.int32([rows, rng.permutation(shape.features)[ranks]])
    X = csr_array((values.astype(float), tuple(places)), shape=shape[:2])
    return X, 2 * classes - 1 if shape.classes == 2 else classes + 1


def images(count: int, rng: np.random.Generator) -> np.ndarray:
    """Each is the union of three of twenty discs, with a few pixels flipped."""
    pixels = np.indices((28, 28)).reshape(2, -1).T
    discs = np.linalg.norm(pixels[None] - rng.uniform(6, 22, (20, 1, 2)), axis=2) < 4
    return 255 * np.uint8(discs[rng.integers(20, size=(count, 3))].any(axis=1) ^ (rng.random((count, 784)) < 0.01))


def write(folder: Path, name: str, X: csr_array | np.ndarray, y: np.ndarray) -> None:
    with lzma.open(folder / f"{name}.svm.xz", "wb", preset=1) as file:
        dump_svmlight_file(X, y, file, zero_based=False)


if __name__ == "__main__":
    main()
