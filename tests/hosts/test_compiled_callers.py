"""C, Cython and Numba, against the installed package."""

import importlib.util
import itertools
import re
import subprocess
import sys
import sysconfig
import warnings
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_array_equal
from support.matrices.basic import random
from support.oracles.nearest import nearest
from support.processes import compile_library, run

import householder as hh

OK, ILL_CONDITIONED, NOT_FINITE, OVERFLOW, NO_MEMORY, BAD_ARGUMENT = range(6)
MANUAL = (Path(__file__).parents[2] / "docs/other-code.md").read_text("utf-8")


def built(source, folder, *flags):
    includes = f"-I{hh.get_include()}", f"-I{sysconfig.get_paths()['include']}"
    path = compile_library(source, folder, *includes, *flags)
    spec = importlib.util.spec_from_file_location(source.stem, path)
    module = importlib.util.module_from_spec(spec)
    spec.loader.exec_module(module)
    return module


def example(language, folder, name):
    (folder / name).write_text(re.search(rf"```{language}\n(.*?)```", MANUAL, re.DOTALL)[1])
    return folder / name


@pytest.fixture(scope="module")
def caller(tmp_path_factory):
    source = Path(__file__).with_name("caller.c")
    return built(source, tmp_path_factory.mktemp("c"), "-std=c99", "-Wall", "-Werror").call


def in_c(caller, name, a, b):
    x = np.empty(() if name == "det" else b.shape, a.dtype)
    addresses = (each.ctypes.data for each in (a, b, x))
    return caller(name, "fdFD".index(a.dtype.char), *b.shape, *addresses), x


@pytest.mark.parametrize("n", [0, 1, 3, 6, 16, 17, 100, 400])
def test_c_gets_pythons_bits(caller, n, dtype, rng):
    a, b = random(rng, (n, n), dtype), random(rng, (n, 3), dtype)
    calls = [("solve", b, hh.solve(a, b)), ("inv", a, hh.inv(a)), ("det", a, hh.det(a))] * 2
    with ThreadPoolExecutor(3) as pool:
        results = pool.map(lambda call: in_c(caller, call[0], a, call[1]), calls)
        for (status, x), call in zip(results, calls):
            assert status == OK
            assert_array_equal(x, call[2])


def test_c_gets_the_exact_answer_for_one_side(caller):
    a, b = np.vander(np.arange(-11.0, 12), increasing=True).T.copy(), np.eye(23, 1, -1)
    assert_array_equal(in_c(caller, "solve", a, b)[1], nearest(a, b))


def test_c_gets_a_status(caller):
    eye, x = np.eye(2), np.empty(5)
    assert in_c(caller, "solve", eye * 0 + 1, eye)[0] == ILL_CONDITIONED
    assert in_c(caller, "solve", eye, eye * np.nan)[0] == NOT_FINITE
    assert in_c(caller, "det", eye * np.nan, eye)[0] == NOT_FINITE
    assert in_c(caller, "inv", eye * 1e-310, eye)[0] == OVERFLOW
    a, out = eye.ctypes.data, x.ctypes.data
    for arguments in (
        (7, 2, 2, a, a, out), (-1, 2, 2, a, a, out), (1, -2, 2, a, a, out), (1, 2, -1, a, a, out),
        (1, 2, 2, 0, a, out), (1, 2, 2, a, 0, out), (1, 2, 2, a, a, 0), (1, 2, 2, a, a, out + 1),
        (1, 2, 1, a, out, out + 8),
    ):  # fmt: skip
        assert caller("solve", *arguments) == BAD_ARGUMENT
    assert_array_equal(eye, np.eye(2))


def test_cython_example_of_the_manual(tmp_path, rng):
    pytest.importorskip("Cython")
    source = example("cython", tmp_path, "steps.pyx")
    subprocess.run([sys.executable, "-m", "cython", "-3", source], check=True)
    steps = built(source.with_suffix(".c"), tmp_path)
    a, b, x = random(rng, (5, 5)), random(rng, 5), np.empty(5)
    steps.solve_into(a, b, x)
    assert_array_equal(x, hh.solve(a, b))
    with pytest.raises(ArithmeticError):
        steps.solve_into(0 * a, b, x)


@pytest.fixture(scope="module")
def numba():
    return pytest.importorskip("numba")


@pytest.fixture(scope="module")
def jitted(numba):
    return numba.njit(nogil=True)(lambda a, b: (hh.solve(a, b), hh.inv(a), hh.det(a)))


@pytest.mark.sampled(4)
def test_numba_gets_pythons_bits(numba, jitted, dtype, rng):
    matrix = numba.from_dtype(dtype)[:, :]
    # With a signature, one compilation serves every layout.
    jitted = numba.njit((matrix, matrix), nogil=True)(jitted.py_func)
    for n in 0, 1, 3, 6, 40:
        a, b = random(rng, (2 * n, n), dtype)[::-2], random(rng, (3, n), dtype).T
        for found, expected in zip(jitted(a, b), (hh.solve(a, b), hh.inv(a), hh.det(a))):
            assert_array_equal(found, expected)


@pytest.mark.full
def test_numba_gets_the_exact_answer_for_one_side(jitted):
    a, b = np.array([[0.5, 0.5, 0.7], [0.9, 0.1, 0.2], [0.8, 0.9, 0.3]]), np.array([1.2, 1.1, 1.1])
    assert_array_equal(jitted(a, b)[0], nearest(a, b))


@pytest.mark.parametrize("record", ["f8,i4", "c8,i4", "c16,i8"])
@pytest.mark.sampled(3)
def test_numba_reads_a_field_of_a_record(jitted, record):
    a, b = np.zeros((2, 2), record)["f0"], np.zeros(2, record)["f0"]
    a[...], b[...] = [[4, 1], [2, 3]], [6, 8]
    x, inverse, det = jitted(a, b)
    assert (x.tolist(), det) == ([1, 2], 10)
    assert_array_equal(inverse, hh.inv(a))


@pytest.mark.full
def test_numba_reads_odd_rows_and_odd_addresses(jitted):
    odd_rows = np.zeros((2, 5))[:, :4].view(complex)
    for a in odd_rows, np.ndarray((2, 2), float, np.zeros(40, np.uint8), offset=1):
        a[...] = [[4, 1], [2, 3]]
        assert jitted(a, a)[0].tolist() == [[1, 0], [0, 1]]
        a.flags.writeable = False
        assert jitted(a, np.array([6.0, 8]))[0].tolist() == [1, 2]


@pytest.mark.full
def test_numba_converts_as_python_does(jitted):
    x, inverse, det = jitted(np.array([[4, 1], [2, 3]]), np.array([6, 8j], "F"))
    assert_array_equal(x, hh.solve([[4, 1], [2, 3]], [6, 8j]), strict=True)
    assert (inverse.dtype, det) == (np.float64, 10)


def test_numba_raises(numba, jitted):
    eye, ones = np.eye(2), np.ones(2)
    for a, b, words in (
        (eye * 0, ones, "singular"), (eye, ones * np.nan, "finite"),
        (eye * 1e-310, ones, "overflow"), (np.ones((2, 3)), ones, "square"),
        (eye, np.ones(3), "as many rows"),
    ):  # fmt: skip
        with pytest.raises(hh.LinAlgError, match=words):
            jitted(a, b)
    with pytest.raises(numba.TypingError, match="2-D array"):
        jitted(eye[None], ones)


@pytest.fixture(scope="module")
def fits(numba):
    return numba.njit(lambda a, b: (hh.lstsq(a, b), hh.pinv(a)))


@pytest.fixture(scope="module")
def cut_fits(numba):
    return numba.njit(lambda a, b, rcond: (hh.lstsq(a, b, rcond), hh.pinv(a, rcond=rcond)))


def assert_pythons_fits(jitted, a, b, *rcond):
    fit, inverse = jitted(a, b, *rcond)
    with warnings.catch_warnings(action="ignore", category=hh.IllConditionedWarning):
        expected = *hh.lstsq(a, b, *rcond), hh.pinv(a, *rcond)
    assert type(fit) is hh.LstsqResult
    for found, wanted in zip((*fit, inverse), expected, strict=True):
        assert_array_equal(found, wanted, strict=True)


def strided(a):
    """The same values with gaps, and in reverse."""
    spread = np.repeat(a[::-1], 2, axis=-1)
    return spread[::-1][..., ::2]


@pytest.mark.sampled(4)
def test_numba_slogdet_gets_pythons_bits(numba, dtype, rng):
    slogdet = numba.njit((numba.from_dtype(np.dtype(dtype))[:, :],))(lambda a: hh.slogdet(a))
    for n in 0, 1, 2, 3, 6, 40, 200:
        a = strided(random(rng, (n, n), dtype))
        for each in a, a.T, strided(a * 1e30), strided(a * 0):
            found, expected = slogdet(each), hh.slogdet(each)
            assert (found.sign, found.logabsdet) == expected


SHAPES = [(0, 0), (0, 2), (3, 0), (1, 1), (3, 3), (6, 7), (12, 3), (40, 40), (20, 50), (900, 30)]


@pytest.mark.sampled(4)
def test_numba_fits_get_pythons_bits(numba, fits, cut_fits, dtype, rng):
    matrix = numba.from_dtype(np.dtype(dtype))[:, :]
    fits = numba.njit((matrix, matrix))(fits.py_func)
    cut_fits = numba.njit((matrix, matrix, numba.float64))(cut_fits.py_func)
    for m, n in SHAPES:
        full = random(rng, (m, n), dtype)
        deficient = full[:, np.arange(n) // 2]
        noisy = full * np.where(np.arange(n) == 1, 1e-18, 1).astype(dtype)
        for a, k in itertools.product((full, deficient, noisy), (0, 1, 3, 40)):
            a, b = strided(a), strided(random(rng, (m, k), dtype))
            assert_pythons_fits(fits, a, b)
            for rcond in 0.0, -1.0, 1e-15, 0.3:
                assert_pythons_fits(cut_fits, a, b, rcond)


@pytest.mark.full
def test_numba_fits_convert_as_python_does(fits, rng):
    for shape in (12, 3), (3, 12), (90, 40):
        a, b = random(rng, shape), random(rng, shape[0])
        record = np.zeros(shape, "f8,i4")["f0"]
        record[...] = a
        assert_pythons_fits(fits, record, b)
        assert_pythons_fits(fits, a[:0], b[:0])
        assert_pythons_fits(fits, np.asfortranarray(a, "f"), b)
        assert_pythons_fits(fits, (9 * a).astype(int), (b + 1j).astype("F"))
        assert_pythons_fits(fits, np.broadcast_to(b[:, None], shape), b)


@pytest.mark.full
def test_numba_keeps_a_suspect_row_in_silence(numba, fits, cut_fits):
    a, b = np.array([[1, 1], [1e-17, -1e-17]]), np.ones(2)
    assert fits(a, b)[0].rank == 2
    assert cut_fits(a, b, None)[0].rank == 1
    for rcond in None, 1, np.float32(0.1):
        assert_pythons_fits(cut_fits, a, b, rcond)
    either = numba.njit(lambda a, b, default: hh.lstsq(a, b, None if default else 2.0).rank)
    assert [either(a, b, True), either(a, b, False)] == [1, hh.lstsq(a, b, 2.0).rank]


@pytest.mark.full
def test_numba_fits_and_slogdet_raise(numba, fits, cut_fits):
    eye, ones = np.eye(2), np.ones(2)
    slogdet, pinv = numba.njit(lambda a: hh.slogdet(a)), numba.njit(lambda a: hh.pinv(a))
    for call, arguments, words in (
        (slogdet, [eye * np.nan], "finite"), (slogdet, [np.ones((2, 3))], "square"),
        (fits, [eye * np.nan, ones], "finite"), (fits, [eye, ones * np.inf], "finite"),
        (fits, [eye * 1e-310, ones], "overflow"), (fits, [eye, np.ones(3)], "as many rows"),
        (pinv, [eye * np.nan], "finite"), (pinv, [eye * 1e-310], "overflow"),
    ):  # fmt: skip
        with pytest.raises(hh.LinAlgError, match=words):
            call(*arguments)
    with pytest.raises(ValueError, match="rcond must be"):
        cut_fits(eye, ones, np.nan)
    for arguments, words in ([eye, ones, 1j], "real number"), ([eye[None], ones, 0.1], "2-D array"):
        with pytest.raises(numba.TypingError, match=words):
            cut_fits(*arguments)


def test_numba_checks_rcond_under_fastmath(numba):
    pinv = numba.njit(fastmath=True)(lambda a, rcond: hh.pinv(a, rcond))
    assert pinv(2 * np.eye(2), 0.1)[0, 0] == 0.5
    for rcond in np.nan, np.inf:
        with pytest.raises(ValueError, match="rcond must be"):
            pinv(np.eye(2), rcond)


@pytest.mark.full
def test_numba_caches_its_callers(numba, tmp_path):
    (tmp_path / "cached.py").write_text(
        "import numba, householder as hh\n"
        "@numba.njit(cache=True)\n"
        "def f(a): return hh.det(a), hh.slogdet(a).sign, hh.lstsq(a, a).rank, hh.pinv(a)[0, 0]\n"
    )
    script = f"""
        sys.path.append({str(tmp_path)!r})
        from cached import f
        print(*f(2 * np.eye(2)), len(f.stats.cache_hits))
    """
    assert [run(script), run(script)] == ["4.0 1.0 2 0.5 0", "4.0 1.0 2 0.5 1"]
