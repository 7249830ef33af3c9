import jax.numpy as jnp
import numpy as np
import pytest

import jaxopt_online as jo
from jaxopt_online.core.driver import LastImprovement, stopping_status, track_improvement
from jaxopt_online.core.protocol import Assessment


def last_status(gaps):
    """Of a float32 run with a tolerance of 1e-9, whose objective never stands still."""
    last_improvement = LastImprovement(-1, np.nan, np.nan, -1, np.nan)
    for step, gap in enumerate(jnp.asarray(gaps, jnp.float32)):
        assessment = Assessment(1 + gap, gap, jnp.asarray(True), 0)
        last_improvement = track_improvement(last_improvement, step, assessment, 1.0)
    return stopping_status(assessment, 1e-9, step, last_improvement, patience=2)


@pytest.mark.parametrize(
    ("gaps", "status"),
    [
        ([2e-4, 9e-4] * 8, jo.Status.STALLED),
        ([2e-2, 9e-2] * 8, jo.Status.MAX_STEPS),
        (np.geomspace(1, 0.3, 16) * ([2e-4, 9e-4] * 8), jo.Status.MAX_STEPS),
    ],
    ids=["near rounding", "far above it", "still falling"],
)
def test_a_wandering_gap_stalls_only_where_rounding_can_be_the_cause(gaps, status):
    assert last_status(gaps) == status
