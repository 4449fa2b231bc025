"""Fits on the designs that people build, against exact arithmetic."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from support.matrices import designs
from support.matrices.basic import random
from support.oracles.exact import exact_fit

import householder as hh


def every_route(a, b, **options):
    """Alone, in a stack, among many series, and with complex numbers."""
    yield hh.lstsq(a, b, **options).x
    yield hh.lstsq([a] * 7, b, **options).x[5]
    yield hh.lstsq(np.asfortranarray(a), np.column_stack([b, 2 * b]), **options).x[:, 0]
    yield (hh.lstsq(1j * a, b, **options).x * 1j).real


@pytest.mark.parametrize("m", [12, 60, 900])
@pytest.mark.parametrize("name", designs.FULL_RANK)
@designs.keeps_suspects
def test_full_rank_design_gets_the_last_bit(name, m, rng):
    a, b = designs.build(name, rng, m)
    exact, fit = exact_fit(a, b), hh.lstsq(a, b)
    assert fit.rank == a.shape[1]
    assert fit.residuals[0] == pytest.approx(exact.residual, rel=1e-6)
    for x in every_route(a, b):
        assert_allclose(x, exact.x, rtol=3e-16)


@pytest.mark.parametrize("name", [name for name in designs.FULL_RANK if "pinned" in name])
def test_heavy_rows_cost_no_digits_without_refinement(name, rng):
    for m in 12, 60, 900:
        a, b = designs.build(name, rng, m)
        exact = exact_fit(a, b).x
        for x in *every_route(a, b, refine="none"), hh.pinv(a) @ b:
            assert_allclose(x, exact, rtol=1e-9)


@pytest.mark.parametrize("m", [12, 60, 900])
@pytest.mark.parametrize("name", designs.DEFICIENT)
@designs.keeps_suspects
def test_deficient_design_gets_the_shortest_best_fit(name, m, rng):
    a, b = designs.build(name, rng, m)
    exact, fit = exact_fit(a, b), hh.lstsq(a, b)
    assert fit.rank == exact.rank
    assert fit.residuals[0] == pytest.approx(exact.residual, rel=1e-6)
    for x in every_route(a, b):
        assert_allclose(x, exact.x, rtol=1e-9, atol=1e-13 * abs(exact.x).max())
    for x in *every_route(a, b), hh.lstsq(a, b, refine="none").x:
        assert exact.is_matched_by(x)


@pytest.mark.parametrize("name", [*designs.FULL_RANK, *designs.DEFICIENT])
@designs.keeps_suspects
def test_wide_design_gets_the_shortest_solution(name, rng):
    a = designs.build(name, rng, 30)[0].T
    b = rng.standard_normal(len(a))
    exact = exact_fit(a, b)
    assert hh.lstsq(a, b).rank == exact.rank
    for x in every_route(a, b):
        assert_allclose(x, exact.x, atol=1e-11 * abs(exact.x).max())


@pytest.mark.parametrize("name", [*designs.FULL_RANK, *designs.DEFICIENT])
@designs.keeps_suspects
def test_weights_of_any_size(name, rng):
    a, b = designs.build(name, rng, 40)
    weights = 10.0 ** rng.integers(-3, 3, 40) * (rng.random(40) < 0.9)
    weights[rng.integers(40)] = 1 if "pinned" in name else 1e30
    exact = exact_fit(a, b, weights)
    a[weights == 0], b[weights == 0] = np.nan, np.inf
    assert hh.lstsq(a, b, weights=weights).rank == exact.rank
    for x in every_route(a, b, weights=weights):
        assert_allclose(x, exact.x, rtol=1e-9, atol=1e-13 * abs(exact.x).max())


@pytest.mark.parametrize("n", [1, 2, 3, 7, 16])
@pytest.mark.parametrize("m", [20, 700])
@pytest.mark.sampled(3)
def test_exact_fit_is_returned_exactly(m, n, dtype, rng):
    def integers(*shape):
        values = rng.integers(-9, 10, (2, *shape)) * (rng.random((2, *shape)) < 0.8)
        return (values[0] + 1j * values[1] if dtype.kind == "c" else values[0]).astype(dtype)

    a, x = integers(9, m, n), integers(9, n, 200)
    for sides in 1, 25, 200:
        fit = hh.lstsq(a, a @ x[..., :sides])
        assert_array_equal(fit.x, x[..., :sides], strict=True)
        assert not fit.residuals.any()
    assert_array_equal(hh.lstsq(a[0], a[0] @ x[0, :, 0], weights=rng.random(m)).x, x[0, :, 0])


def test_single_precision_line_against_the_year():
    years = 1990 + np.arange(50_000, dtype=np.float32) % 31
    fit = hh.lstsq(np.column_stack([years, np.ones_like(years)]), 2 * years - 3900)
    assert (fit.rank, *fit.x) == (2, 2, -3900)


def test_single_precision_mean_of_very_many():
    ones = np.ones(2**23 + 1, np.float32)
    assert hh.lstsq(ones[:, None], 5 * ones).x == 5


def test_parabola_pinned_at_its_first_point():
    a, b = np.vander(np.arange(8.0), 3), np.array([1.0, 3, 2, 5, 4, 6, 8, 7])
    a[0], b[0] = 1e20 * a[0], 1e20 * b[0]
    for x in every_route(a, b):
        assert_array_equal(x, exact_fit(a, b).x)


@pytest.mark.parametrize("unit", [1, 0.1])
def test_start_end_and_length(unit):
    """In tenths, the end is rounded, and the columns are only nearly dependent."""
    i = np.arange(6)
    start, length = 1.7e9 + i, (1 + 7 * i % 5) * unit
    a, b = np.column_stack([i**0, start, start + length, length]), 2 * length / unit + i % 3
    fit = hh.lstsq(a, b)
    assert fit.rank == 3
    for residual in fit.residuals[0], exact_fit(a, b).residual_of(fit.x):
        assert residual == pytest.approx(2.4107, abs=1e-4)
    # The noise of that dependence must not cost a repeated column its shortest solution.
    x = hh.lstsq(np.column_stack([a, np.cos(i), np.cos(i)]), b).x
    assert x[-1] == pytest.approx(x[-2])


@pytest.mark.parametrize("name", designs.FULL_RANK)
@designs.keeps_suspects
def test_very_many_series_get_the_last_bit_of_their_largest_term(name, rng):
    a, b = designs.build(name, rng, 60)
    series = b[:, None] * rng.standard_normal((60, 300)) * 10.0 ** rng.integers(-99, 99, 300)
    series[:, 1], series[:, 2] = 0, a[:, 0]
    fit, sizes = hh.lstsq(a, series), abs(a).max(0)
    # Beside very heavy rows, refinement follows the noise in a zero until that nearly underflows.
    dust = 1e-280 if "pinned" in name else 0
    assert_allclose(fit.x[:, 1:3], np.outer(np.eye(len(sizes))[0], [0, 1]), rtol=0, atol=dust)
    for k in 0, 150, 299:
        exact = exact_fit(a, series[:, k])
        assert (abs(fit.x[:, k] - exact.x) * sizes).max() <= 1e-15 * abs(exact.x * sizes).max()
        assert fit.residuals[k] == pytest.approx(exact.residual, rel=1e-6)


@pytest.mark.parametrize("noise", [1, 1e-6])
@pytest.mark.parametrize(
    ("m", "n", "start"),
    [(12, 8, 0), (30, 11, 0), (500, 12, 0), (41, 16, -1), (60, 16, 0), (60, 21, -1)],
)
def test_very_many_close_fits_of_a_high_degree(m, n, start, noise, rng):
    """Their terms cancel in the product with the pseudoinverse, which needs its low half."""
    a = np.vander(np.linspace(start, 1, m), n)
    series = a @ rng.standard_normal((n, 400)) + noise * rng.standard_normal((m, 400))
    x = hh.lstsq(a, series).x
    for k in 0, 399:
        exact = exact_fit(a, series[:, k]).x
        assert_allclose(x[:, k], exact, rtol=0, atol=3e-16 * abs(exact).max())


@pytest.mark.parametrize("refine", ["auto", "none"])
def test_very_many_series_of_every_kind(refine, dtype, rng):
    """Flat, empty, spoilt and extreme ones among the rest, for each matrix of a stack."""
    a = np.vander(np.arange(12), 2).astype(dtype) * np.array([1, 2], dtype)[:, None, None]
    b, info = random(rng, (3, 1, 12, 301), dtype), np.finfo(dtype)
    b[..., 10], b[..., 11], b[..., 5, 12] = 0.1, 0, np.nan
    b[..., 13] *= info.max / 8
    b[..., 14] *= info.tiny / info.eps
    fit = hh.lstsq(a, b, refine=refine, errors="warn")
    assert_array_equal(fit.x[0, 0, :, 10:12], np.array([[0, 0], [0.1, 0]], dtype))
    assert not fit.residuals[..., 10:12].any()
    assert_array_equal(fit.rank, np.full((3, 2), 2))
    for k in 0, 9, 12, 13, 14, 300:
        alone = hh.lstsq(a, b[..., k, None], errors="warn")
        for found, expected in (fit.x, alone.x), (fit.residuals, alone.residuals):
            assert_allclose(found[..., k], expected[..., 0], 1000 * info.eps, 4 * info.tiny)
    with pytest.raises(ValueError, match=r"b\[0, 0, 5, 12\] is"):
        hh.lstsq(a, b, refine=refine)


def test_very_many_exact_fits_keep_their_tiny_entries(rng):
    a, x = np.eye(3)[np.arange(12) % 3], random(rng, (3, 200)) * [[1], [1e-40], [1e-200]]
    assert_array_equal(hh.lstsq(a, a @ x).x, x)


@pytest.mark.parametrize(("m", "n"), [(200, 30), (120, 60)])
def test_singular_values_that_fall_gradually(m, n):
    """The rank is then a matter of definition, but the curve is not."""
    t = np.linspace(0, 1, m)
    bells = np.exp(-0.5 * (np.subtract.outer(t, np.linspace(-0.2, 1.2, n)) * n / 6) ** 2)
    for a in np.vander(t, n), bells:
        b = np.sin(7 * t)
        fit, peer = hh.lstsq(a, b), np.linalg.lstsq(a, b)[0]
        assert fit.rank < n
        assert abs(a @ fit.x - b).max() <= 10 * abs(a @ peer - b).max()
        assert np.linalg.norm(fit.x) <= 10 * np.linalg.norm(peer)


@pytest.mark.parametrize("shape", [(40, 16), (60, 24)])
@pytest.mark.parametrize("form", ["tall", "wide", "weighted", "complex"])
def test_refinement_that_diverges_does_not_spoil_the_fit(form, shape, rng):
    """Heavy equations that nearly depend on each other leave rounding errors that it cannot fit."""
    m, n = shape
    for _ in range(150):
        a, sizes = np.exp(-np.outer(rng.random(m), np.arange(n))), 10.0 ** rng.integers(-20, 20, m)
        roots = sizes if form == "weighted" else 1
        a = a * (sizes / roots)[:, None]
        a = a.T if form == "wide" else a * 1j ** np.arange(n) if form == "complex" else a
        b = np.column_stack([a.sum(1), a[:, 0]])
        options = {"weights": roots**2 if form == "weighted" else None, "tol": m * 2.0**-52}
        refined, unrefined = (
            abs(roots * (a @ hh.lstsq(a, b, refine=refine, **options).x - b).T).max(1)
            for refine in ("auto", "none")
        )
        # Where the rank is short, the shortest solution may cancel some more.
        assert (refined <= 1000 * unrefined + 1e-8 * abs(roots * b.T).max(1)).all()


def test_refinement_stops_when_its_corrections_grow(rng):
    """Two in three of these then have the last bit of their largest entry; else one in four."""
    hits = 0
    for _ in range(200):
        bells = np.exp(-8 * np.subtract.outer(np.linspace(0, 1, 6), rng.random(12)) ** 2)
        a, b = bells * 10.0 ** rng.integers(-100, 100, 12), random(rng, 6)
        exact = exact_fit(a, b).x
        hits += abs(hh.lstsq(a, b, tol=0).x - exact).max() <= 2.0**-52 * abs(exact).max()
    assert hits > 100


@designs.keeps_suspects
def test_refinement_keeps_the_small_entries_of_a_wide_solution():
    a = np.array([[0, 0, 0, 20], [0.1, 2e-16, 0, 2e9], [1e12, 2e-16, 2e-10, 0]])
    for b in np.eye(3):
        for x in every_route(a, b):
            assert_allclose(x, exact_fit(a, b).x, rtol=1e-14)


def test_exact_fit_with_gaps_keeps_its_rank(rng):
    """A coefficient of zero stalls the seminormal equations, so these are pivoted."""
    for _ in range(30):
        a, x = np.vander(1990.0 + rng.integers(0, 30, 70), 4), rng.integers(-1, 2, 4)
        fit = hh.lstsq(a, a @ x, weights=rng.random(70) * (rng.random(70) < 0.8))
        assert fit.rank == 4
        assert_allclose(fit.x, x, atol=1e-9)
