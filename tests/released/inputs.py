"""What the stored things were made from. Checkpoints hold checksums of it, so no number here may ever change.

All of it comes from integer arithmetic, and so has the same bits on every machine. Pickles and fingerprints name
the functions, which must stay here under these names.
"""

from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import scipy.linalg

ROWS, FEATURES = 40, 8


def numbers(*shape, seed=0):
    """Sixteenths from -1 to 1."""
    word, drawn = seed + 1, []
    for _ in range(int(np.prod(shape))):
        word = (6364136223846793005 * word + 1442695040888963407) % 2**64
        drawn.append((word >> 40) % 33 - 16)
    return np.reshape(drawn, shape) / 16


X = np.where(abs(numbers(ROWS, FEATURES, seed=1)) > 0.5, 2 * numbers(ROWS, FEATURES), 0)
_SCORES = X @ numbers(FEATURES, 3, seed=2) + numbers(ROWS, 3, seed=3)
LABELS = {
    "binary": np.where(_SCORES[:, 0] > 0, 1.0, -1.0),
    "classes": _SCORES.argmax(axis=1),
    "real": _SCORES[:, 0],
    "large": 2**12 * _SCORES[:, 0],
    "counts": np.floor(abs(2 * _SCORES[:, 0])),
}
SAMPLE_WEIGHTS = 1 + numbers(ROWS, seed=4) / 2
BITS = (X > 0).astype(np.float32)

# Each row has 110 columns to itself, and the last 4,000 are empty: enough for `solve` to merge and to drop them.
_LONE = scipy.linalg.block_diag(*numbers(ROWS, 1, 110, seed=5) / 2)
WIDE = np.hstack([X, _LONE, np.zeros((ROWS, 4000))])


def write_rows(labels="binary", matrix=X, *, has_words=False):
    """To `rows.svm`, in the working directory."""
    lines = []
    for label, row in zip(LABELS[labels].tolist(), matrix.tolist(), strict=True):
        pairs = [f"{'word' * has_words}{column}:{value!r}" for column, value in enumerate(row, 1) if value]
        lines.append(" ".join([str(label), *pairs]) + "\n")
    Path("rows.svm").write_bytes("".join(lines).encode())


def quartic_loss(label, margin):
    return (margin - label) ** 2 / 2 + (margin - label) ** 4 / 64


def example_loss(params, example):
    row, label = example
    return (row @ params["kernel"] + params["bias"] - label) ** 2 / 2


def mean_loss(params, X, y, *unused):
    return jnp.mean(example_loss(params, (X, y)))


def noisy_bowl(x, key):
    return jnp.sum(x**4 / 4 + x * jax.random.rademacher(key, x.shape).astype(x.dtype) / 8)


def bowl(x, key):
    return jnp.sum(x**4) / 4


def parabola(x, key):
    return jnp.sum(x**2)


def cube_corner(gradient, radius):
    return -radius * jnp.sign(gradient)


def is_in_cube(params, radius):
    return jnp.all(abs(params) <= radius)


def only_kernel(params):
    return {name: name == "kernel" for name in params}


def falling_rate(count):
    return 1 / (count + 4)
