import jax
import numpy as np
import pytest

import jaxopt_online as jo
from bench import reference

NAMES = """a9a-l1 a9a-enet a9a-l2 a9a-svm books-l1 books-counts books-enet books-l2 books-svm news-l1 news-l2 news-svm
leukemia-lasso""".split()  # noqa: SIM905


@pytest.mark.parametrize("name", NAMES)
def test_defaults_solve_the_reference_problems(real_data, name):
    with jax.enable_x64(True):
        task = reference.load(real_data, name)
        result = jo.solve(task.problem())
        assert result.status == jo.Status.CONVERGED
        assert result.certified
        assert -1e-8 < task.error(result.params.weights) <= result.gap + 1e-9 <= 1.001e-6
        if task.l1:
            assert np.mean(result.params.weights == 0) > 0.3
