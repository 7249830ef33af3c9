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

CHEAP = ("tests/io/", "test_package.py", "test_options.py", "test_refusals.py", "test_penalties.py", "test_oracles.py")
"""These compile little, so the quick run has all their cases."""
PROMISES = ("test_contract.py", "test_conformance.py", "test_docs.py", "test_notebooks.py", "test_formats.py")
"""Between them, the two partial runs have all the cases of these."""


def pytest_addoption(parser):
    parser.addoption("--quick", action="store_true", help="leave out real data, slow tests, and most cases of the rest")
    parser.addoption("--beyond-quick", action="store_true", help="real data and slow tests, and the promises in full")


def is_chosen(item, case, is_quick):
    def is_in(places):
        return any(place in item.nodeid for place in places)

    is_slow = bool(item.get_closest_marker("slow")) or "real_data" in item.fixturenames
    is_in_quick = not is_slow and (case % 8 == 0 or is_in(CHEAP))
    if is_quick:
        return is_in_quick
    if is_in(["sparse/test_compiled.py"]):  # What XLA makes of each kernel differs most between versions.
        return True
    return not is_in_quick if is_in(PROMISES) else is_slow and case % 2 == 0


def pytest_collection_modifyitems(config, items):
    is_quick = config.getoption("--quick")
    if not is_quick and not config.getoption("--beyond-quick"):
        return
    seen, kept, left_out = Counter(), [], []
    for item in items:
        test = item.nodeid.partition("[")[0]
        kind = (test, bool(item.get_closest_marker("slow")))
        (kept if is_chosen(item, seen[kind], is_quick) else left_out).append(item)
        seen[kind] += 1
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
