"""What users stored with a release opens whole."""

import os
import pickle
from pathlib import Path

import numpy as np
import pytest
from oracles import backward_error, eps, relative_error

import householder as hh


@pytest.fixture
def releases():
    folder = os.environ.get("HOUSEHOLDER_TEST_PICKLES")
    if not folder:
        pytest.skip("HOUSEHOLDER_TEST_PICKLES does not name the folder of released pickles")
    found = [path.parent for path in Path(folder).glob("*/error.pickle")]
    assert found
    return found


def test_results_and_solvers(releases, dtype):
    for release in releases:
        stored = pickle.loads((release / f"{dtype}.pickle").read_bytes())
        a, b, f = stored["a"], stored["b"], stored["factorization"]
        x, limit = np.linalg.solve(a.astype(complex), b), 1e4 * eps(dtype)
        for copy in f, pickle.loads(pickle.dumps(f)):
            assert backward_error(a, b, copy.solve(b)) <= 4
            assert backward_error(a.T, b, copy.solve(b, trans="T", refine="extra")) <= 1
            assert relative_error(copy.solve(b, refine="none"), x) < limit
            assert relative_error(copy.inv(), np.linalg.inv(a)) < limit
            np.testing.assert_allclose(copy.slogdet(), stored["slogdet"], rtol=limit)
        assert relative_error(stored["report"].x, x) < limit
        assert isinstance(stored["fit"], hh.LstsqResult)
        stream = stored["stream"]
        stream.add(a[stream.rank :], b[stream.rank :])
        assert relative_error(stream.solution(), x) < limit


def test_error(releases):
    for release in releases:
        error = pickle.loads((release / "error.pickle").read_bytes())
        assert isinstance(error, hh.IllConditionedError)
        assert error.rcond < error.tol
