import jax
import numpy as np
import pytest

from jaxopt_online import losses
from tests import cases, reference

BUILT_IN = [name for name, loss in cases.LOSSES.items() if isinstance(loss, losses.Loss)]


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("name", BUILT_IN)
@pytest.mark.usefixtures("float64")
def test_value_slope_and_conjugate_even_at_huge_margins(name, dtype):
    loss, (value, slope) = cases.LOSSES[name], reference.LOSSES[name]
    labels = cases.data(name)[1].astype(dtype)
    margins = np.random.default_rng(0).normal(size=(len(labels), 3)).astype(dtype)
    margins[:6] *= 1e4
    margins = margins if name == "multinomial" else margins[:, 0]

    @jax.jit
    @jax.vmap
    def ours(label, margin):
        found = loss.derivative(label, margin)
        # Fenchel and Young's inequality is tight at the slope.
        return loss.value(label, margin), found, (found * margin).sum() - loss.conjugate(label, found)

    values, slopes, from_conjugate = ours(labels, margins)
    rows = list(zip(labels.astype(float), margins.astype(float), strict=True))
    close = {"rtol": 30 * np.finfo(dtype).eps, "atol": 30 * np.finfo(dtype).eps}
    assert values.dtype == slopes.dtype == dtype
    np.testing.assert_allclose(values, [value(*row) for row in rows], **close)
    np.testing.assert_allclose(slopes, [slope(*row) for row in rows], **close)
    np.testing.assert_allclose(from_conjugate, values, **close)
