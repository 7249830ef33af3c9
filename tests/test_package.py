import ast
import subprocess
import sys
from pathlib import Path

import pytest

import jaxopt_online as jo
from jaxopt_online import catalog

ROOT = Path(__file__).parents[1]
PACKAGE = ROOT / "jaxopt_online"
FAMILIES = set(catalog.FAMILIES)
LAYERS = [
    "catalog",
    "stored_names",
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
    "fitting",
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


def test_a_refusal_names_solvers_of_families_that_were_not_yet_loaded():
    program = "import jaxopt_online as jo; jo.LazyProx().check(jo.CompositeProblem(lambda x: x @ x, None))"
    done = subprocess.run([sys.executable, "-c", program], check=False, cwd=ROOT, capture_output=True, text=True)
    assert "ProxGradient" in done.stderr.partition("Solvers that fit this problem")[2]


def test_an_unknown_name_is_an_attribute_error():
    with pytest.raises(AttributeError, match="has no attribute 'Adam'"):
        _ = jo.Adam


def imported_layers(layer):
    files = [*PACKAGE.glob(f"{layer}.py"), *PACKAGE.glob(f"{layer}/**/*.py")]
    names = set()
    for node in (node for file in files for node in ast.walk(ast.parse(file.read_text("utf-8")))):
        if isinstance(node, ast.Import | ast.ImportFrom):
            assert not getattr(node, "level", 0), "imports are absolute"
            prefix = f"{node.module}." if isinstance(node, ast.ImportFrom) else ""
            names |= {prefix + alias.name for alias in node.names}
    assert layer == "cli" or "jaxopt_online" not in names, "through the whole package, any layer is in reach"
    return {name.split(".")[1] for name in names if name.startswith("jaxopt_online.")} - {layer, "__version__"}


def test_every_part_of_the_package_is_a_layer():
    assert {path.stem for path in PACKAGE.iterdir() if not path.name.startswith(("_", "py."))} == set(LAYERS)


@pytest.mark.parametrize("layer", LAYERS)
def test_imports_point_only_to_earlier_layers_and_never_from_one_family_to_another(layer):
    allowed = set(LAYERS[: LAYERS.index(layer)]) - (FAMILIES if layer in FAMILIES else set())
    assert imported_layers(layer) <= allowed
