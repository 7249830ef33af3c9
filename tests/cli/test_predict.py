import gzip
import os
import sys
from pathlib import Path

import numpy as np
import pytest

from jaxopt_online.io import Model, save_model

WEIGHTS = np.array([1.0, -2.0])
SCORES = np.array([3.5, -1.5, 0.5])


def prepare(truth="4 2 2", weights=WEIGHTS, **settings):
    save_model("model", Model(weights, 0.5, **{"loss": "logistic", "labels": ("2.0", "+4")} | settings))
    Path("rows").write_text("{} 1:3\n{} 2:1\n{}\n".format(*truth.split()), encoding="utf-8")


def test_predictions_are_spelt_as_in_the_training_file(cli):
    prepare()
    code, out, err = cli("predict model rows")
    assert (code, out) == (0, "+4\n2.0\n+4\n")
    assert "accuracy 66.67% on 3 rows" in err


def test_json_and_a_file(cli):
    prepare()
    assert cli("predict model rows --json").json()["accuracy"] == 2 / 3
    assert cli("predict model rows --json -o answers").json()["rows"] == 3
    assert Path("answers").read_text() == "+4\n2.0\n+4\n"


def test_probabilities(cli):
    prepare()
    lines = cli("predict model rows --probability").out.splitlines()
    np.testing.assert_allclose(np.loadtxt(lines), 1 / (1 + np.exp(-SCORES)))

    prepare(weights=np.eye(2, 3), loss="multinomial", labels=("2", "3", "4"))
    odds = np.exp([[3, 0, 0], [0, 1, 0], [0, 0, 0]])
    lines = cli("predict model rows --probability").out.splitlines()
    np.testing.assert_allclose(np.loadtxt(lines), odds / odds.sum(axis=1, keepdims=True))


def test_a_loss_without_probabilities(cli):
    prepare(loss="hinge")
    code, out, err = cli("predict model rows --probability")
    assert (code, out) == (2, "")
    assert "loss is hinge" in err


def test_regression(cli):
    prepare(loss="squared", labels=None)
    assert cli("predict model rows").out == "3.5\n-1.5\n0.5\n"
    rmse = np.sqrt(np.mean((SCORES - [4, 2, 2]) ** 2))
    assert cli("predict model rows --json").json()["rmse"] == pytest.approx(rmse)


def test_unseen_features_are_ignored_and_counted(cli):
    prepare(zero_based=True)
    Path("rows").write_text("2 1:1 2:-50 99:-50\n")
    predicted = cli("predict model rows --json")
    assert (predicted.json()["ignored"], predicted.json()["accuracy"]) == (2, 1)
    assert "ignored 2 entries" in predicted.err


@pytest.mark.parametrize(
    ("labels", "accuracy", "notice"),
    [("0 0 0", None, "nothing was scored"), ("? ? ?", None, "nothing was scored"), ("4 2 9", 2 / 3, "1 row")],
)
def test_labels_that_the_model_does_not_know(cli, labels, accuracy, notice):
    prepare(labels)
    predicted = cli("predict model rows --json")
    assert predicted.json().get("accuracy") == accuracy
    assert notice in predicted.err


def test_from_a_pipe_without_jax_in_an_ascii_locale(spawn):
    save_model("model", Model(WEIGHTS, 0, labels=("café", "thé")))
    process = spawn("predict model -", env=os.environ | {"PYTHONIOENCODING": "ascii"})
    out, _ = process.communicate(gzip.compress("thé 1:1\nthé 2:1\n".encode()))
    assert (process.returncode, out.decode()) == (0, "thé\ncafé\n")


@pytest.mark.parametrize("options", ["", "--json"])
def test_a_broken_pipe_is_quiet(spawn, options):
    prepare()
    with spawn(f"predict model - {options}") as process:
        process.stdout.close()
        process.stdin.write(b"4 1:1\n")
        process.stdin.close()
        assert (process.stderr.read(), process.wait()) == (b"", 0)


def test_closed_standard_streams(cli, monkeypatch):
    prepare()
    with monkeypatch.context() as patch:
        for name in ("stdin", "stdout"):
            patch.setattr(sys, name, None)
        assert cli("predict model rows").code == 0
        assert "standard input is empty" in cli("predict model -").err
