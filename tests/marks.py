"""`make test` leaves out what is marked slow. `make test-all` and CI run every case."""

import pytest


def slow_except(values, *quick):
    """For `parametrize`: all are marked slow but the `quick` ones, or the first. A tuple gives several arguments."""
    values = list(values)
    assert all(each in values for each in quick), "a quick case is not among the values"
    places = [values.index(each) for each in quick] or [0]
    return [
        pytest.param(*each if isinstance(each, tuple) else (each,), marks=() if place in places else pytest.mark.slow)
        for place, each in enumerate(values)
    ]
