import subprocess
import sys
from pathlib import Path

import nbformat
import pytest
from nbclient import NotebookClient

ROOT = Path(__file__).parents[1]
each_notebook = pytest.mark.parametrize("path", sorted(ROOT.glob("notebooks/*.ipynb")), ids=lambda path: path.stem)


def code_cells(notebook):
    return [cell for cell in notebook.cells if cell.cell_type == "code"]


@each_notebook
def test_it_is_valid_and_holds_no_outputs(path):
    notebook = nbformat.read(path, nbformat.NO_CONVERT)
    nbformat.validate(notebook)
    assert not any(cell.outputs or cell.execution_count for cell in code_cells(notebook))


@each_notebook
def test_the_first_cell_installs_the_named_source_only_if_the_import_fails(path, monkeypatch):
    def install(command, **_):
        commands.append(command)
        sys.modules["jaxopt_online"] = package

    commands, package = [], __import__("jaxopt_online")
    setting, _, rest = code_cells(nbformat.read(path, 4))[0].source.partition("\n")
    assert setting.startswith("SOURCE = ")
    monkeypatch.setattr(subprocess, "run", install)
    exec(rest, {"SOURCE": "mine.whl"})
    assert not commands
    monkeypatch.setitem(sys.modules, "jaxopt_online", None)
    exec(rest, {"SOURCE": "mine.whl"})
    assert [("install" in command, "mine.whl" in command) for command in commands] == [(True, True)]


@pytest.mark.slow
@each_notebook
def test_it_runs_and_draws(path, tmp_path, monkeypatch):
    """Each has a kernel of its own, since some change JAX's settings. Their asserts check their claims."""
    monkeypatch.setenv("PYTHONPATH", str(ROOT))
    monkeypatch.delenv("MPLBACKEND", raising=False)
    notebook = NotebookClient(nbformat.read(path, 4), resources={"metadata": {"path": tmp_path}}).execute()
    assert any("image/png" in output.get("data", ()) for cell in code_cells(notebook) for output in cell.outputs)
