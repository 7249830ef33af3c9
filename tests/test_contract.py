"""What every solver promises, whatever its family."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse

import jaxopt_online as jo
from docs.reference import public_names
from jaxopt_online import catalog
from tests import cases
from tests.compiling import compilations
from tests.marks import slow_except

STEPS = 2
FACTORS = (1.0, 2.0)
VALUES = {"gamma": (4.0, 5.0)}
"""For the arguments that do not take a fraction."""


def linear(dtype, penalty=None):
    X, y = cases.data()
    X = scipy.sparse.csr_array(X.astype(dtype))
    return jo.LinearProblem(X, y, jo.losses.Logistic(), penalty or jo.penalties.L1(0.02)), None


def in_a_ball(dtype):
    return linear(dtype, jo.sets.L1Ball(0.5))


def sharded(by):
    return lambda dtype: (jo.shard(linear(dtype, jo.penalties.L2(1.0))[0], cases.mesh(2), by=by), None)


def noisy_wells(dtype):
    def bowl(x, key):
        return jnp.sum(x**4) / 4 + jnp.sum(0.1 * x * jax.random.rademacher(key, x.shape).astype(x.dtype))

    return jo.DCProblem(bowl, lambda x, key: jnp.sum(x**2), jo.penalties.L1(0.02)), np.array([0.5, -1], dtype)


PROBLEMS = {
    **dict.fromkeys([*catalog.ONLINE_SOLVERS.values(), *catalog.FINITE_SUM_SOLVERS.values()], linear),
    **dict.fromkeys(catalog.FRANK_WOLFE_SOLVERS.values(), in_a_ball),
    "DSO": sharded("blocks"),
    "PSGD": sharded("rows"),
    "BMRM": sharded("rows"),
    **dict.fromkeys(["DCA", "SPD", "DoubleLoopSPD", "RSG"], noisy_wells),
}
every_solver = pytest.mark.parametrize("name", PROBLEMS)


def scaled(problem, factor):
    """With its strength, or its radius, multiplied."""
    return problem.replace(penalty=jax.tree.map(lambda number: factor * number, problem.penalty))


def own_loop(solver, problem, state):
    state, _ = jax.lax.scan(lambda state, _: solver.step(problem, state), state, length=STEPS)
    return state, solver.params(problem, state)


def test_the_table_holds_every_solver():
    solvers = {name for name, value in public_names() if isinstance(value, type) and issubclass(value, jo.Solver)}
    assert solvers - {"Solver"} == PROBLEMS.keys()


@pytest.mark.parametrize("name", slow_except(PROBLEMS, "LazyProx", "ProxNewton", "SPD"))
def test_solve_under_jit_and_vmap_is_a_loop_of_steps_and_resumes(float64, name):
    solver, (problem, start) = getattr(jo, name)(), PROBLEMS[name](np.float64)
    loop = jax.jit(own_loop)

    @jax.jit
    def sweep(problem, factors, states):
        def go_on(factor, state):
            return jo.solve(scaled(problem, factor), solver, state=state, tol=0, max_steps=STEPS)

        return jax.vmap(go_on)(factors, states)

    problems = [scaled(problem, factor) for factor in FACTORS]
    states = [solver.init(each, jax.random.key(1), start) for each in problems]
    swept = jax.tree.map(lambda *leaves: jnp.stack(leaves), *states)
    for _ in range(2):
        result = sweep(problem, np.array(FACTORS), swept)
        swept = result.state
        states, models = zip(*(loop(solver, *each) for each in zip(problems, states, strict=True)), strict=True)
        for found, *wanted in zip(*map(jax.tree.leaves, (result.params, *models)), strict=True):
            assert found.dtype == np.float64
            np.testing.assert_allclose(found, wanted, rtol=1e-7, atol=1e-9)
    assert not np.allclose(*jax.tree.leaves(result.params)[0])


@pytest.mark.parametrize("name", slow_except(PROBLEMS, "FTRL", "DASVRDA", "SDCA", "DSO", "FrankWolfe", "DCA"))
def test_float32_stays_float32_and_new_values_compile_nothing_and_accelerators_get_code(float64, name):
    solver, (problem, start) = getattr(jo, name)(), PROBLEMS[name](np.float32)

    def run(problem, key):
        result = jo.solve(problem, solver, params=start, key=key, tol=0, max_steps=STEPS)
        return jax.tree.leaves(result.params), result.objective, result.gap

    first, second = ((scaled(problem, factor), jax.random.key(seed)) for seed, factor in enumerate(FACTORS))
    leaves, *numbers = run(*first)
    assert {each.dtype.name for each in (*leaves, *numbers)} == {"float32"}
    with compilations() as compiled:
        others = run(*second)[0]
    assert not compiled
    assert np.isfinite(leaves[0]).all()
    assert not np.array_equal(leaves[0], others[0])
    assert "callback" not in jax.jit(run).trace(*first).lower(lowering_platforms=("cuda", "tpu")).as_text()


@every_solver
def test_a_solvers_numbers_are_leaves_and_so_compile_nothing(name):
    kind = getattr(jo, name)
    types = {field.name: str(field.type) for field in dataclasses.fields(kind) if field.name != "norm"}
    numbers = [name for name in types if "float" in types[name] or name == "step_size"]
    pairs = {number: [kind(**{number: value}) for value in VALUES.get(number, (0.25, 0.5))] for number in numbers}
    assert [number for number, pair in pairs.items() if len(set(map(jax.tree.structure, pair))) > 1] == []


@every_solver
def test_a_problem_that_does_not_fit_is_refused_with_the_solvers_that_do(name):
    is_for_wells = PROBLEMS[name] is noisy_wells
    problem, start = (in_a_ball if is_for_wells else noisy_wells)(np.float32)
    solver, fitting = getattr(jo, name)(), "FrankWolfe" if is_for_wells else "SPD"
    for use in (lambda: jo.solve(problem, solver, params=start), lambda: solver.init(problem, params=start)):
        with pytest.raises(ValueError, match=rf"^{name} needs .* Solvers that fit this problem: .*{fitting}"):
            use()
