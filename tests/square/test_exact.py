"""The exact solution, rounded once: by default for one side, and always with "extra"."""

import itertools
import warnings
import zlib

import numpy as np
import pytest
import scipy.linalg
from support.matrices import built, cancelling, decaying, gallery
from support.matrices.gallery import tridiagonal
from support.matrices.sides import every_side
from support.oracles.nearest import nearest

import householder as hh

FAMILIES = gallery.FAMILIES | built.FAMILIES | decaying.FAMILIES | cancelling.FAMILIES
# In lanes; beyond them; and from 128 (88 if complex) with factors in single precision.
SIZES = {"float64": [3, 7, 16, 33], "float32": [5, 21], "complex128": [4, 19], "complex64": [9]}
LARGE = {"float64": 131, "float32": 129, "complex128": 89, "complex64": 89}
COSINE = np.cos(np.pi / 2)


def generator(*key):
    return np.random.default_rng(zlib.crc32(repr(key).encode()))


def assert_same_bits(found, exact, label=""):
    assert (found.dtype, found.shape) == (exact.dtype, exact.shape)
    wrong = (found != exact) | (np.signbit(found.real) != np.signbit(exact.real))
    wrong |= np.signbit(found.imag) != np.signbit(exact.imag)
    assert not wrong.any(), f"{label}: {found[wrong][:3]} for {exact[wrong][:3]}"


def exact_routes(a, b):
    extra = {"refine": "extra"}
    yield "one side", np.column_stack([hh.solve(a, side) for side in b.T])
    yield "report", np.column_stack([hh.solve_report(a, side).x for side in b.T])
    yield "extra", hh.solve(a, b, **extra)
    yield "in Fortran order", hh.solve(np.asfortranarray(a), b, **extra)
    yield "stacked", hh.solve(np.array([np.eye(len(a), dtype=a.dtype), a] * 2), b, **extra)[3]
    for trans, matrix in ("N", a), ("T", a.T), ("H", a.conj().T):
        yield trans, hh.factor(matrix, tol=0).solve(b, trans=trans, **extra)


def assert_exact(a, b):
    a = np.asarray(a, np.result_type(np.asarray(a), 1.0))
    b = np.asarray(b, a.dtype).reshape(len(a), -1)
    exact = nearest(a, b)
    for name, x in exact_routes(a, b):
        assert_same_bits(x, exact, f"n={len(a)}, {name}")
    return exact


def is_clear_of_tol(a):
    return (
        hh.solve_report(a, np.zeros(len(a), a.dtype), errors="nan").rcond
        >= 100 * np.finfo(a.dtype).eps
    )


def member(name, n, dtype):
    """With its sides; or None if it is too near singular for a promise, or overflows."""
    rng = generator(name, n)
    a = built.to_dtype(rng, FAMILIES[name](rng, n), dtype)
    return (a, every_side(rng, a)) if is_clear_of_tol(a) else None


def sizes_of(name, dtype):
    """Some families need room for their parts."""
    return [n for n in SIZES[dtype] if n > 4 or name not in built.FAMILIES]


@pytest.mark.parametrize("name", FAMILIES)
def test_sweep(name):
    systems = [member(name, n, dtype) for dtype in SIZES for n in sizes_of(name, dtype)]
    systems = [each for each in systems if each and np.isfinite(nearest(*each)).all()]
    assert systems
    for a, b in systems:
        assert_exact(a, b)
        if len(a) < 20:
            assert_same_bits(hh.inv(a, refine="extra"), nearest(a, np.eye(len(a), dtype=a.dtype)))


@pytest.mark.parametrize("name", ["integer", "mirrored", "sums_and_differences", "autoregressive"])
def test_factors_in_single_precision(name, dtype):
    assert_exact(*member(name, LARGE[dtype.name], dtype))


@pytest.mark.full
@pytest.mark.parametrize(
    "name", sorted(set(FAMILIES) - {"frank", "hilbert", "powers", "vandermonde"})
)
def test_sweep_of_larger_systems(name):
    assert_exact(*member(name, LARGE["float64"], "float64"))


def hidden_chain(n):
    a = tridiagonal(n, -10, 1, 0)
    a[1, 0], a[-1, 0] = 0, -1
    return a


def central_difference():
    return np.vander(np.arange(-11.0, 12), increasing=True).T, np.eye(23)[1]


def sine_source():
    return tridiagonal(31, -1, 2, -1), np.sin(np.pi * np.arange(-15, 16) / 16)


def even_data():
    nodes = np.arange(-4, 5) / 4.5
    return np.cumprod(np.column_stack([np.ones(9), *[nodes] * 8]), 1), 1 / (1 + 25 * nodes**2)


def vandermonde_of_integers():
    a = np.vander(np.arange(1.0, 16))
    return a, a @ (np.arange(150).reshape(15, 10) * 37 % 100)


REPORTED = {
    "lopsided band": lambda: (tridiagonal(200, 4, 4, 1), tridiagonal(200, 4, 4, 1).sum(1)),
    "hidden chain": lambda: (hidden_chain(330), np.eye(330)[0]),
    "queue": lambda: (cancelling.queue(None, 60), np.eye(60)[-1]),
    "mixed sizes": lambda: (
        [[0, -1, -1, 0], [1e-20, 0, 1, 1], [0, 1, 1, 1e-5], [3, 0, 1e-5, 1e20]],
        [1e-5, 1e20, 3, 0],
    ),
    "decimals": lambda: ([[0.5, 0.5, 0.7], [0.9, 0.1, 0.2], [0.8, 0.9, 0.3]], [1.2, 1.1, 1.1]),
    "right angle": lambda: ([[COSINE, 2, -COSINE], [0, -1, 1], [1, 0, -COSINE]], [0, 1, 1]),
    "central difference": central_difference,
    "vandermonde": vandermonde_of_integers,
    "subnormal quotient": lambda: ([[1.7]], [2.0**-1022]),
    "sine source": sine_source,
    "even data": even_data,
}


@pytest.mark.parametrize("name", REPORTED)
def test_reported_system(name):
    assert_exact(*REPORTED[name]())


def inexact_routes(a, b, **options):
    """Each gives a stack of matrices, whose first columns are the solutions for b."""
    yield hh.solve(a, np.tile(b, 2), **options)
    yield hh.solve(a, np.tile(b, 17), **options)
    yield hh.solve([a] * 4, b, **options)[0]
    yield hh.factor(a).solve(b, **options)
    yield hh.factor(a.T).solve(b, trans="T", **options)


def column_errors(x, exact):
    return abs(x[:, : exact.shape[1]] - exact).max(0) / abs(exact).max(0)


@pytest.mark.parametrize("name", REPORTED)
def test_every_call_keeps_leading_digits_and_its_error_bound_holds(name):
    a, b = (np.asarray(each, float) for each in REPORTED[name]())
    b = b.reshape(len(a), -1)[:, :1]
    exact = nearest(a, b)
    for x in inexact_routes(a, b):
        assert column_errors(x, exact) <= 1e-2
    for sides, refine in itertools.product([1, 2, 17], ["none", "auto", "extra"]):
        report = hh.solve_report(a, np.tile(b, sides), refine=refine)
        assert abs(report.x - exact).max() <= report.error_bound * abs(report.x).max()


def test_bands_of_small_integers_keep_their_leading_digits():
    solved = 0
    for below, on, above in itertools.product([1, 3, 4, 9], [-7, 2, 4, 10], [-2, 1, 5]):
        a = tridiagonal(150, below, on, above)
        if not is_clear_of_tol(a):
            continue
        solved += 1
        b = a.sum(1, keepdims=True)
        assert (hh.solve(a, b) == 1).all()
        for x in inexact_routes(a, b):
            assert abs(x - 1).max() <= 1e-2, (below, on, above)
    assert solved > 40


def scattered(rng, n, spread, symmetric=False):
    """A sparse matrix with entries of any size from 2^-spread to 2^spread."""
    pattern = (rng.random((n, n)) < 3 / n) | np.eye(n, dtype=bool)
    a = pattern * rng.standard_normal((n, n)) * 2.0 ** rng.integers(-spread, spread, (n, n))
    return np.triu(a) + np.triu(a, 1).T if symmetric else a


@pytest.mark.parametrize("symmetric", [False, True])
@pytest.mark.parametrize(("n", "spread"), [(4, 500), (9, 150), (18, 400)])
def test_any_spread_of_scales(n, spread, symmetric):
    solved = 0
    for seed in range(25):
        a = scattered(generator(seed, n), n, spread, symmetric)
        exact = nearest(a, np.eye(n))
        if not (is_clear_of_tol(a) and np.isfinite(exact).all()):
            continue
        solved += 1
        assert_same_bits(hh.inv(a, refine="extra"), exact, seed)
        assert_same_bits(hh.solve(a, np.eye(n)[0]), exact[:, 0], seed)
        for x in hh.inv(a), hh.solve(a, np.eye(n)):
            assert column_errors(x, exact).max() <= 1e-2, seed
    assert solved > 15


@pytest.mark.parametrize("n", [1, 3, 18])
def test_subnormal_answers_are_rounded_once(n, dtype, rng):
    info = np.finfo(dtype)
    a = built.to_dtype(rng, rng.standard_normal((n, n)) + 3 * np.eye(n), dtype)
    sizes = np.ldexp(float(info.tiny), np.arange(3, -info.nmant - 2, -2))
    assert_exact(a, (rng.standard_normal((n, len(sizes))) * sizes).astype(dtype))


def test_the_edge_of_overflow(dtype):
    info = np.finfo(dtype)
    a, half = np.array([[1, -1], [0, 1]], dtype), np.ldexp(info.eps / 4, info.maxexp)
    assert_exact(a, [info.max, np.nextafter(half, 0 * half)])
    with pytest.raises(hh.LinAlgError, match="overflow"):
        hh.solve(a, np.array([info.max, half], dtype))


@pytest.mark.parametrize("sign", [-1, 0, 1])
@pytest.mark.parametrize("links", [1, 3, 30])
def test_a_tie_is_broken_by_what_lies_far_under_any_number(links, sign, dtype):
    """The first unknown is 1 + eps/2 and a third of 2^(-100 links), which no number could hold."""
    a = np.eye(links + 2) - np.diag([1] + [2.0**-100] * links, 1)
    a[-1, -1], b = 3, np.zeros(links + 2)
    b[:2], b[-1] = (1, np.finfo(dtype).eps / 2), sign
    x = assert_exact(a.astype(dtype), b)
    assert x[0, 0] == 1 + np.finfo(dtype).eps * (sign > 0)


@pytest.mark.parametrize("n", [3, 20])
def test_a_tie_that_no_closed_set_of_equations_explains(n, rng):
    """The first unknown is a sum of two numbers, by the difference of two dense equations."""
    a, b = np.round(rng.standard_normal((n, n)) * 2**30), rng.standard_normal(n)
    a[1] = a[0]
    a[0, 0] += 1
    for odd in 0, 1:
        b[:2] = 1 + odd * 2.0**-52, -(2.0**-53)
        exact = nearest(a, b)
        assert exact[0] == 1 + 2 * odd * 2.0**-52
        assert_same_bits(hh.solve(a, b), exact)


@pytest.mark.parametrize("dtype", ["complex64", "complex128"])
def test_parts_that_are_zero(dtype, rng):
    a = built.to_dtype(rng, gallery.covariance(rng, 20), dtype)
    inverse = hh.inv(a, refine="extra")
    assert not inverse.diagonal().imag.any()
    assert_same_bits(inverse, nearest(a, np.eye(20, dtype=dtype)))
    assert_exact(a.real.astype(dtype), np.column_stack([a[0].real, 1j * a[1].real]))


def test_mixed_dtypes(rng):
    a, b = cancelling.mirrored(rng, 21).astype("f"), np.arange(-10, 11) / 3
    for side in b, b * (1 + 2j), np.arange(-10, 11):
        assert_same_bits(hh.solve(a, side), nearest(a, side))
        assert_same_bits(hh.factor(a).solve(side, refine="extra"), nearest(a, side))


@pytest.mark.parametrize("n", [6, 18, pytest.param(24, marks=pytest.mark.full)])
def test_averaging_swamps_no_small_column_of_a_symmetric_inverse(n):
    solved = 0
    for seed in range(40):
        rng = generator("swamped", seed)
        rows, columns = 2.0 ** rng.integers(-300, 300, (2, n))
        a = np.triu(rows[:, None] * rng.standard_normal((n, n)) * columns)
        a += np.triu(a, 1).T
        if is_clear_of_tol(a) and np.isfinite(exact := nearest(a, np.eye(n))).all():
            solved += 1
            assert column_errors(hh.inv(a), exact).max() <= 1e-2, seed
    assert solved > 20


def doubling(n):
    return np.eye(n) - np.tri(n, k=-1).T


UNDER_TOL = {
    "Hilbert in integers": lambda: np.round(scipy.linalg.hilbert(12) * 5354228880),
    "Pade": lambda: scipy.linalg.hankel(*np.split(1 / np.cumprod(np.r_[1.0:15, 1, 15:28]), 2)),
    **{f"doubling {n}": lambda n=n: doubling(n) for n in (60, 100, 300)},
}


@pytest.mark.parametrize("name", UNDER_TOL)
def test_extra_is_exact_under_tol(name):
    a = UNDER_TOL[name]()
    b = np.column_stack([np.cos(np.arange(len(a))), a.sum(1)])
    assert_same_bits(hh.solve(a, b, tol=0, refine="extra"), nearest(a, b))


@pytest.mark.parametrize("make", [built.frank, lambda _, n: scipy.linalg.pascal(n).astype(float)])
def test_a_side_that_hides_the_condition_gets_no_wrong_answer(make):
    for n in range(14, 29):
        a = make(None, n)
        x = hh.solve(a, a.sum(1), tol=0, refine="extra", errors="nan")
        if not np.isnan(x).any():
            assert_same_bits(x, nearest(a, a.sum(1)))


@pytest.mark.parametrize("shuffled", [False, True])
@pytest.mark.parametrize("transposed", [False, True])
def test_a_warning_comes_with_the_answer_of_tol_zero(transposed, shuffled, rng):
    a, b = doubling(60).T if transposed else doubling(60), np.cos(np.arange(60))
    a = a[rng.permutation(60)] if shuffled else a
    with warnings.catch_warnings(action="ignore"):
        assert_same_bits(hh.solve(a, b, errors="warn"), hh.solve(a, b, tol=0))
        assert_same_bits(hh.inv(a, errors="warn"), hh.inv(a, tol=0))
    assert column_errors(hh.solve(a, b[:, None], tol=0), nearest(a, b[:, None])) < 1e-15
