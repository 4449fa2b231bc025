"""Determinants against integer arithmetic."""

import math
from fractions import Fraction

import gallery
import numpy as np
import pytest
from exact import determinant
from gallery import tridiagonal
from matrices import singular_integers
from numpy.testing import assert_array_equal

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


@pytest.mark.parametrize("shuffled", [False, True])
@pytest.mark.parametrize("name", gallery.FAMILIES)
def test_gallery_is_about_as_accurate_as_lu(name, shuffled, rng):
    for n in 3, 8, 16, 30:
        a = gallery.build(name, rng, n, shuffled=shuffled)
        if exact := determinant(a):
            allowed = 1000 * error(np.linalg.slogdet(a), exact) + 1e-12
            assert error(hh.slogdet(a), exact) <= allowed
