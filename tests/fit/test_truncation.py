"""`rcond` and `rtol` cut singular values off as NumPy's do."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from support.matrices.basic import random
from support.oracles.measures import eps

import householder as hh

SHAPES = [(2, 2), (9, 4), (4, 9), (17, 17), (700, 12), (12, 700), (130, 70), (70, 130)]


def with_values(rng, shape, values, dtype=np.float64):
    wide = np.promote_types(dtype, np.float64)
    left, right = (np.linalg.qr(random(rng, (size, len(values)), wide))[0] for size in shape)
    return ((left * values) @ right.T).astype(dtype)


def assert_close(found, expected, within):
    assert found.shape == expected.shape
    assert abs(found - expected).max() <= within * abs(expected).max()


def test_the_units_are_the_callers():
    fit = hh.lstsq([[1, 1], [0, 1e-6]], [1, 1], rcond=1e-3)
    assert fit.rank == 1
    assert_allclose(fit.x, np.linalg.lstsq([[1, 1], [0, 1e-6]], [1, 1], rcond=1e-3)[0], 1e-14)


@pytest.mark.parametrize("shape", SHAPES)
@pytest.mark.parametrize("rcond", [0.6, 0.013, 1.1e-4, 0.9e-4])
def test_agreement_with_numpy(rcond, shape, dtype, rng):
    a = with_values(rng, shape, np.geomspace(1, 1e-4, min(shape)), dtype)
    wide, within = a.astype(complex), 200 * eps(float) / rcond + eps(dtype)
    for sides in (), (3,), (150,):
        b = random(rng, (len(a), *sides), dtype)
        (x, _, rank, _), fit = np.linalg.lstsq(wide, b, rcond), hh.lstsq(a, b, rcond)
        assert (fit.rank, fit.x.dtype) == (rank, dtype)
        assert_close(fit.x, x, 10 * within)
        assert_allclose(fit.residuals, (abs(b - wide @ x) ** 2).sum(0), 1e-8 + within, 1e-18)
    assert_close(hh.pinv(a, rcond), np.linalg.pinv(wide, rcond), within)
    assert_array_equal(hh.pinv(a, rtol=rcond), hh.pinv(a, rcond))


@pytest.mark.parametrize("shape", [(6, 6), (30, 5), (5, 30), (60, 40)])
@pytest.mark.parametrize("scale", [1, 1e-200, 1e200])
def test_graded_sparse_and_repeated(scale, shape, rng):
    """Zeros on the bidiagonal, equal singular values, and rows and columns of any size."""
    m, n = shape
    for _ in range(25):
        sparse = rng.integers(-2, 3, shape) * (rng.random(shape) < 0.2) + np.eye(m, n)[::-1]
        graded = random(rng, shape) * 10.0 ** rng.integers(-9, 1, n)
        repeated = with_values(rng, shape, rng.choice([1, 1, 1e-7, 0], min(shape)))
        for a in sparse, graded, graded * 10.0 ** rng.integers(-9, 1, (m, 1)), repeated:
            b = random(rng, m)
            (x, _, rank, _), fit = np.linalg.lstsq(a, b, 1e-4), hh.lstsq(a * scale, b, 1e-4)
            assert fit.rank == rank
            assert_close(fit.x * scale, x, 1e-9)
            assert_close(hh.pinv(a * scale, 1e-4) * scale, np.linalg.pinv(a, 1e-4), 1e-9)


@pytest.mark.parametrize("shape", [(8, 3), (3, 8), (4, 4), (80, 30)])
def test_a_cutoff_for_each_matrix(shape, rng):
    values = np.geomspace(1, 1e-6, min(shape))
    a = np.array([with_values(rng, shape, values) for _ in range(6)]).reshape(2, 3, *shape)
    b = random(rng, (shape[0], 2))
    for rcond in 3e-4, [3e-4, 1e-9, 0.3], np.array([[3e-2], [0]]), 10 ** -rng.uniform(0, 7, (2, 3)):
        expected = np.linalg.pinv(a, rcond)
        pairs = hh.pinv(a, rcond), expected, hh.lstsq(a, b, rcond).x, expected @ b
        for i in np.ndindex(2, 3):
            assert_close(pairs[0][i], pairs[1][i], 1e-8)
            assert_close(pairs[2][i], pairs[3][i], 1e-8)
    assert hh.lstsq(a[0, 0], b, [2, 1e-9]).rank.tolist() == [0, min(shape)]
    with pytest.raises(ValueError, match="does not broadcast"):
        hh.pinv(a, [0.1, 0.2])


@pytest.mark.parametrize("shape", [(40, 6), (5, 9)])
def test_weights_come_before_the_cut(shape, rng):
    a = with_values(rng, shape, np.geomspace(1, 1e-6, min(shape)))
    b, weights = random(rng, len(a)), rng.random(len(a))
    x, _, rank, _ = np.linalg.lstsq(a * np.sqrt(weights)[:, None], b * np.sqrt(weights), 1e-3)
    fit = hh.lstsq(a, b, 1e-3, weights=weights)
    assert fit.rank == rank
    assert_close(fit.x, x, 1e-11)
    assert_allclose(fit.residuals, weights @ (b - a @ x) ** 2)


@pytest.mark.parametrize("shape", [(9, 4), (4, 9), (300, 12)])
def test_a_cutoff_that_cuts_nothing_costs_no_digits(shape, rng):
    a, b = with_values(rng, shape, np.geomspace(1, 1e-6, min(shape))), random(rng, shape[0])
    for rcond in 1e-12, 0.99e-6:
        assert_allclose(hh.lstsq(a, b, rcond).x, hh.lstsq(a, b).x, rtol=2 * eps(float))


@pytest.mark.parametrize("n", [3, 12, 60])
@pytest.mark.parametrize("rcond", [1e-2, 1e-9])
def test_hermitian(rcond, n, dtype, rng):
    q = np.linalg.qr(random(rng, (n, n), dtype))[0]
    a = ((q * np.geomspace(1, 3e-4, n) * (-1) ** np.arange(n)) @ q.conj().T).astype(dtype)
    a = (a + a.conj().T) / 2
    x = hh.pinv(a, rcond)
    assert_array_equal(x, x.conj().T)
    assert_close(x, np.linalg.pinv(a.astype(complex), rcond), 1e-10 + eps(dtype))
    spoilt = np.where(np.tri(n, dtype=bool), a, np.nan) + np.eye(n, dtype=dtype) * a[1, 0].imag * (
        1j if dtype.kind == "c" else 0
    )
    assert_array_equal(hh.pinv(spoilt.astype(dtype), rcond, hermitian=True), x, strict=True)


@pytest.mark.parametrize("weighted", [False, True])
@pytest.mark.parametrize(
    "shape", [pytest.param(s, marks=[pytest.mark.full] * (s[1] > 99)) for s in [*SHAPES, (20, 70)]]
)
@pytest.mark.parametrize("rcond", [0.013, 0.9e-4])
def test_a_report_describes_the_truncated_fit(rcond, shape, weighted, dtype, rng):
    (m, n), weights = shape, rng.random(shape[0]) + 0.5 if weighted else None
    a, b = with_values(rng, shape, np.geomspace(1, 1e-4, min(shape)), dtype), random(rng, m, dtype)
    whole = a.astype(complex) * np.sqrt(weights if weighted else [1])[:, None]
    inverse, rank = np.linalg.pinv(whole, rcond), np.linalg.matrix_rank(whole, rtol=rcond)
    for matrices in a, [a] * 5:
        report = hh.lstsq_report(matrices, b, rcond, weights=weights)
        for found, expected in zip(report, hh.lstsq(matrices, b, rcond, weights=weights)):
            assert_array_equal(found, expected, strict=True)
        assert_array_equal(report.degrees_of_freedom, m - rank)
        assert_array_equal(report.dependent.sum(-1), n - rank)
        covariance = report.unscaled_covariance.reshape(-1, n, n)[-1]
        assert_close(covariance, inverse @ inverse.conj().T, 1e-9 + eps(dtype))


@pytest.mark.parametrize("m", [5, 40])
def test_a_truncated_report_marks_columns_in_the_callers_units(m, rng):
    a = random(rng, (m, 7))
    a[:, 0] *= 1e-6
    a[:, 3] = a[:, 1] - a[:, 2] + 1e-6 * a[:, 3]
    a[:, 5] = 0
    assert np.flatnonzero(hh.lstsq_report(a, a[:, 1], 1e-4).dependent).tolist() == [0, 3, 5]
    assert hh.lstsq_report(a, a[:, 1], 2).dependent.all()


def test_rtol_of_none_goes_by_the_dtype():
    a = np.diag([1, 1e-8])
    assert_array_equal(hh.pinv(a, rtol=None), np.diag([1, 1e8]))
    assert_array_equal(hh.pinv(a.astype(np.float32), rtol=None), np.diag([1, 0]))
    with pytest.raises(ValueError, match="not both"):
        hh.pinv(a, 0.1, rtol=0.1)
    with pytest.raises(np.linalg.LinAlgError, match="square"):
        hh.pinv(np.ones((2, 3)), hermitian=True)


@pytest.mark.parametrize("shape", [(9, 3), (3, 9)])
def test_one_bad_series(shape, rng):
    a, b = with_values(rng, shape, [1, 0.5, 1e-6]), random(rng, (shape[0], 4))
    expected = hh.lstsq(a, b, 1e-3).x
    b[1, 2] = expected[:, 2] = np.nan
    assert_allclose(hh.lstsq(a, b, 1e-3, errors="warn").x, expected)
    with pytest.raises(ValueError, match=r"b\[1, 2\] is nan"):
        hh.lstsq(a, b, 1e-3)
