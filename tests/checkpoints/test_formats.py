"""Each release's `train --checkpoint`, stopped after two steps, on rows that are padded and merged since format 2."""

import json
import shutil
from pathlib import Path

import numpy as np
import pytest

import jaxopt_online as jo
from jaxopt_online.cli import main

COMMAND = "train rows.svm -o model --l1 0.002 --tol 1e-4 --json"


def write_rows():
    with open("rows.svm", "w") as file:
        for row in range(41):
            own = (f"{4 + 110 * row + place}:{(place + row) % 7 / 16}" for place in range(110))
            print(1 if row % 3 else -1, f"1:{row % 3} 2:{row % 5} 3:{row % 2}", *own, file=file)


@pytest.mark.slow
@pytest.mark.parametrize("version", [1, 2])
def test_it_goes_on_and_keeps_its_format(version, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    write_rows()
    saved = json.loads(
        (shutil.copytree(Path(__file__).with_name(f"train-{version}"), Path("run")) / "checkpoint.json").read_text()
    )
    assert main([*COMMAND.split(), "--checkpoint", "run"]) == 0
    figures, now = json.loads(capsys.readouterr().out), json.loads(Path("run/checkpoint.json").read_text())
    assert (saved["version"], saved["save"]["notes"]["steps"]) == (version, 2)
    assert (now["version"], now["save"]["notes"]["steps"]) == (version, figures["passes"])
    assert figures["status"] == "converged"

    X, y = jo.load_svmlight("rows.svm")
    model = jo.load_model("model")
    objective = np.logaddexp(0, -y * model.decision_function(X)).mean() + 0.002 * abs(model.weights).sum()
    assert objective == pytest.approx(figures["objective"], abs=1e-6)
