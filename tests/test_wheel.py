import json
import os
import subprocess
import sys
from pathlib import Path

import pytest

pytestmark = pytest.mark.slow
ROOT = Path(__file__).parents[1]

WITHOUT_EXTRAS = """
import sys
sys.modules.update(matplotlib=None, sklearn=None, orbax=None)
import jaxopt_online as jo

assert jo.__file__.startswith(sys.argv[1])
for name in jo.__all__:
    getattr(jo, name)
problem = jo.LinearProblem([[1.0], [2.0]], [1, 2], jo.losses.Squared(), None)
for use in (jo.plotting.panels, lambda: jo.estimators.LinearClassifier, lambda: jo.solve(problem, checkpoint="run")):
    try:
        use()
    except ImportError as error:
        print(error)
"""


@pytest.fixture(scope="module")
def installed(tmp_path_factory):
    """A folder that holds the wheel's contents. The build and the dependencies use this environment's packages."""
    wheels, target = tmp_path_factory.mktemp("wheels"), tmp_path_factory.mktemp("installed")
    pip = [sys.executable, "-m", "pip", "--quiet", "--disable-pip-version-check"]
    offline = ["--no-deps", "--no-index"]
    subprocess.run([*pip, "wheel", *offline, "--no-build-isolation", "--wheel-dir", wheels, ROOT], check=True)
    subprocess.run([*pip, "install", *offline, "--target", target, *wheels.glob("*.whl")], check=True)
    return target


def output(installed, folder, *command):
    environment = os.environ | {"PYTHONPATH": str(installed)}
    return subprocess.run(command, cwd=folder, env=environment, check=True, stdout=subprocess.PIPE, text=True).stdout


def test_it_ships_every_module_and_its_types(installed):
    def modules(root):
        return {path.relative_to(root) for path in root.glob("jaxopt_online/**/*.py")}

    assert modules(installed) == modules(ROOT)
    assert (installed / "jaxopt_online/py.typed").exists()


def test_its_command_runs_the_demo_outside_the_checkout(installed, tmp_path):
    figures = json.loads(output(installed, tmp_path, installed / "bin/jaxopt-online", "demo", "--json"))
    assert figures["recovered"] > 0.8 * figures["planted"]


def test_without_the_extras_the_core_imports_and_each_feature_says_what_to_install(installed, tmp_path):
    lines = output(installed, tmp_path, sys.executable, "-c", WITHOUT_EXTRAS, installed).splitlines()
    for line, package in zip(lines, ("matplotlib", "scikit-learn", "orbax-checkpoint"), strict=True):
        assert "pip install" in line
        assert package in line
