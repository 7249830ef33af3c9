import os
from pathlib import Path

import jax
import pytest
from hypothesis import settings

jax.config.update("jax_num_cpu_devices", 8)
settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=30, database=None)
settings.load_profile("seeded")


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
