import json
import re

import numpy as np
import pytest

import jaxopt_online as jo
from jaxopt_online.cli import main
from tests import cases, optimum, reference


@pytest.fixture
def train(tmp_path, capsys):
    rows = (
        f"{y:g} " + " ".join(f"{j}:{x}" for j, x in enumerate(row, 1)) for row, y in zip(*cases.data(), strict=True)
    )
    (tmp_path / "rows").write_text("\n".join(rows), encoding="utf-8")
    return lambda options: (
        main(["train", str(tmp_path / "rows"), "-o", str(tmp_path / "model"), *options.split()]),
        *capsys.readouterr(),
    )


@pytest.mark.slow
def test_training_in_a_ball_reaches_the_optimum_of_cvxpy(train, tmp_path):
    code, out, _ = train("--solver frank-wolfe --l1-radius 2 --no-intercept --tol 1e-3 --json")
    figures = json.loads(out)
    assert (code, figures["status"]) == (0, "converged")
    best = optimum.linear(*cases.data(), "logistic", reference.Ball(1, 2), intercept=False)[0]
    assert -1e-6 <= figures["objective"] - best <= figures["gap"] <= 1e-3
    assert np.abs(jo.load_model(tmp_path / "model").weights).sum() <= 2 + 1e-5


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ("--solver frank-wolfe", "give --l1-radius"),
        ("--l1-radius 1 --devices 2", "--l1-radius is for one device"),
        ("--solver frank-wolfe --l1-radius 1 --loss hinge", "needs a smooth loss"),
        ("--solver away-frank-wolfe --l1-radius 1 --l2 1", "these fit: .*frank-wolfe"),
    ],
)
def test_options_that_clash_are_refused(train, options, message):
    code, _, err = train(options)
    assert code == 2
    assert re.search(message, err)
