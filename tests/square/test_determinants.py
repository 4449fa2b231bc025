"""Determinants against integer arithmetic."""

import contextlib
import itertools
import math
from fractions import Fraction

import numpy as np
import pytest
import scipy.linalg
from flint import arb, arb_mat, ctx, fmpq, fmpz
from numpy.testing import assert_array_equal
from support.matrices import built, gallery
from support.matrices.basic import random, singular_integers
from support.matrices.gallery import tridiagonal
from support.oracles.exact import determinant
from support.oracles.promises import stable_error
from support.oracles.reference import Reference

import householder as hh


def logarithm(exact):
    return float(arb(fmpq(abs(exact.numerator), exact.denominator)).log())


def error(value, exact):
    """Relative, of the pair from slogdet."""
    return abs(value[0] * math.exp(min(value[1] - logarithm(exact), 9)) - (1 if exact > 0 else -1))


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
    with hh.patch_numpy():
        patched = np.linalg.det(a)
    yield patched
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


@pytest.mark.parametrize("n", [3, 12, 20, 70])
@pytest.mark.parametrize("below", [0, 2, 5])
def test_integers_are_exact_up_to_53_bits(n, below, rng):
    """With few digits lost, with many, and with all."""
    lower = np.eye(n, dtype=int) - below * np.eye(n, k=-1, dtype=int) * (np.arange(n) < 11)
    for bits in 42, 47, 53:
        middle = np.eye(n, dtype=int)
        middle[-3:, -3:] = rng.integers(1, 2 ** (bits / 3) / 1.3, (3, 3))
        a = (lower @ middle @ lower.T)[rng.permutation(n)].astype(float)
        exact = determinant(a)
        assert abs(exact) < 2**53
        for found in every_route(a):
            assert found == exact


@pytest.mark.parametrize("n", [14, 20, 70])
def test_powers_of_two_in_rows_and_columns_do_not_count_as_bits(n, rng):
    """The first column is odd throughout, and so sets the unit of each row."""
    rows, columns = rng.integers(-7, 8, n), np.append(0, rng.integers(20, size=n - 1))
    a = unimodular(n, -np.tri(n, k=-1)) * 2.0 ** np.add.outer(rows, columns)
    a[0] *= 7
    assert all(found == 7 * 2.0 ** (rows + columns).sum() for found in every_route(a))


@pytest.mark.parametrize("n", [70, 90])
def test_a_larger_integer_is_not_taken_for_its_residue(n):
    a = np.eye(n)
    a[:14, :14] = unimodular(14, -2 * np.eye(14, k=-1))
    a[-1, 0] = a[20, 30] = 1
    a[-6:, -6:] = np.diag([2003, 2011, 2017, 2027, 2029, 2039])
    assert hh.det(a) == pytest.approx(determinant(a), rel=1e-6)


@pytest.mark.parametrize("n", [8, 16, 17, 20, 25, 29])
def test_pascal(n):
    """Its entries reach 2^53 at the last size."""
    a = scipy.linalg.pascal(n)
    for form in a, a.astype(float), a.astype(complex), a.astype(">c16").T:
        assert all(found == 1 for found in every_route(form))
        assert hh.slogdet(form) == (1, 0)
    if n <= 25:
        assert hh.det(a / 8) == 8.0**-n


def lifted(x, y):
    """The rows whose determinant tells whether four points lie on a circle."""
    return np.stack([x, y, x * x + y * y, np.ones_like(x)], -1)


def on_lines(rng, count):
    start, direction = rng.standard_normal((2, count, 1, 2))
    return start + rng.standard_normal((count, 3, 1)) * direction


def on_lines_of_a_grid(rng, count):
    """With 28-bit coordinates. In half of the triples, one point is moved off the line."""
    start, direction = rng.integers(2**27, size=(count, 1, 2)), rng.integers(2**14, size=(count, 2))
    points = start + rng.integers(2**13, size=(count, 3, 1)) * direction[:, None]
    points[::2, 0] += rng.integers(-1, 2, (count // 2, 2))
    return points.astype(float)


def beside_a_diagonal(rng, count):
    """A point within a few units in the last place of the line through two others."""
    points = np.tile([[0.5, 0.5], [12, 12], [24, 24]], (count, 1, 1))
    points[:, 0] += rng.integers(16, size=(count, 2)) * 2.0**-53
    return points


def on_circles(rng, count):
    (x, y, radius), angles = rng.standard_normal((3, count, 1)), rng.uniform(0, 7, (count, 4))
    return lifted(x + radius * np.cos(angles), y + radius * np.sin(angles))


def on_a_polygon(rng, count):
    angles = 2 * np.pi / 17 * np.array(list(itertools.combinations(range(17), 4)))
    return lifted(1 + 3 * np.cos(angles), 1 + 3 * np.sin(angles))


def on_rectangles(rng, count):
    x, y = rng.integers(2**25, size=(2, count, 2)).astype(float)
    return lifted(x[:, [0, 0, 1, 1]], y[:, [0, 1, 0, 1]])


@pytest.mark.parametrize(
    "make",
    [on_lines, on_lines_of_a_grid, beside_a_diagonal, on_circles, on_a_polygon, on_rectangles],
)
def test_nearly_degenerate_points_have_the_right_sign(make, rng):
    stack = make(rng, 2000)
    if stack.shape[-1] == 2:
        stack = np.insert(stack, 2, 1, axis=-1)
    for a in stack, stack[:300].astype(np.float32):
        signs = [np.sign(determinant(each)) for each in a]
        assert_array_equal(np.sign(hh.det(a)), signs)
        assert_array_equal(hh.slogdet(a).sign, signs)
        assert_array_equal([np.sign(hh.det(each)) for each in a], signs)


def test_points_on_a_line_give_zero():
    t = np.array([10001.0, 20001, 40001, 70001])
    for a in [[0.99999, 0.09999, 1], [0, 0.1, 1], [0.499995, 0.099995, 1]], lifted(t, 2 * t + 3):
        assert determinant(a) == 0
        assert all(found == 0 for found in every_route(a))


def spread_out(rng, a):
    """Rows and columns times powers of two, over most of the range."""
    reach = np.finfo(a.dtype).maxexp // 2 - 20
    rows, columns = rng.integers(-reach, reach, (2, len(a)))
    return (a * 2.0 ** np.add.outer(rows, columns)).astype(a.dtype)


@pytest.mark.parametrize("n", [2, 3, 5, 11, 16])
def test_small_flat_matrix_keeps_its_digits_in_any_units(n, dtype, rng):
    """A complex one has its rows turned."""
    for _ in range(3):
        a = (random(rng, (n, n - 1)) @ random(rng, (n - 1, n))).astype(np.finfo(dtype).dtype)
        a = spread_out(rng, a)
        exact, turns = determinant(a), rng.choice([1, 1j, 1 + 1j] if dtype.kind == "c" else [1], n)
        sign, size = hh.slogdet((a * turns[:, None]).astype(dtype))
        if exact:
            turn, limit = turns.prod(), 4 * float(np.finfo(dtype).eps)
            assert abs(sign - np.sign(exact) * turn / abs(turn)) <= limit
            assert size == pytest.approx(
                logarithm(exact) + math.log(abs(turn)), rel=limit, abs=1e-11
            )
        else:
            assert sign == 0


@pytest.mark.parametrize("n", [2, 4, 16])
def test_entries_from_both_ends_of_the_range(n, rng):
    """Two rows differ only in a subnormal entry, and each row spans all exponents."""
    a = rng.uniform(-1, 1, (n, n)) * np.finfo(float).max
    a[1], a[:, 0] = a[0], rng.integers(2**40, size=n) * 5e-324
    assert error(hh.slogdet(a), determinant(a)) < 1e-11
    a[1] = -a[0]
    assert hh.slogdet(a) == (0, -np.inf)


@pytest.mark.parametrize("n", [3, 16, 17, 33, 64, 65, 150])
def test_singular_matrix_gives_zero(n, dtype, rng):
    """No row repeats another. The pivots of the sparse one lie off its diagonal."""
    left, right = (np.round(8 * random(rng, shape, dtype)) for shape in [(n, n - 1), (n - 1, n)])
    links = np.triu(rng.random((n, n)) < 3 / n, 1) * np.round(999 * random(rng, (n, n), dtype))
    laplacian = np.diag((links + links.T).sum(1)) - links - links.T
    summed = random(rng, (n, n), dtype)
    summed[:, :2] = np.round(summed[:, :2] * 2**18)
    summed[:, -1] = summed[:, 0] - summed[:, 1]
    for a in left @ right, laplacian[rng.permutation(n)], summed:
        for form in a, spread_out(rng, a).T:
            assert all(found == 0 for found in every_route(form))
            assert hh.slogdet(form) == (0, -np.inf)


@pytest.mark.parametrize("n", [2, 3, 16, 17, 70])
def test_a_multiple_of_the_primes_is_not_zero(n):
    """They are the largest under 2^23 that are 5 modulo 8."""
    primes = [p for p in range(2**23 - 3, 2**23 - 9000, -8) if fmpz(p).is_prime()][:n]
    pairs = [[[p * q + 1, 1], [1, 1]] for p, q in zip(primes[::2], primes[1::2])]
    # This one has a tiny rcond, although its factors make next to no error.
    coupled = np.diag(primes) + 2.0**60 * np.eye(n, k=-1) * (np.arange(n) < 2)
    coupled = scipy.linalg.block_diag(coupled, [[2, 1], [1, 1]])
    for a in np.diag(primes), scipy.linalg.block_diag(*pairs), coupled:
        assert error(hh.slogdet(a), determinant(a)) < 1e-11


@pytest.mark.parametrize("n", [3, 20, 70])
def test_triangle_whose_diagonal_is_far_under_its_rows(n):
    a = np.eye(n) + np.eye(n, k=1)
    a[1, 1], a[1, 2] = 1e-300, 1e300
    assert all(found == 1e-300 for found in every_route(a))


@pytest.mark.parametrize("n", [5, 16, 17, 30])
@pytest.mark.parametrize("entries", [2.5, 6])
def test_sparse_entries_of_any_size(n, entries, rng):
    """The scales that balance such a matrix are out of range."""
    for _ in range(6):
        pattern = (rng.random((n, n)) < entries / n) | np.eye(n, dtype=bool)
        a = pattern * rng.standard_normal((n, n)) * 2.0 ** rng.integers(-1000, 1000, (n, n))
        with ctx.workprec(8000):
            ball = arb_mat(a.tolist()).det()
            assert ball.rel_accuracy_bits() > 60
            expected = 1 if ball > 0 else -1, float(abs(ball).log())
        assert hh.slogdet(a) == pytest.approx(expected, rel=0, abs=1e-9)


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
    """LU loses 7 to 16 of them."""
    a = built.hilbert(None, n)
    assert abs(Fraction(hh.det(a)) / determinant(a) - 1) < 1e-14


@pytest.mark.parametrize("shuffled", [False, True])
@pytest.mark.parametrize("name", gallery.FAMILIES)
def test_gallery_is_as_accurate_as_its_condition_allows(name, shuffled, rng):
    for n in 3, 8, 16, 30:
        a = gallery.build(name, rng, n, shuffled=shuffled)
        found = hh.slogdet(a)
        if exact := determinant(a):
            condition = Reference(a, a[:, :1]).condition
            # Lanes have no probe, and scaling by maxima misses the best units of this family.
            if name == "graded_band" and n <= 16:
                condition = max(condition, 1 / hh.factor(a).rcond)
            assert error(found, exact) <= stable_error(a) * condition + 2**-51 * abs(found[1])
        else:
            assert found == (0, -np.inf)
