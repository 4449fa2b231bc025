"""NumPy's own tests, with our functions in place of its."""

import numpy as np
import pytest
from numpy.linalg.tests import test_linalg

import householder as hh


@pytest.fixture(autouse=True)
def ours(monkeypatch):
    for name in "solve", "inv", "det", "slogdet":
        monkeypatch.setattr(np.linalg, name, getattr(hh, name))
    assert test_linalg.linalg.solve is hh.solve


class TestSolve(test_linalg.TestSolve):
    pass


class TestInv(test_linalg.TestInv):
    pass


class TestDet(test_linalg.TestDet):
    pass
