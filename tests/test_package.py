import ast
import subprocess
import sys
from pathlib import Path

import pytest

import jaxopt_online as jo

ROOT = Path(__file__).parents[1]
LAYERS = [
    "catalog",
    "core",
    "losses",
    "penalties",
    "sets",
    "sparse",
    "problems",
    "sharding",
    "online",
    "finite_sum",
    "distributed",
    "step_rules",
    "frank_wolfe",
    "dc",
    "boltzmann",
    "io",
    "checkpoints",
    "solving",
    "streaming",
    "transforms",
    "estimators",
    "plotting",
    "cli",
]


def test_importing_loads_no_jax_and_using_a_name_makes_no_array_and_changes_no_setting():
    program = """
import sys, jaxopt_online as jo
jo.load_svmlight, jo.load_model
assert "jax" not in sys.modules
import jax
before = dict(jax.config.values)
for name in jo.__all__:
    getattr(jo, name)
assert before.items() <= jax.config.values.items() and not jax.live_arrays()
"""
    subprocess.run([sys.executable, "-c", program], check=True, cwd=ROOT)


def test_an_unknown_name_is_an_attribute_error():
    with pytest.raises(AttributeError, match="has no attribute 'Adam'"):
        _ = jo.Adam


@pytest.mark.parametrize("layer", LAYERS)
def test_imports_point_only_to_earlier_layers(layer):
    package = ROOT / "jaxopt_online"
    files = [*package.glob(f"{layer}.py"), *package.glob(f"{layer}/*.py")]
    nodes = (node for file in files for node in ast.walk(ast.parse(file.read_text("utf-8"))))
    modules = {node.module for node in nodes if isinstance(node, ast.ImportFrom)}
    assert files
    assert not modules & {
        name for name in modules for later in LAYERS[LAYERS.index(layer) + 1 :] if f"online.{later}" in name
    }
