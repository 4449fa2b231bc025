import os
from pathlib import Path

import pytest

# The oracles' BLAS spins on every core, which on a busy machine slows the suite many times
# over. This must come before NumPy loads, and reaches the processes that tests start.
os.environ["OPENBLAS_NUM_THREADS"] = os.environ["MKL_NUM_THREADS"] = "1"

import numpy as np

# Faults that the tests have found, by the start of a test's name. Each must fail on every build.
KNOWN_FAULTS = {
    "test_every_bit_of_the_families": "an entry that cancels is not rounded exactly",
    "test_entries_that_underflow_when_scaled": "entries underflow under scales 2^1500 apart",
}


def pytest_itemcollected(item):
    for name, reason in KNOWN_FAULTS.items():
        if item.name.startswith(name):
            item.add_marker(pytest.mark.xfail(reason=reason, raises=AssertionError, strict=True))


@pytest.fixture
def rng():
    return np.random.default_rng(20261221)


@pytest.fixture(params=["float32", "float64", "complex64", "complex128"])
def dtype(request):
    return np.dtype(request.param)


@pytest.fixture(scope="session")
def data():
    folder = os.environ.get("HOUSEHOLDER_TEST_DATA")
    if not folder:
        pytest.skip("HOUSEHOLDER_TEST_DATA does not name the folder of public test data")
    return Path(folder)
