import re

import numpy as np
import pytest

from jaxopt_online.cli.synthetic import planted_corpus


@pytest.mark.slow
@pytest.mark.optimised
def test_the_demo_recovers_the_planted_model(cli):
    code, out, err = cli("demo")
    assert (code, err) == (0, "")
    assert out.startswith("Synthetic data")
    accuracy, best = map(float, re.search(r"accuracy ([\d.]+)%.* ([\d.]+)%", out).groups())
    recovered, others = map(int, re.search(r"Recovered +(\d+) of the 100 .* (\d+) other", out).groups())
    assert accuracy > best - 3
    assert recovered >= 90
    assert others <= 30


def test_labels_follow_the_planted_logistic_model():
    X, y, weights = planted_corpus(20_000, 2000, n_planted=20, mean_length=30)
    assert (X.shape, X.dtype, X.indices.dtype) == ((20_000, 2000), np.float32, np.int32)
    assert np.count_nonzero(weights) == 20
    margins = X @ weights
    for rows in (margins < 0, margins == 0, margins > 0):
        expected = np.mean(1 / (1 + np.exp(-margins[rows])))
        assert abs(np.mean(y[rows] == 1) - expected) < 0.02


def test_the_seed_decides_the_corpus():
    first, again, other = (planted_corpus(50, 500, seed=seed).X for seed in (1, 1, 2))
    assert (first != again).nnz == 0 < (first != other).nnz
