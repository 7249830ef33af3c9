"""What users stored with a release opens, and goes on to the result that the release gave."""

import json
import shutil
from pathlib import Path

import numpy as np
import pytest

import jaxopt_online as jo
from tests.released import kinds
from tests.released.cases import ARCHIVE, CASES

QUICK = ("model-", "pickle-", "stream-default", "default-lone-columns", "optax-ftrl", "estimator-stream-binary")
TOLERANCES = {"float32": {"rtol": 1e-4, "atol": 1e-5}, "float64": {"rtol": 1e-8, "atol": 1e-10}}
DEFAULT_TOL = {"float32": 1e-4, "float64": 1e-6}
OF_THE_ALGORITHM = ("params", "steps", "passes", "status", "objective", "gap", "certified")
"""All else in an outcome stays as it was, even if the algorithm is replaced."""
SOLVED = [name for name, case in CASES.items() if isinstance(case, kinds.Solve)]


def marked(names):
    return [pytest.param(name, marks=() if name.startswith(QUICK) else pytest.mark.slow) for name in names]


@pytest.fixture(scope="module")
def unpacked(tmp_path_factory):
    shutil.unpack_archive(ARCHIVE, root := tmp_path_factory.mktemp("released"), filter="data")
    return root


@pytest.fixture
def released(name, unpacked, tmp_path, monkeypatch):
    """What the release recorded. The working directory becomes a copy of what it stored."""
    monkeypatch.chdir(shutil.copytree(unpacked / name, tmp_path / name))
    with CASES[name].precision():
        yield json.loads(Path("released.json").read_text())


def assert_same(found, wanted, dtype):
    for key, value in wanted.items():
        if np.asarray(value).dtype.kind == "f":
            np.testing.assert_allclose(found[key], value, **TOLERANCES[dtype], err_msg=key)
        else:
            assert np.asarray(found[key], object).tolist() == value, key


def assert_same_optimum(found, wanted, dtype):
    """The release proved the optimum to lie within its gap below its objective."""
    assert wanted.get("certified", True)
    assert found.get("status", "converged") == "converged"
    assert found["gap"] <= (tol := DEFAULT_TOL[dtype])
    assert wanted["objective"] - wanted["gap"] - tol <= found["objective"] <= wanted["objective"] + tol
    assert_same(found, {key: value for key, value in wanted.items() if key not in OF_THE_ALGORITHM}, dtype)


@pytest.mark.parametrize("name", marked(CASES))
def test_it_opens_and_goes_on_as_it_did(name, released):
    case = CASES[name]
    if case.promise == kinds.OPTIMUM:
        assert_same_optimum(case.go_on(), released["outcome"], case.dtype)
    else:
        assert_same(case.go_on(), released["outcome"], "float32" if case.is_sensitive else case.dtype)


@pytest.mark.parametrize("name", marked(SOLVED))
def test_a_pickled_result_keeps_its_key_paths_and_its_solver_takes_its_state(name, released):
    case, result = CASES[name], kinds.load("result")
    assert kinds.outline(result) == released["outline"]
    assert result.status is jo.Status[released["outcome"]["status"].upper()]
    solver = case.solver() if case.has_closure else result.solver
    assert type(solver) is getattr(jo, released["outcome"]["solver"])
    solver.check_state(case.problem(case.dtype), result.state)


@pytest.mark.parametrize("name", marked(["stream-default"]))
def test_a_pickled_stream_result_learns_on_as_its_checkpoint_does(name, released):
    result = kinds.load("stream-result")
    figures = {"rows": result.rows, "progressive loss": result.progressive_loss}
    assert_same(kinds.of_model(result.model) | figures, released["outcome"], "float32")
    CASES[name].go_on()
    models = [jo.train_stream("rows.svm", continue_from=each).model for each in (result.model, jo.load_model("run"))]
    np.testing.assert_allclose(*(each.weights for each in models), **TOLERANCES["float32"])


def test_every_case_is_stored_and_every_stored_thing_has_its_case(unpacked):
    assert {folder.name for folder in unpacked.iterdir()} == CASES.keys()
