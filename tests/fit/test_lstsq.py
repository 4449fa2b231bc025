"""`lstsq` on matrices of any shape and rank."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from support.matrices.basic import TRIPLE, TRIPLE_SIDE, random, singular_integers
from support.oracles.measures import eps, exact_least_squares, relative_error

import householder as hh


@pytest.mark.parametrize("refine", ["auto", "none", "extra"])
@pytest.mark.parametrize(
    ("m", "n", "rank"),
    [(1, 1, 1), (7, 3, 3), (3, 7, 3), (9, 9, 9), (9, 9, 4), (40, 20, 7), (20, 40, 1), (150, 90, 90),
     (90, 150, 60), pytest.param(9000, 20, 20, marks=pytest.mark.full),
     pytest.param(20, 9000, 11, marks=pytest.mark.full)],
)  # fmt: skip
def test_agreement_with_the_pseudoinverse(m, n, rank, refine, dtype, rng):
    left, right = (
        np.round(4 * random(rng, (m, rank), dtype)),
        np.round(4 * random(rng, (rank, n), dtype)),
    )
    a = left @ right if rank < min(m, n) else random(rng, (m, n), dtype)
    for sides in 2, 21:
        b = random(rng, (m, sides), dtype)
        fit = hh.lstsq(a, b, refine=refine)
        x = np.linalg.pinv(a.astype(complex), 1e-10) @ b
        assert (fit.rank, fit.x.dtype) == (rank, dtype)
        assert relative_error(fit.x, x) < 1e-12 + eps(dtype)
        assert_allclose(fit.residuals, (abs(b - a @ x) ** 2).sum(0), rtol=1e-5, atol=1e-12)


@pytest.mark.parametrize(("m", "n", "rank"), [(9000, 20, 20), (20, 9000, 11)])
def test_equations_in_several_pieces(m, n, rank, rng):
    test_agreement_with_the_pseudoinverse(m, n, rank, "auto", np.dtype(complex), rng)


def test_identical_columns():
    fit = hh.lstsq(np.full((1000, 2), 0.1), np.arange(1000) % 3)
    assert fit.rank == 1
    assert_allclose(fit.x, [4.995, 4.995], rtol=1e-13)


def test_a_line_far_from_the_origin():
    i = np.arange(6)
    fit = hh.lstsq(np.column_stack([2.0**32 + i, np.ones(6)]), 3 * i + 5)
    assert fit.rank == 2
    assert_allclose(fit.x, [3, 5 - 3 * 2.0**32], rtol=1e-14)


def test_complex():
    assert_allclose(hh.lstsq([[1, 1j], [1j, 2], [0, 1]], [0, 3j, 1j]).x, [1, 1j], atol=1e-15)


def test_square_with_scaled_rows():
    rows = 2.0 ** np.array([70, 0, -70])
    with pytest.warns(hh.IllConditionedWarning, match="row 2"):
        fit = hh.lstsq(rows[:, None] * TRIPLE, rows * TRIPLE_SIDE)
    assert fit.rank == 3
    assert_allclose(fit.x, [1, 2, 3], rtol=1e-14)


@pytest.mark.parametrize("scaled", ["rows", "columns"])
@pytest.mark.parametrize(
    ("m", "n", "rank"), [(12, 5, 5), (5, 12, 5), (10, 6, 3), (6, 10, 3), (7, 7, 4)]
)
def test_scaling_changes_neither_residual_nor_norm(m, n, rank, scaled, rng):
    for _ in range(20):
        left, right = (
            rng.integers(-999, 999, (m, rank)) * 1.0,
            rng.integers(-999, 999, (rank, n)) * 1.0,
        )
        if scaled == "rows":
            left *= 2.0 ** rng.integers(-40, 40, (m, 1))
        else:
            right *= 2.0 ** rng.integers(-40, 40, n)
        a = left @ right
        b = abs(a).max(1) * random(rng, m)
        fit = hh.lstsq(a, b)
        assert fit.rank == rank
        assert relative_error(fit.x, exact_least_squares(left, right, b)) < 1e-9


def test_a_few_heavy_equations_act_as_constraints(rng):
    a, b = random(rng, (30, 5)), random(rng, 30)
    a[[11, 20]] *= 1e20
    b[[11, 20]] *= 1e20
    fit = hh.lstsq(a, b, refine="extra")
    assert fit.rank == 5
    assert relative_error(fit.x, exact_least_squares(a, np.eye(5), b)) < 1e-14


def test_a_row_of_rounding_errors_adds_no_rank():
    t = np.linspace(0.1, 0.7, 7)
    a = np.column_stack([t - t.mean(), 3 * t - (3 * t).mean()])
    a[3] = 0, 1e-17
    assert hh.lstsq(a, t).rank == 1


@pytest.mark.parametrize("n", [3, 4, 6])
def test_scaling_up_the_rows_of_a_projector_adds_no_rank(n, rng):
    """A square matrix gets no more rank than it does with a row of zeros, which scales none."""
    u = random(rng, (500, n, 1))
    a = np.eye(n) - u @ u.mT / (u.mT @ u)
    a = a[a.diagonal(0, 1, 2).min(1) > 0.05]
    tall = np.pad(a, ((0, 0), (0, 1), (0, 0)))
    square, padded = (hh.lstsq(each, each[..., :1], tol=n * 2.0**-52).rank for each in (a, tall))
    assert (square <= padded).all()


@pytest.mark.parametrize("n", [2, 3, 4, 10])
def test_rank_of_singular_integer_matrices(n, rng):
    a = singular_integers(rng, n, 300)
    assert_array_equal(hh.lstsq(a, np.ones(n)).rank, np.linalg.matrix_rank(a, 1e-9))


def test_rank_that_pivots_do_not_reveal(rng):
    a = (np.eye(90) - 0.6 * np.tri(90, k=-1).T) * 0.97 ** np.arange(90)[:, None]
    a, b = np.vstack([a, np.zeros(90)]), random(rng, 91)
    fit = hh.lstsq(a, b)
    assert fit.rank == 89
    assert relative_error(fit.x, np.linalg.lstsq(a, b, 1e-12)[0]) < 1e-6


def test_rank_without_a_tolerance_is_that_of_x(rng):
    """Rounding may add rank to a singular matrix, but then x is huge."""
    modest = 0
    for _ in range(300):
        m, n = rng.integers(3, 8, 2)
        a = rng.integers(-3, 4, (m, 2)) @ rng.integers(-3, 4, (2, n))
        fit = hh.lstsq(a, np.eye(m), tol=0)
        if abs(fit.x).max() < 1e3:
            modest += 1
            assert fit.rank == np.linalg.matrix_rank(a)
            assert_allclose(fit.x, np.linalg.pinv(a, 1e-10), atol=1e-12)
    assert modest > 30


def test_tolerance_sets_the_rank(rng):
    a = random(rng, (40, 3)) @ random(rng, (3, 8)) + 1e-9 * random(rng, (40, 8))
    b = random(rng, 40)
    assert hh.lstsq(a, b).rank == 8
    fit = hh.lstsq(a, b, tol=1e-6)
    assert fit.rank == 3
    assert relative_error(fit.x, np.linalg.lstsq(a, b, 1e-6)[0]) < 1e-7


@pytest.mark.parametrize("scale", [2.0**-1060, 2.0**1018])
@pytest.mark.parametrize("shape", [(6, 3), (3, 6)])
def test_ends_of_the_range(shape, scale, rng):
    a, b = rng.integers(-9, 9, shape), rng.integers(-9, 9, shape[0])
    assert relative_error(hh.lstsq(a * scale, b * scale).x, np.linalg.lstsq(a, b)[0]) < 1e-13


def test_stacks_broadcast(rng):
    a, b = random(rng, (3, 1, 6, 4)), random(rng, (2, 6, 5))
    a[1, 0, :, 3] = 0
    fit = hh.lstsq(a, b)
    assert_allclose(fit.x, np.linalg.pinv(a) @ b, atol=1e-13, strict=True)
    assert_array_equal(fit.rank, [[4, 4], [3, 3], [4, 4]])
    assert (fit.residuals.shape, fit.rcond.shape) == ((3, 2, 5), (3, 2))


@pytest.mark.parametrize("refine", ["auto", "extra"])
@pytest.mark.parametrize("shape", [(0, 3), (3, 0), (0, 0), (3, 2), (2, 2)])
def test_empty_and_zero_matrices(shape, refine):
    fit = hh.lstsq(np.zeros(shape), np.ones(shape[0]), refine=refine)
    assert_array_equal(fit.x, np.zeros(shape[1]), strict=True)
    assert (fit.rank, *fit.residuals) == (0, shape[0])
    assert hh.lstsq(np.eye(*shape), np.ones((shape[0], 0)), refine=refine).x.shape == (shape[1], 0)


def test_side_orthogonal_to_the_range():
    fit = hh.lstsq([[1, 3], [1, 3], [2, 1]], [1, -1, 0], refine="extra")
    assert_allclose(fit.x, 0, atol=1e-25)
