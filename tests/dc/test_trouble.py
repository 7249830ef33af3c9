import jax.numpy as jnp
import numpy as np
import optax
import pytest

import jaxopt_online as jo


def square(x, key):
    return jnp.sum(x**2)


class FailsLater(jo.GradientEstimator):
    def init(self, params, key):
        return 0

    def gradient(self, params, state, key):
        return jnp.where(state == 3, jnp.inf, params / 2), state + 1


@pytest.mark.slow
@pytest.mark.parametrize(
    "solver", [jo.SPD(output="random"), jo.SPD(optax.chain(optax.clip(1.0), optax.sgd(0.01)))], ids=["own", "clipped"]
)
def test_an_infinite_gradient_ends_the_run_though_a_bound_would_hide_it(solver):
    result = jo.solve(jo.DCProblem(square, FailsLater(), jo.sets.Box(-1, 1)), solver, params=np.ones(2))
    assert (result.status, result.steps) == (jo.Status.DIVERGED, 2)
    assert np.isfinite(result.params).all()
    assert np.isnan(result.objective)  # This estimator gives no value.


def test_dca_reports_a_gradient_that_is_not_a_number():
    result = jo.solve(jo.DCProblem(square, lambda x, key: jnp.sum(jnp.sqrt(x))), jo.DCA(), params=np.zeros(2))
    assert result.status == jo.Status.DIVERGED
    np.testing.assert_array_equal(result.params, 0)


def solving(solver=None, g=square, h=square, penalty=None, params=(1.0,)):
    return jo.solve(jo.DCProblem(g, h, penalty), solver, params=params and np.array(params))


REFUSALS = {
    "g must be a function of the params and a key": lambda: solving(g=3),
    "h must return one number": lambda: solving(h=lambda x, key: x),
    "args must be a tuple": lambda: jo.DCProblem(square, square, args=np.ones(3)),
    "pass a start as params=": lambda: solving(params=None),
    "inner must be an optax optimiser": lambda: jo.SPD(optax.adam),
    "inner must be a solver": lambda: jo.DCA(optax.adam(0.1)),
    "inner must need nothing but gradients": lambda: solving(jo.SPD(optax.lbfgs()), penalty=jo.penalties.L1(1)),
    "mu must be zero or more": lambda: jo.SPD(mu=-1),
    "metric must be 'scalar' or 'hessian'": lambda: jo.SPD(metric="full"),
    "step_size must be positive": lambda: jo.RSG(0),
    "SPD needs an h with a hessian_diagonal": lambda: solving(jo.SPD(metric="hessian"), h=FailsLater()),
    "DCA needs functions for g and h": lambda: solving(jo.DCA(), h=FailsLater()),
    "this one needs a LinearProblem": lambda: solving(jo.DCA(jo.ProxNewton())),
    "fit this problem: DCA, DoubleLoopSPD, RSG, SPD": lambda: solving(jo.ProxGradient()),
}


@pytest.mark.parametrize("message", REFUSALS)
def test_bad_input_is_named(message):
    with pytest.raises(ValueError, match=message):
        REFUSALS[message]()
