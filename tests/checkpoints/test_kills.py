"""`train` in a real process, which is stopped and started again."""

import random
import signal
import sys

import pytest

from bench.kills import Trial
from jaxopt_online.cli import main


@pytest.mark.slow
@pytest.mark.skipif(sys.platform == "win32", reason="it cannot catch SIGTERM")
def test_a_run_that_is_killed_and_terminated_ends_with_the_model_of_an_unbroken_one(tmp_path, monkeypatch):
    monkeypatch.setenv("JAX_DISABLE_MOST_OPTIMIZATIONS", "1")
    trial = Trial(tmp_path, rows=300, kills=2)
    first, second = trial.killed_runs(random.Random(0))
    assert 0 < first.saved < second.saved

    with trial.start() as process:
        trial.wait(process, lambda: trial.saves() > second.saved)
        process.terminate()
        _, said = process.communicate()
    assert process.returncode == 128 + signal.SIGTERM
    assert said.startswith(f"jaxopt-online: interrupted: stopped by SIGTERM; step {trial.saves()} is saved in run")
    assert not trial.is_saving()
    assert not (tmp_path / "resumed.model").exists()
    assert trial.ends_as_if_unbroken()


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ("-o model --checkpoint nowhere/run/", "does not exist"),
        ("-o model --checkpoint file", "file exists and is not a checkpoint"),
        ("-o model --checkpoint -", "standard output"),
        ("-o run/checkpoint.json --checkpoint run", "two things"),
    ],
)
def test_a_bad_path_is_found_before_the_data_is_read(tmp_path, monkeypatch, capsys, options, cause):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "file").touch()
    assert main(f"train absent {options}".split()) == 2
    assert cause in capsys.readouterr().err
