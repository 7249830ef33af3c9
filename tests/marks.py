"""`make test` leaves out what is marked slow. `make test-all` and CI run every case."""

import pytest


def slow_except(values, *quick):
    """`values` for `parametrize`, with all but the `quick` ones marked slow. A tuple gives several arguments."""
    values = list(values)
    assert all(each in values for each in quick), "a quick case is not among the values"
    return [
        pytest.param(*each if isinstance(each, tuple) else (each,), marks=() if each in quick else pytest.mark.slow)
        for each in values
    ]
