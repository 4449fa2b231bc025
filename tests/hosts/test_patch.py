"""Standing in for numpy.linalg."""

import copy
import inspect
import pickle
import warnings
from concurrent.futures import ThreadPoolExecutor

import dask.array as da
import numpy as np
import pytest
import scipy.linalg
from dask.tokenize import tokenize
from numpy.testing import assert_allclose, assert_array_equal
from support.matrices.basic import random
from support.processes import run

import householder as hh

NAMES = (
    "solve", "inv", "det", "slogdet", "cond", "lstsq", "pinv", "tensorsolve", "tensorinv",
    "matrix_power",
)  # fmt: skip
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


def outcome(name, *arguments, **options):
    """The parts of the result, then its types and warnings; or nothing, and the error."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        try:
            result = getattr(np.linalg, name)(*arguments, **options)
        except Exception as error:
            return [], (type(error), str(error))
    if name == "cond":
        # In NumPy 2.0, that of a complex matrix has an imaginary part of zero.
        result = result.real
    parts = result if isinstance(result, tuple) else [result]
    kinds = [(type(part), np.asarray(part).dtype, part.shape) for part in parts]
    return parts, (type(result), kinds, [str(each.message) for each in caught])


def assert_as_numpy(name, *arguments, within=1e-10, **options):
    """`within=0` shows that NumPy itself answered."""
    expected, form = outcome(name, *arguments, **options)
    with hh.patch_numpy():
        found, our_form = outcome(name, *arguments, **options)
    assert our_form == form
    for ours, theirs in zip(map(np.asarray, found), map(np.asarray, expected)):
        if within and theirs.dtype.kind in "fc":
            size = abs(theirs[np.isfinite(theirs)]).max(initial=1)
            assert_allclose(ours, theirs, 0, max(within, 300 * np.finfo(theirs.dtype).eps) * size)
        else:
            assert_array_equal(ours, theirs)


@pytest.mark.filterwarnings("ignore::PendingDeprecationWarning")
@pytest.mark.parametrize("name", NAMES)
def test_types_and_errors_are_numpys(name):
    pandas, eye = pytest.importorskip("pandas"), np.eye(3)
    arrays = [
        *(eye.astype(code) for code in "?bQefdgFDGOU"),
        *(np.ones(shape) for shape in [(), 3, (2, 3), (0, 0), (0, 3, 3), (3, 0), (4, 3, 1)]),
        eye.astype(">f"), eye.tolist(), [[1, 2], [3]], None, np.array([eye, eye]), eye[:, :2],
        np.asmatrix(eye), np.ma.masked_equal(eye, 0), pandas.DataFrame(eye),
    ]  # fmt: skip
    second = {"cond": [None, 1, -np.inf, "fro", "nuc", 3], "matrix_power": [-2], "tensorinv": [1]}
    for a in arrays:
        assert_as_numpy(name, a)
        for b in arrays if name in ("solve", "lstsq", "tensorsolve") else second.get(name, []):
            assert_as_numpy(name, a, b)


@pytest.mark.parametrize("name", NAMES)
def test_stand_in_looks_like_the_original(name, patched):
    ours, theirs = getattr(np.linalg, name), ORIGINALS[name]
    assert (inspect.signature(ours), ours.__doc__) == (inspect.signature(theirs), theirs.__doc__)
    for function in ours, theirs:
        assert pickle.loads(pickle.dumps(function)) is ours
        assert copy.deepcopy(function) == function
        assert tokenize(function, ensure_deterministic=True) == tokenize(ours)


@pytest.mark.parametrize("shape", [(1, 1), (9, 3), (3, 9), (20, 20), (300, 7), (40, 90)])
def test_fits_are_numpys_to_rounding(shape, dtype, rng):
    a = random(rng, shape, dtype) * np.geomspace(1, 30, shape[1], dtype=np.finfo(dtype).dtype)
    for b in random(rng, shape[0], dtype), random(rng, (shape[0], 4)):
        for rcond in None, -1, 0, 1e-15, 1e-6, 0.2, 1, 7, np.float32(0.2), np.array(0.2), "x":
            assert_as_numpy("lstsq", a, b, rcond)
        assert_as_numpy("lstsq", b=b, a=a.tolist())
    square = a.conj().T @ a if shape[0] > shape[1] else random(rng, (4, 4), dtype)
    for matrix in a, np.array([a, 1e-9 * a[::-1]]):
        for cut in None, 0, 1e-9, 0.2, [0.2, 1e-9], np.nan:
            assert_as_numpy("pinv", matrix, cut)
            assert_as_numpy("pinv", a=matrix, rtol=cut)
        assert_as_numpy("pinv", matrix, 1e-9, rtol=1e-9)
    for matrix in square, square + square.conj().T:
        assert_as_numpy("pinv", matrix, hermitian=True)


@pytest.mark.parametrize("last", [0, 1e-20, "repeated"])
def test_fit_that_lacks_rank_is_left_to_numpy(last, rng):
    for shape in (6, 3), (200, 30):
        a = random(rng, shape)
        a[:, -1] = a[:, 0] if last == "repeated" else last * a[:, -1]
        for matrix in a, a.T:
            assert_as_numpy("lstsq", matrix, random(rng, len(matrix)), within=0)
            assert_as_numpy("pinv", matrix, within=0)
            assert_as_numpy("pinv", [np.eye(*matrix.shape), matrix], within=0)


@pytest.mark.sampled(7)
@pytest.mark.parametrize("bad", [np.inf, -np.inf, np.nan])
@pytest.mark.parametrize("n", [1, 2, 7, 30, 90])
def test_what_is_not_finite_is_left_to_numpy(n, bad, dtype, rng):
    for good in np.eye(n, dtype=dtype), np.tri(n, dtype=dtype), random(rng, (n, n), dtype):
        for place in (-1, -1), (0, -1):
            a = good.copy()
            a[place] = bad
            for matrices in a, np.array([good] * 5 + [a]):
                for name in "inv", "det", "slogdet":
                    assert_as_numpy(name, matrices, within=0)
                assert_as_numpy("cond", matrices, 1, within=0)
                assert_as_numpy("solve", matrices, good[0], within=0)
                assert_as_numpy("solve", good, matrices, within=0)
            assert_as_numpy("lstsq", good, a, within=0)
    assert_as_numpy("pinv", good * np.nan, within=0)


@pytest.mark.parametrize("mode", ["raise", "warn", "ignore"])
def test_overflow_is_reported_as_numpy_would(mode, dtype):
    large = np.eye(2, dtype=dtype) * np.finfo(dtype).max / 4
    with np.errstate(over=mode):
        for a in large, np.array([np.eye(2, dtype=dtype), large]):
            assert_as_numpy("det", a, within=0)
            assert_as_numpy("solve", np.eye(2, dtype=dtype) / 8, a, within=0)


@pytest.mark.parametrize("mode", ["raise", "warn", "ignore"])
def test_residual_that_overflows_is_reported_as_numpy_would(mode, dtype, rng):
    a, b = random(rng, (9, 2), dtype), random(rng, (9, 2), dtype)
    b[:, 1] *= np.finfo(dtype).max ** 0.75
    with np.errstate(over=mode):
        assert_as_numpy("lstsq", a, b, within=0)


@pytest.mark.parametrize("p", ["fro", "nuc", 1, -1, np.inf, -np.inf])
@pytest.mark.parametrize("power", [-0.99, -0.65, -0.5, 0.5, 0.65, 0.99])
def test_cond_whose_norms_leave_the_range(power, p, dtype):
    a = np.array([[2, 1], [0, 1]], dtype)
    extreme = a * np.finfo(dtype).max ** power
    for x in extreme, np.array([a, extreme]):
        assert_as_numpy("cond", x, p)


def test_every_function_gets_our_answer():
    a = scipy.linalg.pascal(12).astype(float)
    inverse, x = scipy.linalg.invpascal(12).astype(float), np.arange(12.0)
    times = np.arange(12.0)
    calls = [
        (lambda: np.linalg.tensorsolve(a.reshape(12, 3, 4), a @ x).ravel(), x),
        (lambda: np.linalg.tensorinv(a.reshape(12, 3, 4), 1).reshape(12, 12), inverse),
        (lambda: np.linalg.matrix_power(a, -1), inverse),
        (lambda: np.linalg.cond(a, 1), abs(a).sum(0).max() * abs(inverse).sum(0).max()),
        (lambda: np.linalg.lstsq(a[:, :8], a[:, :8] @ x[1:9])[0], x[1:9]),
        (lambda: np.linalg.pinv(a[:8, :8]), scipy.linalg.invpascal(8)),
        (lambda: np.polyfit(times, np.polyval(x[1:7], times), 5), None),
        (lambda: np.polynomial.polynomial.polyfit(times, np.polyval(x[1:7], times), 5), None),
    ]
    for call, exact in calls:
        plain = call()
        with hh.patch_numpy():
            found = call()
        assert np.any(found != plain)
        assert_allclose(found, plain if exact is None else exact, 1e-8 * (exact is None), 1e-15)
    assert np.lib._polynomial_impl.lstsq is ORIGINALS["lstsq"]


def test_answers_are_ours(patched, rng):
    a, b = random(rng, (30, 30)), random(rng, 30)
    assert_array_equal(np.linalg.solve(b=b, a=a), hh.solve(a, b))
    assert_array_equal(np.linalg.inv(a.view(np.recarray)), hh.inv(a))
    assert (np.linalg.det(a), np.linalg.slogdet(a)) == (hh.det(a), hh.slogdet(a))
    assert np.isnan(np.linalg.inv([[np.nan]]))
    with pytest.raises(np.linalg.LinAlgError) as caught:
        np.linalg.inv([[1, 2, 3], [4, 5, 6], [7, 8, 9]])
    assert (str(caught.value), caught.value.row) == ("Singular matrix", 2)
    with pytest.warns(hh.IllConditionedWarning) as warned:
        np.linalg.solve([[1, 1], [1, 1 + 2e-16]], [1, 2])
    assert [each.filename for each in warned] == [__file__]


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
    assert_allclose(np.linalg.lstsq(da.ones((4, 1)), b=da.arange(4.0))[0].compute(), [1.5])


@pytest.mark.sampled(5)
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


def test_torch_compiles_numpys_functions_during_the_patch_and_after():
    pytest.importorskip("torch")
    script = """
        import torch
        for change in hh.patch_numpy, hh.restore_numpy:
            change()
            torch.compiler.reset()
            compiled = torch.compile(lambda a: np.linalg.inv(a), fullgraph=True, backend="eager")
            print(compiled(2 * np.eye(2)).sum())
    """
    assert run(script).split() == ["1.0"] * 2


@pytest.mark.full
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
