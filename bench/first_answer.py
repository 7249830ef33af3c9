"""The costs besides the arithmetic: compiling, many shapes in one process, and memory. Linux only.

Every figure comes from a fresh process, and leaves out its imports. The fits are L1 logistic regression on dense data.
"""

import json
import os
import subprocess
import sys
import tempfile

from bench import common

PRELUDE = """
import json, time, numpy as np, jax, jaxopt_online as jo
from bench.common import megabytes
from jaxopt_online.estimators import LinearClassifier
jo.solve
def data(n, d):
    X = np.random.default_rng(n).normal(size=(n, d))
    return X, np.where(X[:, 0] + X[:, 1] * X[:, 2] > 0, 1.0, -1.0)
def solve(X, y):
    return jo.solve(jo.LinearProblem(X, y, jo.losses.Logistic(), jo.penalties.L1(0.01))).params
def estimator(X, y):
    return LinearClassifier(l1=0.01).fit(X, y).coef_
def seconds(fit, *shape):
    rows, start = data(*shape), time.perf_counter()
    jax.block_until_ready(fit(*rows))
    return time.perf_counter() - start
def maps():
    return open("/proc/self/maps").read().count("\\n")
"""
SHAPES = common.sized([(1000, 50), (2500, 90), (2500, 90), (20_000, 200)], [(100, 5)] * 4)
WAITS = "print(json.dumps([seconds({fit}, *shape) for shape in {shapes}]))"
MANY = f"""
seconds(solve, 100, 5)
before = maps(), megabytes("VmRSS")
total = sum(seconds(solve, 100 + 7 * k, 5 + k % 50) for k in range({common.sized(1000, 3)}))
print(json.dumps([total, maps() - before[0], megabytes("VmRSS") - before[1]]))
"""
MEMORY = f"""
jax.config.update("jax_enable_x64", True)
X, y = data({common.sized(100_000, 100)}, 250)
jax.jit(lambda x: 2 * x)(np.ones(3)).block_until_ready()
before = megabytes("VmRSS")
jax.block_until_ready(solve(X, y))
print(json.dumps([X.nbytes / 1e6, megabytes("VmHWM") - before - X.nbytes / 1e6]))
"""


def main() -> None:
    common.print_setup()
    rows = []
    for fit in common.sized(["solve", "estimator"], ["solve"]):
        with tempfile.TemporaryDirectory() as scratch:
            cache = {"solve": "JAX_COMPILATION_CACHE_DIR", "estimator": "JAXOPT_ONLINE_CACHE"}[fit]
            first = run(WAITS.format(fit=fit, shapes=SHAPES), **{cache: scratch})
            second = run(WAITS.format(fit=fit, shapes=SHAPES[:1]), **{cache: scratch})
        rows.append([{"solve": "`solve`"}.get(fit, "`LinearClassifier`"), *(f"{each:.2f}" for each in first + second)])
    headings = ["Seconds", "First, 1,000 × 50", "Then 2,500 × 90", "That again", "Then 20,000 × 200"]
    common.print_table([*headings, "First, in a second process"], rows)

    (total, maps, grown), (size, extra) = run(MANY), run(MEMORY)
    figures = [
        ["1,000 shapes from 100 × 5 to 7,093 × 54", f"{total:.0f} s, {maps:,} more memory maps, {grown:.0f} MB more"],
        [f"One fit on 100,000 × 250, which is {size:.0f} MB", f"At its peak, one copy and {extra:.0f} MB"],
    ]
    common.print_table(["In one process", "Cost"], figures)


def run(program: str, **settings: str) -> list[float]:
    environment = os.environ | {"JAXOPT_ONLINE_CACHE": ""} | settings
    return json.loads(subprocess.check_output([sys.executable, "-c", PRELUDE + program], env=environment))


if __name__ == "__main__":
    main()
