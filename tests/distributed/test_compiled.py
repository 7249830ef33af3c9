"""What XLA makes of an epoch."""

import re

import pytest

import jaxopt_online as jo
from jaxopt_online.core import driver
from tests import cases, compiled
from tests.marks import slow_except

pytestmark = pytest.mark.optimised

DEVICES = 8
SOLVERS = {
    "sweep": ("blocks", jo.DSO()),
    "block-gradient": ("blocks", jo.DSO(method="block-gradient")),
    "variance-reduced": ("blocks", jo.DSO(method="variance-reduced")),
    "dasvrda": ("columns", jo.DASVRDA(lazy=True)),
}


def traced_run(by, solver):
    """Of the whole loop of `solve`, with its gap. Each device has `D` columns."""
    X = compiled.wide_problem(None).X.csr
    problem = compiled.wide_problem(jo.penalties.ElasticNet(0.01, 0.1))
    problem = problem.replace(X=type(problem.X)(X.replace(n_features=DEVICES * (compiled.D + 99))))
    sharded = jo.shard(problem, cases.mesh(DEVICES), by)
    task = driver.RunInputs(sharded.working_form(), solver, None)
    arguments = task, driver._begin(task, solver.init(sharded), 5), 0.0, 5
    return driver._run_until.jitted(*arguments).trace(*arguments)


@pytest.mark.parametrize("name", slow_except(SOLVERS))
def test_no_device_gathers_the_weights_and_no_kernel_copies_them(name):
    by, solver = SOLVERS[name]
    traced = traced_run(by, solver)
    hlo = traced.lower().compile().as_text()
    assert not compiled.large(hlo.splitlines(), "(?:all-gather|all-to-all|all-reduce)")
    assert max(map(int, re.findall(r"f32\[(\d+)", hlo))) < 2 * compiled.D
    assert ("collective-permute" in hlo) == (by == "blocks")

    kernels = re.findall(r"^%(xla_metadata_call\S*) ", hlo, re.MULTILINE)
    loops = re.findall(r"body=%([\w.\-]+)", "\n".join(compiled.reachable(hlo, kernels)))
    assert loops
    assert not compiled.large(compiled.reachable(hlo, loops), "copy")

    on_gpus = traced.lower(lowering_platforms=("cuda",)).as_text()
    assert f"num_partitions = {DEVICES}" in on_gpus
    assert "xla_cpu_small_call" not in on_gpus
