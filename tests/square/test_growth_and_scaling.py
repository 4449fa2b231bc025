"""Inputs on which other dense solvers go wrong."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from support.matrices.basic import (
    DEPENDENT,
    LU_DEFEATING,
    PAIR,
    PAIR_SIDE,
    TRIPLE,
    TRIPLE_SIDE,
    random,
    singular_integers,
    wildly_scaled,
)
from support.oracles.measures import backward_error, relative_error
from support.oracles.nearest import nearest

import householder as hh

ROWS = 2.0 ** np.array([70, 0, -70])
SOLVABLE = {
    "zero corner": ([[0, 2], [3, 1]], [4, 5], [1, 2]),
    "scaled rows": (ROWS[:, None] * TRIPLE, ROWS * TRIPLE_SIDE, [1, 2, 3]),
    "scaled columns": (TRIPLE * [1e-8, 1, 1e8], TRIPLE_SIDE, [1e8, 2, 3e-8]),
    "columns across the range": (TRIPLE * [1e-200, 1, 1e200], TRIPLE_SIDE, [1e200, 2, 3e-200]),
    "one huge row": ([[2.0**60, 2.0**58, 0], [0, 1, 0], [0, 0, 2]], [2.0**61, 4, 2], [1, 4, 1]),
    "near overflow": (1.2e308 * np.array([[1, 1], [1, -1]]), [1.2e308, 0], [0.5, 0.5]),
    "subnormal": (PAIR * 2.0**-1060, PAIR_SIDE * 2.0**-1060, [1, 2]),
    "solution across the range": (np.diag([1e-300, 1e300]), [1, 1], [1e300, 1e-300]),
    "solution near overflow": (PAIR / 8, PAIR_SIDE * 1e307, [8e307, 1.6e308]),
    "tiny side, tiny column": (PAIR * [1e-300, 1], [2e-300, 1e-300], [1, 0]),
    "nearly the identity": (np.eye(3) + 1e-7 * TRIPLE, [1, 2, 3] + 1e-7 * TRIPLE_SIDE, [1, 2, 3]),
}
SINGULAR = {
    "dependent": (DEPENDENT, 2),
    "zeros": (np.zeros((3, 3)), 0),
    "zero on the diagonal": (np.diag([2.0, 0, 3]), 1),
    "one zero": (np.zeros((1, 1)), 0),
}


def alone(a, b, **options):
    return hh.solve(a, b, **options)


def in_a_stack(a, b, **options):
    stack = np.array([np.eye(len(a))] * 11)
    stack[9] = a
    return hh.solve(stack, b, **options)[9]


def in_a_large_matrix(a, b, **options):
    n = len(a)
    large = np.eye(100)
    large[:n, :n] = a
    return hh.solve(large, np.concatenate([b, np.zeros(100 - n)]), **options)[:n]


def factored(a, b, **options):
    return hh.factor(a).solve(b, **options)


def transposed(a, b, **options):
    return hh.factor(np.transpose(a)).solve(b, trans="T", **options)


ROUTES = [alone, in_a_stack, in_a_large_matrix, factored]


@pytest.mark.parametrize("refine", ["auto", "extra", "none"])
@pytest.mark.parametrize("route", [*ROUTES, transposed])
@pytest.mark.parametrize("name", SOLVABLE)
def test_small_system_is_solved(name, route, refine):
    a, b, x = SOLVABLE[name]
    assert_allclose(route(a, b, refine=refine), x, rtol=1e-14, atol=1e-15 * (0 in x))


@pytest.mark.parametrize("route", ROUTES)
@pytest.mark.parametrize("name", SINGULAR)
def test_singular_matrix_is_refused_with_its_row(name, route):
    a, row = SINGULAR[name]
    with pytest.raises(hh.IllConditionedError) as caught:
        route(a, np.ones(len(a)))
    assert caught.value.row == row
    assert caught.value.rcond < caught.value.tol == 8 * np.finfo(float).eps


@pytest.mark.parametrize("refine", ["auto", "none"])
@pytest.mark.parametrize("make", LU_DEFEATING)
def test_matrix_that_defeats_lu(make, refine, rng):
    a = make()
    x = rng.standard_normal(len(a))
    assert relative_error(hh.solve(a, a @ x, refine=refine), x) < 1e-13


@pytest.mark.parametrize("n", [2, 3, 5, 10, 20, 50, 80, 150])
def test_singular_integer_matrices_are_refused(n, dtype, rng):
    for a in singular_integers(rng, n, 2000 // n).astype(dtype):
        for refine in "auto", "none":
            with pytest.raises(hh.IllConditionedError):
                hh.solve(a, np.ones(n, dtype), refine=refine)


def test_singular_matrices_stay_refused_under_any_scaling(rng):
    for a in singular_integers(rng, 6, 500):
        rows, columns = 2.0 ** rng.integers(-60, 60, (2, 6))
        with pytest.raises(hh.IllConditionedError):
            hh.solve(rows[:, None] * a * columns, rows)


def test_ill_conditioning_with_no_small_row_norm():
    with pytest.raises(hh.IllConditionedError) as caught:
        hh.solve(np.eye(70) - np.tri(70, k=-1), np.ones(70))
    assert caught.value.row is None


@pytest.mark.parametrize("spread", [26, 50])
@pytest.mark.parametrize("structure", ["dense", "lower", "upper", "band"])
def test_wild_scaling_costs_no_component_its_digits(structure, spread, rng):
    a, b, x = map(np.array, zip(*(wildly_scaled(rng, structure, spread) for _ in range(200))))
    stacked = hh.solve(a, b[..., None], errors="nan")[..., 0]
    apart = np.array([hh.solve(*system, errors="nan") for system in zip(a, b)])
    assert_allclose(apart, x, rtol=1e-12)
    assert_allclose(stacked, apart, rtol=1e-12)


def test_extreme_scaling_gives_no_refusal(rng):
    a, b, x = map(np.array, zip(*(wildly_scaled(rng, "band", 200) for _ in range(300))))
    assert_allclose(hh.solve(a, b[..., None])[..., 0], x, rtol=1e-12)


@pytest.mark.parametrize("n", [4, 30, 200])
@pytest.mark.parametrize("structure", ["lower", "upper", "band"])
def test_sparse_solutions_keep_a_small_backward_error(structure, n, rng):
    a = wildly_scaled(rng, structure, 0, n)[0]
    b = np.eye(n)[:, [0, n // 2, n - 1]]
    x = hh.solve(a, b)
    assert relative_error(x, np.linalg.solve(a, b)) < 1e-14
    assert backward_error(a, b, x) <= 4


def test_large_float32_is_as_accurate_as_numpy(rng):
    a, b = rng.random((3000, 3000), np.float32), rng.random(3000, np.float32)
    x = hh.solve(a, b)
    assert x.dtype == np.float32
    assert relative_error(x, np.linalg.solve(a.astype(float), b)) <= np.finfo(np.float32).eps


@pytest.mark.parametrize("unit", [1.0, 2.0**-500, 2.0**900])
@pytest.mark.parametrize("sides", [1, 5, 40])
def test_a_solution_decays_through_the_subnormal_numbers(sides, unit):
    """Each unknown is 2^-20 of the last. The kernels flush to zero, which must lose none."""
    n = 110
    a = np.eye(n) - 2.0**-20 * np.eye(n, k=-1)
    b = unit * np.eye(n, sides)
    steps = np.subtract.outer(np.arange(n), np.arange(sides))
    assert np.array_equal(hh.solve(a, b), np.tril(np.ldexp(unit, -20 * abs(steps))))


@pytest.mark.parametrize("sides", [1, 5, 40])
def test_a_subnormal_entry_of_the_matrix_counts(sides):
    a, b = np.eye(30), np.zeros((30, sides))
    a[1, 0], b[0] = 2.0**-1070, 2.0**700
    assert (hh.solve(a, b, refine="extra")[1] == -(2.0**-370)).all()


@pytest.mark.parametrize("n", [3, 20, 70])
@pytest.mark.parametrize("power", [500, 520, 530, 600])
def test_column_that_the_scaling_of_rows_makes_subnormal(power, n, rng):
    a, b, units = random(rng, (n, n)), random(rng, n), np.ones(n)
    units[:2] = 2.0**power, 2.0**-power
    assert_array_equal(hh.solve(a * units, b), nearest(a * units, b))
