import gc
import os
import signal
from collections import Counter
from pathlib import Path

import jax
import pytest
from hypothesis import settings

gc.set_threshold(200_000)  # Tracing makes many objects and little garbage, and would lose a seventh of its time.
# A shell makes its background jobs ignore Ctrl-C, and the commands that tests interrupt would inherit that.
signal.signal(signal.SIGINT, signal.default_int_handler)
jax.config.update("jax_num_cpu_devices", 8)
settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=30, database=None)
settings.load_profile("seeded")

NO_CASE_LEFT_OUT = {"test_contract.py", "test_docs.py", "test_package.py", "test_formats.py", "test_refusals.py"}
"""Between them, the two partial runs cover these files."""


def pytest_addoption(parser):
    parser.addoption("--quick", action="store_true", help="leave out real data, slow tests, and three cases in four")
    parser.addoption("--beyond-quick", action="store_true", help="real data, slow tests, and another case in four")


def is_chosen(item, case, is_quick):
    is_slow = item.get_closest_marker("slow") or "real_data" in item.fixturenames
    if is_slow:
        return not is_quick
    if item.path.name == "test_compiled.py":  # What XLA makes of each kernel differs most between versions.
        return True
    if is_quick:
        return case % 4 == 0
    return case % 4 != 0 if item.path.name in NO_CASE_LEFT_OUT else case % 4 == 2


def pytest_collection_modifyitems(config, items):
    is_quick = config.getoption("--quick")
    if not is_quick and not config.getoption("--beyond-quick"):
        return
    seen, kept, left_out = Counter(), [], []
    for item in items:
        test = item.nodeid.partition("[")[0]
        (kept if is_chosen(item, seen[test], is_quick) else left_out).append(item)
        seen[test] += 1
    config.hook.pytest_deselected(items=left_out)
    items[:] = kept


@pytest.fixture(scope="session", autouse=True)
def _private_cache(tmp_path_factory):
    """The commands that tests start leave the user's cache alone."""
    os.environ["JAXOPT_ONLINE_CACHE"] = str(tmp_path_factory.mktemp("cache"))


@pytest.fixture(scope="module", autouse=True)
def _room_for_compiled_code():
    """Each kernel maps memory of its own, and Linux lets a process have 65,530 mappings."""
    if (maps := Path("/proc/self/maps")).exists() and maps.read_bytes().count(b"\n") > 30_000:
        jax.clear_caches()
        gc.collect()


@pytest.fixture(scope="session")
def real_data():
    """The folder of public data sets; a test that asks for it is skipped where there is none."""
    folder = os.environ.get("JAXOPT_ONLINE_DATA")
    if not folder:
        pytest.skip("JAXOPT_ONLINE_DATA is not set")
    return Path(folder)


@pytest.fixture
def float64():
    with jax.enable_x64(True):
        yield


@pytest.fixture(autouse=True)
def compile_quickly(request):
    """Most of a small test's time would go into polishing machine code. Marked tests run the code that users get."""
    is_optimised = request.node.get_closest_marker("optimised") or "real_data" in request.fixturenames
    jax.config.update("jax_disable_most_optimizations", not is_optimised)
