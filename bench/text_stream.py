"""Endless rows of LIBSVM text that are all different, written fast enough to keep a pipe full."""

from collections.abc import Iterator

import numpy as np

KINDS = ("tf-idf", "binary", "words")
N_FEATURES = 2**18 - 1
_DRAWS_PER_ROW = {"tf-idf": 80, "binary": 40, "words": 80}
_ROWS_AT_ONCE = 2048
_TELLING = 5000
"""The commonest features, which decide the label."""
_VALUES = 4096


def blocks(kind: str, seed: int = 0) -> Iterator[bytes]:
    """Features follow Zipf's law, and labels a logistic model. Rows of "tf-idf" have a length near 1."""
    rng, draws = np.random.default_rng(seed), _DRAWS_PER_ROW[kind]
    fixed = np.random.default_rng(0)
    index_of_rank = fixed.permutation(N_FEATURES)
    planted = np.zeros(N_FEATURES)
    planted[index_of_rank[:_TELLING]] = fixed.normal(size=_TELLING)
    if kind == "words":
        letters = fixed.integers(ord("a"), ord("z") + 1, (N_FEATURES, 12), np.uint8)
        lengths = fixed.integers(4, 12, N_FEATURES)
        names = [b" w" + row[:length].tobytes() for row, length in zip(letters, lengths, strict=True)]
    else:
        names = [b" %d" % index for index in range(1, N_FEATURES + 1)]
    sizes = fixed.lognormal(-0.25, 0.5, _VALUES) / draws**0.5 if kind == "tf-idf" else np.ones(_VALUES)
    name_table, value_table = _padded(names), _padded([b":%.6g" % size for size in sizes])
    label_table, line_ends = _padded([b"-1", b"1"]), np.full((_ROWS_AT_ONCE, 1), ord("\n"), np.uint64)
    sharpness = 4 / (draws * np.mean(sizes**2)) ** 0.5

    while True:
        ranks = 20 * (N_FEATURES / 20 + 1) ** rng.random((_ROWS_AT_ONCE, draws), np.float32) - 20
        columns = np.sort(index_of_rank.take(ranks.astype(np.int32), mode="clip"), axis=1)
        is_new = np.diff(columns, axis=1, prepend=-1) > 0
        choices = rng.integers(_VALUES, size=columns.shape)
        margins = sharpness * (planted.take(columns) * sizes.take(choices) * is_new).sum(axis=1)
        labels = label_table[(margins > rng.logistic(size=_ROWS_AT_ONCE)).astype(int)]
        pairs = np.concatenate([name_table.take(columns, axis=0), value_table.take(choices, axis=0)], axis=2)
        pairs[~is_new] = 0
        yield np.hstack([labels, pairs.reshape(_ROWS_AT_ONCE, -1), line_ends]).tobytes().translate(None, b"\0")


def for_vowpal_wabbit(block: bytes) -> bytes:
    """The same rows, with the bar that it wants after a label."""
    return (b"\n" + block).replace(b"\n1 ", b"\n1 | ").replace(b"\n-1 ", b"\n-1 | ")[1:]


def _padded(texts: list[bytes]) -> np.ndarray:
    """A row of 64-bit words for each text, filled with zero bytes."""
    width = -(-max(map(len, texts)) // 8) * 8
    return np.array(texts, f"S{width}").view(np.uint64).reshape(len(texts), -1)
