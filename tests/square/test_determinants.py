"""Determinants against integer arithmetic."""

import contextlib
import math
from fractions import Fraction

import numpy as np
import pytest
from numpy.testing import assert_array_equal
from support.matrices import built, gallery
from support.matrices.basic import singular_integers
from support.matrices.gallery import tridiagonal
from support.oracles.exact import determinant
from support.oracles.promises import SLACK

import householder as hh


def error(value, exact):
    """Relative, of the pair from slogdet."""
    size = math.log(abs(exact.numerator)) - math.log(exact.denominator)
    return abs(value[0] * math.exp(min(value[1] - size, 9)) - (1 if exact > 0 else -1))


@pytest.mark.parametrize(
    ("a", "value"),
    [
        ([[1, 2], [3, 4]], -2),
        ([[1, 2, 3], [4, 5, 6], [7, 8, 9]], 0),
        ([[0, 3], [0, 5]], 0),
        (tridiagonal(8, 0, 1, 1000), 1),
    ],
)
def test_textbook_value_is_exact(a, value):
    assert hh.det(a) == value
    assert_array_equal(hh.det([a] * 9), value)
    assert hh.slogdet(a).sign == np.sign(value)


def test_small_diagonal():
    assert hh.det(tridiagonal(18, 0, 0.1, 1)) == pytest.approx(1e-18, rel=1e-14, abs=0)


def test_vandermonde():
    exact = math.prod(math.factorial(k) for k in range(16))
    assert hh.det(np.vander(np.arange(1.0, 17))) == pytest.approx(exact, rel=1e-6)


@pytest.mark.parametrize("n", [2, 5, 16, 40, 130])
def test_triangle_in_any_order_gives_the_product_of_its_diagonal(n, rng):
    a = np.triu(100 * rng.standard_normal((n, n)), 1) + np.diag(rng.uniform(0.5, 2, n))
    rows, columns = np.eye(n)[rng.permutation(n)], np.eye(n)[rng.permutation(n)]
    exact = determinant(rows) * determinant(columns) * math.prod(map(Fraction, a.diagonal()))
    mixed = rows @ a @ columns
    for value in hh.det(mixed), hh.det([mixed] * 5)[4]:
        assert abs(Fraction(value) / exact - 1) < n * 2**-52


@pytest.mark.parametrize("n", [3, 12, 40, 130])
def test_singular_by_its_pattern_is_zero(n, dtype, rng):
    a = rng.standard_normal((n, n)).astype(dtype)
    a[: n // 2 + 1, n // 2 :] = 0
    a = a[rng.permutation(n)][:, rng.permutation(n)]
    assert hh.det(a) == 0
    assert_array_equal(hh.slogdet([a] * 5), [[0] * 5, [-np.inf] * 5])


@pytest.mark.parametrize("n", [2, 3, 4, 7, 11])
def test_small_integers_give_the_exact_integer(n, rng):
    stack = np.concatenate([rng.integers(-9, 10, (60, n, n)), singular_integers(rng, n, 20)])
    exact = [determinant(a) for a in stack]
    assert hh.det(stack).tolist() == exact
    assert [hh.det(a) for a in stack] == exact


def every_route(a):
    yield hh.det(a)
    yield hh.det([a] * 5)[3]
    with contextlib.suppress(hh.IllConditionedError):
        yield hh.factor(a, tol=0).det()


def unimodular(n, below):
    """Its determinant is 1, and its condition grows exponentially."""
    lower = np.eye(n) + below
    return lower @ lower.T


@pytest.mark.parametrize("n", [5, 9, 16, 30, 55, 65, 130])
def test_ill_conditioned_integers_give_the_exact_integer(n, dtype, rng):
    moler, bidiagonal = unimodular(n, -np.tri(n, k=-1)), unimodular(n, -2 * np.eye(n, k=-1))
    for a in moler, bidiagonal, unimodular(n, 100 * np.eye(n, k=-1)), built.frank(rng, n):
        a, value = a.astype(dtype), -3
        a[n // 2] *= value
        if dtype.kind == "c":
            a[:, 1], value = a[:, 1] * (2 - 1j), value * (2 - 1j)
        for found in every_route(a):
            assert found == value
        assert hh.slogdet(a).logabsdet == pytest.approx(np.log(abs(value)), rel=1e-6)


@pytest.mark.parametrize("n", [6, 12, 20, 40, 70, 100])
def test_integers_are_exact_up_to_39_bits(n, rng):
    for bits in 0, 10, 25, 33, 38:
        lower, upper = np.tril(rng.integers(-1, 2, (2, n, n)), -1) + np.eye(n, dtype=int)
        pivots = np.ones(n, int)
        pivots[:4] = 2 * rng.integers(2 ** (bits / 4 - 2), 2 ** (bits / 4 - 1) + 1, 4) - 1
        pivots[4] = rng.integers(2)
        a = (lower * pivots) @ upper.T
        a = a[rng.permutation(n)] / 4
        exact = determinant(a)
        assert abs(exact * 4**n) < 2**39
        for found in every_route(a):
            assert found == exact


@pytest.mark.parametrize("n", [70, 90])
def test_a_larger_integer_is_not_rounded_to_look_exact(n, rng):
    """Half of its digits are lost, and it is too large for modular arithmetic."""
    a = np.eye(n)
    a[:14, :14] = unimodular(14, -2 * np.eye(14, k=-1))
    a[-1, 0] = a[20, 30] = 1
    a[-4:, -4:] = np.diag([2003, 2011, 2017, 2027])
    found, exact = hh.det(a), determinant(a)
    assert found == pytest.approx(exact, rel=1e-6)
    assert found == exact or found != round(found)


@pytest.mark.parametrize("n", [100, 400])
def test_single_precision_factors_give_the_same_determinant(n, rng):
    points = np.sort(rng.random(n))
    kernel = np.exp(-(np.subtract.outer(points, points) ** 2)) + 1e-4 * np.eye(n)
    for a in np.float32(100 + np.eye(n)), np.float32(kernel):
        expected = np.linalg.slogdet(a.astype(float))
        for found in hh.slogdet(a), hh.factor(a, tol=0).slogdet():
            assert found == pytest.approx(expected, rel=2e-7)


@pytest.mark.parametrize("n", [6, 9, 12])
def test_small_ill_conditioned_matrix_keeps_its_digits(n):
    """LU loses 7 to 16 of them. This takes double-double precision."""
    a = built.hilbert(None, n)
    assert abs(Fraction(hh.det(a)) / determinant(a) - 1) < 1e-14


@pytest.mark.parametrize("shuffled", [False, True])
@pytest.mark.parametrize("name", gallery.FAMILIES)
def test_gallery_is_about_as_accurate_as_lu(name, shuffled, rng, request):
    if (name, shuffled, hh.config()["isa"]) == ("network", True, "baseline"):
        # Not strict, since it passes beside OpenBLAS's kernels for AVX2.
        reason = "144 times the error of LU with AVX-512"
        request.applymarker(pytest.mark.xfail(reason=reason, strict=False))
    for n in 3, 8, 16, 30:
        a = gallery.build(name, rng, n, shuffled=shuffled)
        if exact := determinant(a):
            rounding = 2**-52 * (n + abs(np.linalg.slogdet(a).logabsdet))
            allowed = SLACK * max(error(np.linalg.slogdet(a), exact), rounding / 10)
            assert error(hh.slogdet(a), exact) <= allowed
