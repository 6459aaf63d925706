import gc
import importlib.util
import signal
import sys
from pathlib import Path

import pytest


@pytest.fixture(autouse=True, scope="session")
def hears_ctrl_c():
    """A shell's background job ignores Ctrl-C, and a test that waits for one would never end."""
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    yield
    signal.signal(signal.SIGINT, before)


@pytest.fixture
def no_garbage_collection():
    """Python drops a Ctrl-C that lands in a finalizer, such as that of an earlier test's pipe."""
    gc.disable()
    yield
    gc.enable()


@pytest.fixture(autouse=True)
def array_api_check(request, monkeypatch):
    """scikit-learn skips one of its estimator checks without this setting."""
    if "check" in request.fixturenames:
        monkeypatch.setenv("SCIPY_ARRAY_API", "1")


@pytest.fixture(scope="session")
def cases():
    """The loader of the reference data, which lives beside the checkout. Skips without it."""
    path = Path(__file__).parents[2] / "shared" / "cases.py"
    if not path.exists():
        pytest.skip("the reference data is not beside this checkout")
    spec = importlib.util.spec_from_file_location("cases", path)
    module = importlib.util.module_from_spec(spec)
    before, sys.dont_write_bytecode = sys.dont_write_bytecode, True
    spec.loader.exec_module(module)
    sys.dont_write_bytecode = before
    return module
