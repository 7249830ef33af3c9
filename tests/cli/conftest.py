import json
import subprocess
import sys
from typing import NamedTuple

import numpy as np
import pytest

from jaxopt_online.cli import main


class Outcome(NamedTuple):
    code: int
    out: str
    err: str

    def json(self):
        return json.loads(self.out, parse_constant=lambda name: pytest.fail(f"{name} is not JSON"))


@pytest.fixture(autouse=True)
def _in_an_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.fixture
def cli(capsys):
    """Runs a command line in this process."""
    return lambda line, *more: Outcome(main([*line.split(), *map(str, more)]), *capsys.readouterr())


@pytest.fixture
def spawn():
    """Starts `python -m jaxopt_online` in a process where JAX cannot be imported."""
    program = "import runpy, sys; sys.modules['jax'] = None; runpy.run_module('jaxopt_online', None, '__main__')"
    pipes = dict.fromkeys(("stdin", "stdout", "stderr"), subprocess.PIPE)
    return lambda line, **more: subprocess.Popen([sys.executable, "-c", program, *line.split()], **pipes | more)


@pytest.fixture
def write_rows(tmp_path):
    """Writes rows labelled by `label(row)`. All have one shape, so that training compiles seldom."""

    def write(name, label, *, seed=0, first_index=1, in_order_of_label=False):
        X = np.random.default_rng(seed).normal(size=(300, 5))
        if in_order_of_label:
            X = np.array(sorted(X, key=label))
        lines = [f"{label(row)} " + " ".join(f"{j}:{x}" for j, x in enumerate(row, first_index)) for row in X]
        (tmp_path / name).write_text("\n".join(lines), encoding="utf-8")
        return X, np.array([label(row) for row in X])

    return write
