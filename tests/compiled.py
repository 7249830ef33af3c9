"""A wide problem, and what to look for in the code that XLA makes of it."""

import math
import re

import numpy as np
import scipy.sparse

import jaxopt_online as jo
from tests import cases

N, D = 60, 20_011


def wide_problem(penalty, loss="logistic", **options):
    X = scipy.sparse.random_array((N, D), density=0.001, dtype=np.float32, rng=0)
    y = np.arange(N) % 3 if loss == "multinomial" else np.resize([-1, 1], N)
    return jo.LinearProblem(X, y, cases.LOSSES[loss], penalty, **options)


def reachable(hlo, roots):
    """The instructions of the computations `roots`, and of all that they call."""
    bodies = dict(re.findall(r"^(?:ENTRY )?%(\S+) [^\n]*\{\n(.*?)^\}", hlo, re.MULTILINE | re.DOTALL))
    seen, waiting = set(), list(roots)
    while waiting:
        if (name := waiting.pop()) not in seen:
            seen.add(name)
            waiting += [callee for callee in re.findall(r"%([\w.\-]+)", bodies[name]) if callee in bodies]
    return [line for name in seen for line in bodies[name].splitlines()]


def large(lines, operation):
    sizes = ((line, re.search(rf"= \w+\[([\d,]+)\]\S* {operation}\(", line)) for line in lines)
    return [line for line, size in sizes if size and math.prod(map(int, size[1].split(","))) >= D]


def copies_in_loops(hlo):
    return large(reachable(hlo, re.findall(r"body=%([\w.\-]+)", hlo)), "copy")
