"""Data for the linear estimators. It all pads to the smallest shape, so that little compiles."""

import numpy as np

_rng = np.random.default_rng(0)
X = _rng.normal(size=(120, 8)) * (_rng.uniform(size=(120, 8)) < 0.7)
QUANTITIES = X[:, :3] @ [2, -1, 0.5] + 1 + _rng.normal(size=120)
TWO = np.where(QUANTITIES > 1.5, "spam", "ham")
THREE = np.array([7, -2, 30])[(X[:, :3] + _rng.normal(size=(120, 3)) / 2 + [0.4, 0, 0]).argmax(axis=1)]
WEIGHTS = _rng.integers(0, 4, 120).astype(float)
N = len(X)


def assert_same_model(ours, theirs, atol=1e-4):
    np.testing.assert_allclose(ours.coef_, theirs.coef_, rtol=0, atol=atol)
    np.testing.assert_allclose(ours.intercept_, theirs.intercept_, rtol=0, atol=atol)
