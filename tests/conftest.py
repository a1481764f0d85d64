import atexit
import gc
import math
import os
import shutil
import tempfile
import time

import pytest
from hypothesis import settings

# Compiling is most of the tests' time, so their workers and subprocesses share what they compile.
# The first cache is for the kernels, and JAX's own for what tests and `differentiable` compile.
for variable in ("JAXCTMC_CACHE", "JAX_COMPILATION_CACHE_DIR"):
    if variable not in os.environ:
        os.environ[variable] = folder = tempfile.mkdtemp()
        atexit.register(shutil.rmtree, folder, ignore_errors=True)
os.environ.setdefault("JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS", "0.1")
os.environ.setdefault("MPLBACKEND", "Agg")
gc.set_threshold(50_000)  # A worker's heap grows large, and tracing sets off many collections.
settings.register_profile(
    "seeded",
    derandomize=True,
    deadline=None,
    database=None,
    max_examples=int(os.environ.get("EXAMPLES", 100)),
)
settings.load_profile("seeded")

BEGAN = time.monotonic()


def pytest_addoption(parser):
    parser.addoption("--seconds", type=float, default=math.inf, help="begin no test after these")
    parser.addoption("--first", type=int, default=0, help="begin at this test, and go round")


@pytest.hookimpl(wrapper=True)
def pytest_collection_modifyitems(config, items):
    for item in items:
        if item.get_closest_marker("exhaustive"):
            item.add_marker(pytest.mark.slow)
    yield  # Tests are chosen by their markers here.
    first = config.getoption("first") % max(len(items), 1)
    items[:] = items[first:] + items[:first]


def pytest_runtest_setup(item):
    if time.monotonic() - BEGAN > item.config.getoption("seconds"):
        pytest.skip("no time is left")
