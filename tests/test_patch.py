"""Standing in for numpy.linalg."""

import inspect
import pickle
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

import dask.array as da
import numpy as np
import pytest
from matrices import random
from numpy.testing import assert_allclose, assert_array_equal
from processes import run

import householder as hh

NAMES = "solve", "inv", "det", "slogdet"
ORIGINALS = {name: getattr(np.linalg, name) for name in NAMES}
# LU gives -2.0000000000000004.
TELLTALE = [[1, 2], [3, 4]]


def is_restored():
    return all(getattr(np.linalg, name) is ORIGINALS[name] for name in NAMES)


@pytest.fixture
def patched():
    with hh.patch_numpy():
        yield
    assert is_restored()


def test_calls_nest():
    hh.restore_numpy()
    hh.patch_numpy()
    kept = np.linalg.det
    with pytest.raises(KeyError), hh.patch_numpy():
        raise KeyError
    assert np.linalg.det(TELLTALE) == kept(TELLTALE) == -2
    hh.restore_numpy()
    assert is_restored()
    assert kept(TELLTALE) == ORIGINALS["det"](TELLTALE) != -2


def test_threads_may_patch_at_once():
    def work(_):
        with hh.patch_numpy():
            return np.linalg.det(TELLTALE)

    with ThreadPoolExecutor(8) as pool:
        assert set(pool.map(work, range(3000))) == {-2}
    assert is_restored()


def outcome(function, arguments):
    try:
        result = function(*arguments)
    except Exception as error:
        return type(error), str(error)
    parts = result if isinstance(result, tuple) else [result]
    return type(result), [(type(part), part.dtype, part.shape) for part in parts]


@pytest.mark.filterwarnings("ignore::PendingDeprecationWarning")
@pytest.mark.parametrize("name", NAMES)
def test_types_and_errors_are_numpys(name, patched):
    pandas, eye = pytest.importorskip("pandas"), np.eye(3)
    arrays = [
        *(eye.astype(code) for code in "?bQefdgFDGOU"),
        *(np.ones(shape) for shape in [(), 3, (2, 3), (0, 0), (0, 3, 3), (3, 0), (4, 3, 1)]),
        eye.astype(">f"), eye.tolist(), [[1, 2], [3]], None, np.array([eye, eye]),
        np.asmatrix(eye), np.ma.masked_equal(eye, 0), pandas.DataFrame(eye),
    ]  # fmt: skip
    ours, theirs = getattr(np.linalg, name), ORIGINALS[name]
    assert (inspect.signature(ours), ours.__doc__) == (inspect.signature(theirs), theirs.__doc__)
    for arguments in [(a, b)[: 1 + (name == "solve")] for a in arrays for b in arrays]:
        assert outcome(ours, arguments) == outcome(theirs, arguments)
    assert pickle.loads(pickle.dumps(ours)) is ours


def test_answers_are_ours(patched, rng):
    a, b = random(rng, (30, 30)), random(rng, 30)
    assert_array_equal(np.linalg.solve(b=b, a=a), hh.solve(a, b))
    assert_array_equal(np.linalg.inv(a.view(np.recarray)), hh.inv(a))
    assert (np.linalg.det(a), np.linalg.slogdet(a)) == (hh.det(a), hh.slogdet(a))
    assert np.isnan(np.linalg.inv([[np.nan]]))
    with pytest.raises(np.linalg.LinAlgError) as caught:
        np.linalg.inv([[1, 2, 3], [4, 5, 6], [7, 8, 9]])
    assert (str(caught.value), caught.value.row) == ("Singular matrix", 2)
    with pytest.warns(RuntimeWarning) as warned:
        np.linalg.solve([[1, 1], [1, 1 + 2e-16]], [1, 2])
        assert np.linalg.det(1e200 * np.eye(2)) == np.inf
    assert [(each.category, each.filename) for each in warned] == [
        (hh.IllConditionedWarning, __file__),
        (RuntimeWarning, __file__),
    ]


def test_overrides_are_asked_as_numpy_asks_them(patched):
    class Base:
        def __array_function__(self, function, types, arguments, _):
            asked.append((type(self), function is np.linalg.solve, set(types), len(arguments)))
            return NotImplemented

    class Derived(Base):
        pass

    asked = []
    with pytest.raises(TypeError, match=r"no implementation found for 'numpy\.linalg\.solve'"):
        np.linalg.solve(Base(), Derived())
    assert asked == [(kind, True, {Base, Derived}, 2) for kind in (Derived, Base)]
    lazy = np.linalg.inv(2 * da.eye(4, chunks=2))
    assert isinstance(lazy, da.Array)
    assert_array_equal(lazy.compute(), np.eye(4) / 2)


@pytest.mark.parametrize("first", ["", "hh.patch_numpy()"])
@pytest.mark.parametrize(
    ("module", "make"),
    [("astropy.units", "Quantity"), ("pint", "Quantity"), ("unyt", "unyt_array")],
)
def test_quantities_keep_their_own_behaviour(module, make, first):
    pytest.importorskip(module)
    script = f"""
        {first}
        from {module} import {make} as q
        for change in hh.patch_numpy, hh.restore_numpy, hh.restore_numpy:
            change()
            x = np.linalg.solve(q(np.diag([2.0, 4]), "s"), q(np.array([6.0, 8]), "m"))
            print((x.to("m/s") == q(np.array([3.0, 2]), "m/s")).all())
    """
    assert run(script).split() == ["True"] * 3


@pytest.mark.parametrize("first", ["", "hh.patch_numpy()"])
def test_numba_still_compiles_numpys_functions(first):
    pytest.importorskip("numba")
    script = f"""
        {first}
        import numba
        for change in bool, hh.patch_numpy, lambda: (hh.restore_numpy(), hh.restore_numpy()):
            change()
            print(numba.njit(lambda a: np.linalg.inv(a))(2 * np.eye(2)).sum())
    """
    assert run(script).split() == ["1.0"] * 3


def test_rolling_regression_whose_first_windows_are_nan(rng):
    rolling = pytest.importorskip("statsmodels.regression.rolling")
    x, y = random(rng, (60, 3)), random(rng, 60)
    expected = rolling.RollingWLS(y, x, window=12).fit()
    with hh.patch_numpy():
        found = rolling.RollingWLS(y, x, window=12).fit()
        assert np.isnan(found.params[:11]).all()
        assert_allclose(found.params, expected.params, rtol=1e-9)
        assert_allclose(found.bse, expected.bse, rtol=1e-9)


@pytest.mark.parametrize("how", [["folder/program.py"], ["-m", "folder.program"]])
def test_run(how, tmp_path):
    (tmp_path / "folder").mkdir()
    (tmp_path / "folder/program.py").write_text(
        "import os, sys, numpy\n"
        f"print(__name__, numpy.linalg.det({TELLTALE}), *sys.argv, os.path.relpath(sys.path[0]))\n"
        "sys.exit(3)"
    )
    options = {"cwd": tmp_path, "capture_output": True, "text": True}
    plain = subprocess.run([sys.executable, *how, "-m", "x"], **options)
    ours = subprocess.run([sys.executable, "-m", "householder", "run", *how, "-m", "x"], **options)
    assert (ours.returncode, ours.stderr) == (3, "")
    assert ours.stdout == plain.stdout.replace(str(ORIGINALS["det"](TELLTALE)), "-2.0")


@pytest.mark.parametrize("words", [["run"], ["run", "-m"], ["walk"], ["run", "absent.py"]])
def test_bad_command_line(words):
    result = subprocess.run([sys.executable, "-m", "householder", *words], capture_output=True)
    assert result.returncode == 1
    assert result.stderr.startswith((b"usage:", b"householder: there is no file"))
