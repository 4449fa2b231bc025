"""The oracles, against Python's own fractions."""

import math
from fractions import Fraction

import numpy as np
import pytest
from numpy.testing import assert_array_equal
from support.matrices import built
from support.matrices.basic import random
from support.oracles import exact, promises
from support.oracles.measures import backward_error, eps, exact_solution, relative_error, residual
from support.oracles.nearest import SMALL, nearest
from support.oracles.reference import Reference

rational = np.vectorize(lambda value: Fraction(float(value)), [object])


def test_residual_of_a_sum_that_cancels(dtype, rng):
    a, x = random(rng, (2, 4, 300), dtype), random(rng, (300, 3), dtype)
    a[:, 1, 5:] = 0
    b = a @ x
    real = rational(b.real) - rational(a.real) @ rational(x.real)
    imag = rational(b.imag) - rational(a.real) @ rational(x.imag)
    real += rational(a.imag) @ rational(x.imag)
    imag -= rational(a.imag) @ rational(x.real)
    error = abs(residual(a, b, x) - real.astype(float) - 1j * imag.astype(float))
    assert (error <= 2.0**-70 * (abs(a) @ abs(x))).all()


@pytest.mark.parametrize("reach", [0, 30, 500])
@pytest.mark.parametrize("shift", [-530, 0, 10])
def test_backward_error_where_products_leave_the_range(reach, shift, rng):
    a, x = (
        np.ldexp(random(rng, shape), rng.integers(-reach, reach + 1, shape) + shift)
        for shape in [(9, 9), 9]
    )
    b = (rational(a) @ rational(x)).astype(float)
    errors = abs(rational(b) - rational(a) @ rational(x))
    bounds = abs(rational(a)) @ abs(rational(x)) + abs(rational(b))
    expected = float((errors / bounds).max()) / eps(float)
    assert backward_error(a, b, x) == pytest.approx(expected, 1e-4)


def test_error_of_a_correctly_rounded_answer_is_seen():
    assert relative_error([1 / 3], exact_solution([[3]], [1])) == pytest.approx(2.0**-54, abs=0)
    assert relative_error([1j / 3], exact_solution([[3]], [1j])) > 0


def by_fractions(a, b):
    rows = rational(np.column_stack([a, b]))
    for k in range(len(a)):
        pivot = k + np.flatnonzero(rows[k:, k])[0]
        rows[[k, pivot]] = rows[[pivot, k]]
        row = rows[k] / rows[k, k]
        rows -= np.outer(rows[:, k], row)
        rows[k] = row
    return rows[:, len(a) :]


def assert_nearest(x, solution):
    """No neighbour is nearer, and one that is as near is odd."""
    error, odd = abs(rational(x) - solution), x.view(f"i{x.itemsize}") % 2 == 1
    for direction in -np.inf, np.inf:
        other = abs(rational(np.nextafter(x, direction)) - solution)
        assert ((error < other) | (error == other) & ~odd).all()
    assert not np.signbit(x[x == 0]).any()


@pytest.mark.parametrize("n", [5, SMALL + 1])
@pytest.mark.parametrize("dtype", ["float32", "float64"])
@pytest.mark.parametrize("name", ["minij", "hilbert", "lesp"])
def test_nearest_with_ties_zeros_and_subnormal_numbers(name, dtype, n, rng):
    """NumPy cannot invert Hilbert's matrix, and the inverse of min(i, j) makes ties."""
    a, side = built.build(name, rng, n, dtype), rng.uniform(1, 2, n) * (-1) ** np.arange(n)
    b = np.column_stack([side, a[:, 2], side * np.finfo(dtype).tiny / 8]).astype(dtype)
    x = nearest(a, b)
    assert x.dtype == dtype
    assert_nearest(x, by_fractions(a, b))
    assert_array_equal(nearest(a, b[:, 0]), x[:, 0], strict=True)


@pytest.mark.parametrize("dtype", ["complex64", "complex128"])
def test_nearest_in_both_parts(dtype, rng):
    a, b = random(rng, (4, 4), dtype), random(rng, (4, 2), dtype)
    x = nearest(a, b)
    assert x.dtype == dtype
    solution = by_fractions(np.block([[a.real, -a.imag], [a.imag, a.real]]), [*b.real, *b.imag])
    assert_nearest(np.concatenate([x.real, x.imag]), solution)


def test_nearest_single_is_not_rounded_through_a_double():
    a = np.array([[1, -1, -1], [0, 1, 0], [0, 0, 1]], np.float32)
    assert nearest(a, np.array([1, 2.0**-24, 2.0**-80], np.float32))[0] == 1 + 2.0**-23
    assert nearest(a, np.array([1, 2.0**-24, 0], np.float32))[0] == 1


@pytest.mark.parametrize("n", [2, SMALL + 1])
def test_nearest_out_of_range_and_of_a_singular_matrix(n, dtype):
    a, b = np.eye(n, dtype=dtype) / 4, np.full(n, -np.finfo(dtype).max, dtype)
    assert_array_equal(nearest(a, b), -np.inf)
    assert nearest(np.ones_like(a), b) is None


@pytest.mark.parametrize("name", sorted(set(built.FAMILIES) - {"frank", "hilbert"}))
def test_the_reference_against_rational_arithmetic(name, rng):
    for n, dtype in (17, float), (7, complex):
        a = built.build(name, rng, n, dtype)
        truth = Reference(a, promises.right_sides(rng, a))
        x = nearest(a, truth.sides)
        # It may round a tie either way.
        assert (truth.errors(x, np.s_[:]) <= abs(truth.rest) + 1e-80 * abs(x).max(0)).all()
        # The real form of a complex matrix has the square of its determinant's size.
        value = exact.determinant(np.block([[a.real, -a.imag], [a.imag, a.real]]) if n == 7 else a)
        size = math.log(abs(value.numerator)) - math.log(value.denominator)
        sign, logarithm = truth.slogdet
        assert logarithm * (2 if n == 7 else 1) == pytest.approx(size, abs=1e-11)
        assert sign == pytest.approx(np.linalg.slogdet(a).sign, abs=1e-3)


def test_the_checks_of_the_last_bit_see_the_other_neighbour():
    a, b = np.array([[3.0, 1], [1, 2]]), np.array([[1.0], [0]])
    right, wrong = np.array([[0.4], [-0.2]]), np.array([[np.nextafter(0.4, 0)], [-0.2]])
    for x, misses in (right, False), (wrong, True):
        assert (exact.Exact(a, b).misses(x).max() > 1) == misses
        assert any(promises.last_bit(Reference(a, b), "", x, np.s_[:1])) == misses
