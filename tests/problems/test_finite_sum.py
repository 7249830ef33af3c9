import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse

import jaxopt_online as jo


def squared_error(params, example):
    return jnp.square(example["x"] @ params["w"] + params["b"] - example["y"]) / 2


@pytest.mark.slow
def test_defaults_find_a_sparse_model_over_a_pytree():
    rng = np.random.default_rng(0)
    X, truth = rng.normal(size=(700, 6)), np.array([3.0, 0, 0, -2, 0, 0])
    penalty = jo.penalties.L1(0.05).on({"w": True, "b": False})
    problem = jo.FiniteSumProblem(squared_error, {"x": X, "y": X @ truth + 5}, penalty)
    result = jo.solve(problem, params={"w": np.zeros(6), "b": 0})
    w, b = np.asarray(result.params["w"]), float(result.params["b"])
    np.testing.assert_allclose([*w, b], [*truth, 5], atol=0.1)
    assert result.objective == pytest.approx(
        np.mean((X @ (w - truth) + b - 5) ** 2) / 2 + 0.05 * abs(w).sum(), rel=1e-4
    )
    assert not result.certified
    assert result.gap < 0.1


@pytest.mark.parametrize(
    ("fun", "data", "params", "message"),
    [
        (jnp.vdot, np.ones((3, 2)), None, "pass a start"),
        (jnp.vdot, np.ones((3, 2)), np.array([0, np.nan]), r"params\[1\] is nan"),
        (jnp.vdot, (np.ones(3), np.ones(4)), 0.0, "share a leading axis"),
        (jnp.vdot, {"x": np.array([1, np.inf])}, 0.0, r"data\['x'\]\[1\] is inf"),
        (jnp.vdot, np.array([1, 2**33]), 0.0, r"int32, but data\[1\] is 8589934592"),
        (jnp.vdot, scipy.sparse.eye_array(3), 0.0, "use LinearProblem"),
        (jnp.multiply, np.ones((3, 2)), np.ones(2), "fun must return one number"),
        ("mse", np.ones(3), 0.0, "fun must be a function"),
    ],
)
def test_bad_arguments_are_refused_by_name(fun, data, params, message):
    with pytest.raises(ValueError, match=message):
        jo.solve(jo.FiniteSumProblem(fun, data, jo.penalties.Zero()), params=params)
