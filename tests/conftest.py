import collections
import os
import sys
from pathlib import Path

import pytest

# The oracles' BLAS spins on every core, which on a busy machine slows the suite many times
# over. This must come before NumPy loads, and reaches the processes that tests start.
os.environ["OPENBLAS_NUM_THREADS"] = os.environ["MKL_NUM_THREADS"] = "1"

import numpy as np


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    """A step that shares no factor with the lengths of the parameters' lists visits them all."""
    seen = collections.Counter()
    for item in items:
        if marker := item.get_closest_marker("sampled"):
            if seen[item.function] % marker.args[0]:
                item.add_marker(pytest.mark.full)
            seen[item.function] += 1


@pytest.fixture
def rng():
    return np.random.default_rng(20261221)


@pytest.fixture(params=["float32", "float64", "complex64", "complex128"])
def dtype(request):
    return np.dtype(request.param)


@pytest.fixture(scope="session")
def host(tmp_path_factory):
    """A line that loads hosts/host.c."""
    from support.processes import compile_library

    source, flags = Path(__file__).parent / "hosts/host.c", ["-fopenmp"] * (sys.platform == "linux")
    target = compile_library(source, tmp_path_factory.mktemp("host"), *flags)
    return f"import ctypes; host = ctypes.PyDLL({str(target)!r})\n"


@pytest.fixture(scope="session")
def data():
    folder = os.environ.get("HOUSEHOLDER_TEST_DATA")
    if not folder:
        pytest.skip("HOUSEHOLDER_TEST_DATA does not name the folder of public test data")
    return Path(folder)
