"""What users stored with a release opens whole."""

import os
import pickle
from importlib.metadata import EntryPoint
from pathlib import Path

import numpy as np
import pytest
from support.oracles.measures import backward_error, eps, relative_error
from support.processes import run

import householder as hh

# Those that data/released/write.py wrote, and any more in the folder that the variable names.
FOLDERS = filter(
    None, [Path(__file__).parents[1] / "data/released", os.getenv("HOUSEHOLDER_TEST_PICKLES")]
)
RELEASES = {
    path.parent.name: path.parent
    for folder in FOLDERS
    for path in sorted(Path(folder).glob("*/error.pickle"))
}


def load(release, name):
    return pickle.loads((RELEASES[release] / f"{name}.pickle").read_bytes())


def test_every_release_is_there():
    assert {"0.1.0", "0.2.0", "0.3.0", "0.4.0", "0.5.0"} <= set(RELEASES)


def assert_factorization_works(f, a, b):
    x, limit = np.linalg.solve(a.astype(complex), b), 1e4 * eps(a.dtype)
    for copy in f, pickle.loads(pickle.dumps(f)):
        assert backward_error(a, b, copy.solve(b)) <= 4
        assert backward_error(a.T, b, copy.solve(b, trans="T", refine="extra")) <= 1
        assert relative_error(copy.solve(b, refine="none"), x) < limit
        assert relative_error(copy.inv(), np.linalg.inv(a)) < limit
        np.testing.assert_allclose(copy.slogdet(), np.linalg.slogdet(a), rtol=limit)


@pytest.mark.parametrize("release", RELEASES)
def test_results_and_solvers(release, dtype):
    stored = load(release, dtype)
    a, b = stored["a"], stored["b"]
    x, limit = np.linalg.solve(a.astype(complex), b), 1e4 * eps(dtype)
    assert_factorization_works(stored["factorization"], a, b)
    np.testing.assert_allclose(stored["factorization"].slogdet(), stored["slogdet"], rtol=limit)
    assert relative_error(stored["report"].x, x) < limit
    assert isinstance(stored["fit"], hh.LstsqResult)
    assert relative_error(stored["fit"].x, np.linalg.lstsq(a[:, :4], b)[0]) < limit
    stream = stored["stream"]
    stream.add(a[stream.rank :], b[stream.rank :])
    assert relative_error(stream.solution(), x) < limit
    # The first release had neither of these.
    if "streaming_fit" in stored:
        assert_factorization_works(stored["band_factorization"], stored["band"], b)
        fit, roots = stored["streaming_fit"], np.sqrt(0.9 ** np.arange(len(a)))[::-1, None]
        fit.add(a[-3:, :4], b[-3:])
        expected = np.linalg.lstsq(roots * a[:, :4], roots * b)[0]
        for copy in fit, pickle.loads(pickle.dumps(fit)):
            report, inverse = copy.report(), np.linalg.pinv(roots * a[:, :4])
            assert relative_error(report.x, expected) < limit
            assert relative_error(report.unscaled_covariance, inverse @ inverse.conj().T) < limit
            # Version 0.2.0 did not count the rows of nonzero weight.
            unknown = np.isnan([report.degrees_of_freedom, *report.standard_errors.ravel()])
            assert (unknown == (release in ("0.2.0", "9e09466"))).all()
    if "fit_report" in stored:
        fresh = hh.lstsq_report(a[:, :4], b)
        assert relative_error(stored["fit_report"].standard_errors, fresh.standard_errors) < limit


@pytest.mark.parametrize("release", RELEASES)
def test_error(release):
    error = load(release, "error")
    assert isinstance(error, hh.IllConditionedError)
    assert error.rcond < error.tol
    assert error.row == 1
    assert str(error).startswith("Matrix is singular") and str(error) in repr(error)


# Where the releases had their functions.
HOMES = {
    "_build": "config get_include",
    "_compiled": "config get_include",
    "_factorization": "factor",
    "_lq": "lq",
    "_lstsq": "lstsq lstsq_report pinv",
    "_patch": "patch_numpy restore_numpy",
    "_report": "solve_report",
    "_solve": "solve",
    "_square": "inv det slogdet",
}


@pytest.mark.parametrize("home", HOMES)
def test_pickled_function(home):
    """In a Python that has imported nothing."""
    stored = [f"chouseholder.{home}\n{name}\n.".encode() for name in HOMES[home].split()]
    before = f"import pickle; functions = [pickle.loads(each) for each in {stored}]"
    script = "print(*(f.__name__ for f in functions if f is getattr(hh, f.__name__)))"
    assert run(script, before) == HOMES[home]


def test_entry_point_of_an_older_installation():
    pytest.importorskip("numba")
    register = EntryPoint("init", "householder._numba:register", "numba_extensions").load()
    assert register.__module__ == "householder._hosts.numba"
