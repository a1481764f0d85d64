import atexit
import gc
import os
import shutil
import sys
import tempfile
import uuid

import pytest
from hypothesis import settings

# For `make test`, and again for `make test-slow`. Their time follows this count on any machine.
MOST_KERNELS = 400
KERNELS = set()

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


def _count_kernels():
    """Those that a cache holds count too, so that a warm run fails as a cold one would."""
    assert "jaxctmc.run.compiling" not in sys.modules, "Other modules have bound its names."
    from jaxctmc.run import compiling  # Only now: JAX reads the variables above on import.

    compile_for = compiling.compile_for

    def counting(function, device, arguments, name, *more, **options):
        KERNELS.add(name or uuid.uuid4().hex)
        return compile_for(function, device, arguments, name, *more, **options)

    compiling.compile_for = counting


_count_kernels()


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    for item in items:
        if isinstance(item, pytest.DoctestItem):  # Each has a model of its own to compile.
            item.add_marker(pytest.mark.slow)


@pytest.hookimpl(optionalhook=True)
def pytest_testnodedown(node):
    KERNELS.update(getattr(node, "workeroutput", {}).get("kernels", ()))


def pytest_sessionfinish(session):
    config = session.config
    if hasattr(config, "workeroutput"):
        config.workeroutput["kernels"] = list(KERNELS)
    elif "not release" in config.getoption("markexpr") and len(KERNELS) > MOST_KERNELS:
        session.exitstatus = session.exitstatus or pytest.ExitCode.TESTS_FAILED
        config.get_terminal_writer().line(
            f"\nFAILED: the tests need {len(KERNELS)} kernels, and may have {MOST_KERNELS}. "
            "Share a model with another test, or mark a test `release`.",
            red=True,
        )


def pytest_terminal_summary(terminalreporter):
    terminalreporter.line(f"{len(KERNELS)} kernels")
