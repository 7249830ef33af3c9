"""Text-like data with a planted sparse model, for the demo and the benchmarks."""

from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array

_STOP_WORDS = 30
"""The commonest words, which say nothing of the label."""
_CANDIDATES_PER_PLANTED = 10
_MARGIN_SPREAD = 6.0
"""The standard deviation of the planted margins. It sets how noisy the labels are."""


class Corpus(NamedTuple):
    X: csr_array
    """One where a document holds a word, in float32."""
    y: np.ndarray
    """±1, drawn from the logistic model with these `weights` and no intercept."""
    weights: np.ndarray


def planted_corpus(
    n_rows: int, n_features: int, *, n_planted: int = 100, mean_length: float = 100, seed: int = 0
) -> Corpus:
    """Documents of log-normal length, whose words follow Zipf's law and are numbered at random.

    Args:
        n_rows: The number of documents.
        n_features: The size of the vocabulary.
        n_planted: How many words bear on the label. They are fairly common ones, and half count against it.
        mean_length: Of a document in words, with repeats.
        seed: The same seed gives the same corpus.
    """
    if not 0 < n_planted <= n_features - _STOP_WORDS:
        raise ValueError(f"n_planted must be from 1 to n_features - {_STOP_WORDS}, not {n_planted}")
    rng = np.random.default_rng(seed)
    word_at_rank = rng.permutation(n_features).astype(np.int32)
    frequencies = 1 / np.arange(1, n_features + 1)
    frequencies /= frequencies.sum()

    lengths = np.ceil(mean_length * rng.lognormal(-0.125, 0.5, n_rows)).astype(np.int64)
    words = rng.choice(word_at_rank, lengths.sum(), p=frequencies)
    starts = np.concatenate([[0], lengths.cumsum()]).astype(np.int32)
    X = csr_array((np.ones(len(words), np.float32), words, starts), shape=(n_rows, n_features))
    X.sum_duplicates()
    X.data[:] = 1

    candidates = word_at_rank[_STOP_WORDS:][: _CANDIDATES_PER_PLANTED * n_planted]
    # Signs alternate down the ranks, which keeps the two classes of about one size.
    planted = candidates[np.sort(rng.choice(len(candidates), n_planted, replace=False))]
    weights = np.zeros(n_features)
    weights[planted] = np.resize([1, -1], n_planted) * rng.uniform(0.5, 1.5, n_planted)
    weights *= _MARGIN_SPREAD / ((X @ weights).std() or 1)
    y = np.where(X @ weights > rng.logistic(size=n_rows), 1.0, -1.0)
    return Corpus(X, y, weights)
