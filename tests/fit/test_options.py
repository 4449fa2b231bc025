"""`rcond`, `weights` and `errors` of `lstsq`; and `pinv`."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from support.matrices.basic import random, series_with_gaps
from support.oracles.measures import eps

import householder as hh

SHAPES = [(1, 1), (4, 4), (9, 3), (3, 9), (40, 40), (200, 20), (20, 200), (11, 6, 2), (2, 3, 2, 5)]


def test_column_of_rounding_errors_is_cut_off():
    u = np.array([0.1, 0.2, 0.3, 0.4, 0.5, 0.6])
    a = np.column_stack([np.ones(6), np.arange(6), (u + 0.2) - 0.2 - u])
    b = [1, 2.1, 2.9, 4.2, 5, 5.9]
    for rcond in None, -1, 1e-15:
        fit = hh.lstsq(a, b, rcond)
        assert fit.rank == 2
        assert_allclose(fit.x, np.linalg.lstsq(a, b)[0], 0, 1e-14)
        assert_allclose(hh.lstsq([a] * 5, b, rcond=rcond).x[4], fit.x)
        assert_allclose(hh.pinv(a, rcond) @ b, fit.x, 0, 1e-14)
    with pytest.warns(hh.IllConditionedWarning, match="column 2"):
        assert hh.lstsq(a, b).rank == 3


@pytest.mark.parametrize("shape", [(5, 5), (3, 5), (300, 5)])
@pytest.mark.parametrize("scale", [1, 1e-200, 1e200])
def test_small_columns_of_any_shape(shape, scale, rng):
    a, b = random(rng, shape) * [1, 1, 1e-18, 1e-18, 1e-18] * scale, random(rng, shape[0])
    fit = hh.lstsq(a, b, None)
    assert fit.rank == 2
    for x in fit.x, hh.pinv(a, None) @ b:
        assert_allclose(x, [*np.linalg.lstsq(a[:, :2], b)[0], 0, 0, 0], 0, 1e-14 / scale)


@pytest.mark.parametrize("shape", SHAPES)
def test_weights_are_repeated_rows(shape, dtype, rng):
    a, b = random(rng, shape, dtype), random(rng, (shape[-2], 2), dtype)
    counts = rng.integers(0, 4, shape[-2])
    repeated = np.repeat(a, counts, -2).astype(complex), np.repeat(b, counts, 0)
    x = np.linalg.pinv(repeated[0], 1e-10) @ repeated[1]
    fit, tolerance = hh.lstsq(a, b, weights=counts), 1e-10 + 100 * eps(dtype)
    assert fit.x.dtype == dtype
    assert_allclose(fit.x, x, atol=tolerance)
    assert_allclose(
        fit.residuals, (abs(repeated[1] - repeated[0] @ x) ** 2).sum(-2), tolerance, tolerance
    )


@pytest.mark.parametrize("m", [12, 2000])
def test_series_with_different_gaps(m, rng):
    a, series = series_with_gaps(rng, 23, m)
    present = ~np.isnan(series)
    fit = hh.lstsq(a, series[..., None], weights=present)
    for x, rank, b, kept in zip(fit.x, fit.rank, series, present):
        assert rank == min(kept.sum(), 3)
        assert_allclose(x[:, 0], np.linalg.lstsq(a[kept], b[kept])[0], atol=1e-9)


def test_weights_make_a_stack_of_their_own(rng):
    a, b, weights = random(rng, (9, 3)), random(rng, 9), rng.random((2, 5, 9))
    fit = hh.lstsq(a, b, weights=weights)
    assert [np.shape(part) for part in fit] == [(2, 5, 3), (2, 5, 1), (2, 5), (2, 5)]
    assert_allclose(fit.x[1, 3], hh.lstsq(a, b, weights=weights[1, 3]).x)


@pytest.mark.parametrize("shape", [(9, 3), (3, 9), (5, 5), (900, 20)])
@pytest.mark.parametrize("deficient", [False, True])
def test_one_bad_series(shape, deficient, rng):
    a, b = random(rng, shape), random(rng, (2, shape[0], 4))
    if deficient:
        a[:, 1:3], a[1:3] = a[:, :1], a[:1]
    clean = hh.lstsq(a, b)
    b[1, 2, 3] = np.nan
    with pytest.raises(ValueError, match=r"b\[1, 2, 3\] is nan"):
        hh.lstsq(a, b)
    for errors, lost in ("warn", np.s_[1, ..., 3]), ("nan", np.s_[1]):
        fit = hh.lstsq(a, b, errors=errors)
        for found, expected in (fit.x, clean.x.copy()), (fit.residuals, clean.residuals.copy()):
            expected[lost] = np.nan
            assert_allclose(found, expected, rtol=1e-9, atol=1e-20)


@pytest.mark.parametrize("errors", ["nan", "warn"])
def test_one_bad_matrix(errors, rng):
    a = random(rng, (9, 6, 2))
    a[4, 0, 0] = np.inf
    for x in hh.lstsq(a, np.ones((6, 1)), errors=errors).x, hh.pinv(a, errors=errors):
        assert_array_equal(np.isnan(x).mean((1, 2)), np.arange(9) == 4)
    with pytest.raises(ValueError, match=r"a\[4, 0, 0\] is inf"):
        hh.pinv(a)


def test_overflow(dtype):
    a, b = np.full((3, 1), 1e-30, dtype), np.full(3, np.finfo(dtype).max / 4, dtype)
    with pytest.raises(np.linalg.LinAlgError, match="overflow"):
        hh.lstsq(a, b)
    assert np.isnan(hh.lstsq(a, b, errors="nan").x).all()
    with pytest.warns(RuntimeWarning, match="overflow") as caught:
        assert hh.lstsq(a, b, errors="warn").x.real == np.inf
    assert caught[0].filename == __file__


@pytest.mark.parametrize(
    ("options", "error", "message"),
    [
        ({"weights": [1, -1, 1]}, ValueError, r"weights\[1\] is -1"),
        ({"weights": [1, 1, np.nan], "errors": "nan"}, ValueError, r"weights\[2\] is nan"),
        ({"weights": [np.inf, 1, 1]}, ValueError, r"weights\[0\] is inf"),
        ({"weights": [1, 1]}, ValueError, r"weights has shape \(2,\)"),
        ({"weights": 2.0}, ValueError, r"weights has shape \(\)"),
        ({"weights": np.ones((5, 3))}, ValueError, "broadcast"),
        ({"weights": [1j, 1, 1]}, TypeError, "complex"),
        ({"rcond": None, "tol": 0}, TypeError, "not both"),
        ({"rcond": "warn"}, ValueError, "rcond must be"),
        ({"rcond": np.nan}, ValueError, "rcond must be"),
        ({"errors": "ignore"}, ValueError, "errors must be"),
    ],
)
def test_bad_option(options, error, message):
    with pytest.raises(error, match=message):
        hh.lstsq(np.ones((2, 3, 2)), np.ones(3), **options)


@pytest.mark.parametrize("shape", [*SHAPES, (0, 3), (3, 0), (0, 2, 2)])
@pytest.mark.parametrize("deficient", [False, True])
def test_pinv(shape, deficient, dtype, rng):
    a = random(rng, shape, dtype)
    if deficient and a.size:
        a[..., -1], a[..., -1, :] = a[..., 0], 0
    expected = np.linalg.pinv(a.astype(complex), 1e-10)
    if deficient and a.size:
        # A zero row gives a zero column, where NumPy leaves noise.
        expected[..., -1] = 0
    x = hh.pinv(a)
    assert (x.shape, x.dtype) == (expected.shape, dtype)
    assert_allclose(x, expected, atol=(1e-12 + eps(dtype)) * abs(expected).max(initial=0))
