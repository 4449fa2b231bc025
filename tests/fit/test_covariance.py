"""`lstsq_report` and `StreamingFit.report`."""

from fractions import Fraction

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from support.matrices import designs
from support.matrices.basic import random, series_with_gaps
from support.oracles.exact import exact_fit, reduced_echelon
from support.oracles.measures import eps

import householder as hh


def streamed_report(a, b, weights=None, **options):
    fit = hh.StreamingFit(a.shape[1], dtype=a.dtype, **options)
    for rows in np.array_split(np.arange(len(a)), 3):
        fit.add(a[rows], b[rows], None if weights is None else weights[rows])
    return fit.report()


def every_report(a, b, weights=None):
    """Alone, in a stack, and streamed."""
    yield hh.lstsq_report(a, b, weights=weights)
    yield hh.FitReport(*(field[3] for field in hh.lstsq_report([a] * 5, b, weights=weights)))
    yield streamed_report(a, b, weights)


def assert_covariance(found, expected, within):
    """Each entry against the standard deviations of its row and its column.

    Residuals of 32 digits leave each row of the pseudoinverse off by a few eps^2 of the largest.
    """
    deviations = np.sqrt(abs(expected.diagonal()))
    allowed = 4 * eps(float) ** 2 * deviations.max() * np.add.outer(deviations, deviations)
    assert (abs(found - expected) <= within * np.outer(deviations, deviations) + allowed).all()
    assert_array_equal(found, found.conj().T)


@pytest.mark.parametrize("weighted", [False, True])
@pytest.mark.parametrize(("m", "n"), [(12, 3), (300, 6), (5000, 30)])
def test_agreement_with_statsmodels(m, n, weighted, rng):
    sm = pytest.importorskip("statsmodels.api")
    a, b = random(rng, (m, n)) * rng.integers(1, 100, n), random(rng, m)
    weights = rng.random(m) if weighted else None
    expected = (sm.WLS(b, a, weights) if weighted else sm.OLS(b, a)).fit()
    for report in every_report(a, b, weights):
        assert report.degrees_of_freedom == expected.df_resid
        assert_allclose(report.x, expected.params, rtol=1e-9)
        assert_allclose(report.variance, expected.scale, rtol=1e-12)
        assert_allclose(report.standard_errors, expected.bse, rtol=1e-12)
        assert_covariance(report.unscaled_covariance, expected.normalized_cov_params, 1e-12)
        assert not report.dependent.any()


@pytest.mark.parametrize("weighted", [False, True])
@pytest.mark.parametrize(
    ("m", "n", "rank"),
    [(1, 1, 1), (9, 3, 3), (6, 6, 6), (3, 9, 3), (9, 5, 2), (5, 9, 2), (7, 7, 4), (40, 40, 40),
     (900, 20, 20), (150, 70, 45), (30, 70, 30)],
)  # fmt: skip
def test_any_shape_and_rank(m, n, rank, weighted, dtype, rng):
    left, right = (np.round(4 * random(rng, shape, dtype)) for shape in [(m, rank), (rank, n)])
    a = left @ right if rank < min(m, n) else random(rng, (m, n), dtype)
    b, weights = random(rng, (m, 2), dtype), rng.random(m) + 0.5 if weighted else None
    inverse = np.linalg.pinv(
        a.astype(complex) * np.sqrt(weights if weighted else [1])[:, None], 1e-10
    )
    covariance, within = inverse @ inverse.conj().T, 1e-11 + 4 * eps(dtype)
    ranks = [np.linalg.matrix_rank(a[:, : j + 1].astype(complex), 1e-8) for j in range(n)]
    for report in every_report(a, b, weights):
        assert (report.rank, report.degrees_of_freedom) == (rank, m - rank)
        assert report.unscaled_covariance.dtype == dtype
        assert report.standard_errors.dtype == report.variance.dtype == np.finfo(dtype).dtype
        assert_covariance(report.unscaled_covariance, covariance, within)
        variance = report.residuals / (m - rank or np.nan)
        assert_allclose(report.variance, variance, within)
        expected = np.sqrt(np.outer(covariance.diagonal().real, variance))
        assert_allclose(report.standard_errors, expected, within)
        assert_array_equal(report.dependent, np.diff(ranks, prepend=0) == 0)


@pytest.mark.parametrize("refine", ["auto", "none", "extra"])
@pytest.mark.parametrize("name", [*designs.FULL_RANK, *designs.DEFICIENT])
@designs.keeps_suspects
def test_first_fields_have_the_bits_of_lstsq(name, refine, rng):
    for m in 12, 500:
        a, b = designs.build(name, rng, m)
        square = a[: a.shape[1]], b[: a.shape[1]]
        for arguments in (a, b), ([a] * 5, b), (a.T, a[0]), (a, random(rng, (m, 150))), square:
            report = hh.lstsq_report(*arguments, refine=refine)
            for found, expected in zip(report, hh.lstsq(*arguments, refine=refine)):
                assert_array_equal(found, expected, strict=True)


def exact_covariance(a, weights=None):
    """From the exact pseudoinverse, rounded once."""
    weights = np.ones(len(a)) if weights is None else weights
    inverse = np.column_stack([exact_fit(a, unit, weights).x for unit in np.eye(len(a))])
    return inverse / weights @ inverse.T


def inverse_of_normal_matrix(a, weights):
    exact, n = np.vectorize(Fraction, [object]), a.shape[1]
    table = np.column_stack([exact(a).T * exact(weights) @ exact(a), np.eye(n, dtype=object)])
    return reduced_echelon(table)[0][:, n:].astype(float)


@pytest.mark.parametrize("weighted", [False, True])
@pytest.mark.parametrize("m", [12, 200])
@pytest.mark.parametrize("name", designs.FULL_RANK)
@designs.keeps_suspects
def test_covariance_of_a_design_against_exact_arithmetic(name, m, weighted, rng):
    a, b = designs.build(name, rng, m)
    weights = rng.integers(1, 99, m) * 1.0 if weighted else None
    expected = inverse_of_normal_matrix(a, weights if weighted else np.ones(m))
    *reports, streamed = every_report(a, b, weights)
    for report in reports:
        # Only an ill-conditioned design of this length is refined.
        refined = m == 12 or report.rcond < 1e-3
        assert_covariance(report.unscaled_covariance, expected, 2e-15 if refined else 1e-13)
    # A stream has rounded its heavy rows, which moves each deviation by eps of the largest.
    # The root of a weight rounds them again.
    found = np.sqrt(streamed.unscaled_covariance.diagonal()) * abs(a).max(0)
    deviations = np.sqrt(expected.diagonal()) * abs(a).max(0)
    moved = ("pinned" in name) * (8 if weighted else 4) * eps(float)
    assert_allclose(found, deviations, 1e-7, moved * deviations.max())


@pytest.mark.parametrize("shape", [(60, 24), (24, 24)])
def test_covariance_of_many_columns_under_constraints(shape, rng):
    """The constraints leave the third unknown next to no variance."""
    a = random(rng, shape)
    a[:2] = 0
    a[:2, :3] = 1e18 * np.array([[1, 3, 1], [1, 3, 2]])
    expected = inverse_of_normal_matrix(a, np.ones(len(a)))
    for unit in 1, 1j:
        assert_covariance(hh.lstsq_report(unit * a, a[:, 0]).unscaled_covariance, expected, 1e-14)


@pytest.mark.parametrize("heaviest", [1, 1e40])
@pytest.mark.parametrize("name", designs.DEFICIENT)
@designs.keeps_suspects
def test_covariance_of_a_deficient_design(name, heaviest, rng):
    """The roots of the weights must not round its dependences away."""
    (a, b), weights = designs.build(name, rng, 12), rng.random(12) + 0.5
    weights[3] = heaviest
    expected = exact_covariance(a, weights)
    found = hh.lstsq_report(a, b, weights=weights).unscaled_covariance
    # The start and the end of an interval agree to nine digits. A heavy row makes them the basis.
    assert_covariance(found, expected, 1e-6 if name == "intervals" and heaviest > 1 else 1e-12)


@designs.keeps_suspects
def test_covariance_of_a_wide_matrix_whose_columns_hide_its_rank():
    a = np.array([[0, 0, 0, 20], [0.1, 2e-16, 0, 2e9], [1e12, 2e-16, 2e-10, 0]])
    report = hh.lstsq_report(a, np.ones(3))
    assert (report.rank, report.dependent.sum()) == (3, 1)
    assert_covariance(report.unscaled_covariance, exact_covariance(a), 1e-12)


@pytest.mark.parametrize("name", designs.FULL_RANK)
@designs.keeps_suspects
def test_covariance_of_a_wide_design(name, rng):
    a = designs.build(name, rng, 12)[0].T
    expected = exact_covariance(a)
    found = hh.lstsq_report(a, a[:, 0]).unscaled_covariance
    assert_allclose(found, expected, 0, 1e-12 * expected.max())


def test_covariance_without_a_tolerance_is_that_of_x(rng):
    """x is linear in b, and x = X b has X X^H; unless rounding errors add rank, and swamp both."""
    compared = 0
    for _ in range(300):
        m, n = rng.integers(2, 6, 2)
        a = rng.integers(1, 4, (2, 2))[rng.integers(0, 2, m)][:, rng.integers(0, 2, n)]
        report = hh.lstsq_report(a, np.eye(m), tol=0)
        if abs(report.x).max() < 1e3 and not abs(report.unscaled_covariance).max() > 1e20:
            expected, compared = report.x @ report.x.T, compared + 1
            assert_allclose(report.unscaled_covariance, expected, 0, 1e-12 * expected.max())
    assert compared > 200


@pytest.mark.parametrize("m", [12, 200])
@pytest.mark.parametrize("name", designs.DEFICIENT)
@designs.keeps_suspects
def test_dependent_columns_of_a_design(name, m, rng):
    a, b = designs.build(name, rng, m)
    independent = reduced_echelon(np.vectorize(Fraction, [object])(a))[1]
    for report in every_report(a, b):
        assert np.flatnonzero(~report.dependent).tolist() == independent
        assert report.variance == pytest.approx(exact_fit(a, b).residual / (m - report.rank), 1e-5)


@pytest.mark.parametrize("shape", [(12, 17), (17, 70), (33, 33)])
@designs.keeps_suspects
def test_light_rows_that_give_rank_give_independent_columns(shape, rng):
    for _ in range(20):
        a = random(rng, shape) * 2.0 ** rng.integers(-40, 40, (shape[0], 1))
        report = hh.lstsq_report(a, a[:, 0])
        assert_array_equal(report.dependent, np.arange(shape[1]) >= shape[0])


def test_heavy_columns_of_a_wide_matrix_hide_no_others(rng):
    a = designs.pinned_sparse(rng, 200).T
    assert_array_equal(hh.lstsq_report(a, a[:, 0]).dependent, np.arange(200) >= 5)


def test_dependent_columns_follow_the_tolerance(rng):
    a = random(rng, (50, 4))
    a[:, 2] = a[:, 0] - a[:, 1] + 1e-9 * a[:, 2]
    assert not hh.lstsq_report(a, a[:, 3]).dependent.any()
    assert hh.lstsq_report(a, a[:, 3], tol=1e-6).dependent.tolist() == [False, False, True, False]


@pytest.mark.parametrize("m", [12, 2000])
def test_gaps_are_not_counted(m, rng):
    a, series = series_with_gaps(rng, 9, m)
    present = ~np.isnan(series)
    report = hh.lstsq_report(a, series[..., None], weights=present)
    for i, kept in enumerate(present):
        alone = hh.lstsq_report(a[kept], series[i, kept, None])
        for name in "degrees_of_freedom", "standard_errors", "unscaled_covariance", "dependent":
            assert_allclose(getattr(report, name)[i], getattr(alone, name), rtol=1e-7)


@pytest.mark.parametrize(("m", "n"), [(6, 4), (4, 4), (3, 4), (600, 20), (0, 2), (2, 0)])
@pytest.mark.parametrize("stack", [(3, 2), (3, 0)])
def test_shapes_of_a_stack(stack, m, n, rng):
    a, b = random(rng, (stack[0], 1, m, n)), random(rng, (stack[1], m, 5))
    report = hh.lstsq_report(a, b)
    shapes = (n, 5), (5,), (), (), (), (5,), (n, n), (n, 5), (n,)
    assert [field.shape for field in report] == [stack + shape for shape in shapes]
    assert (report.degrees_of_freedom.dtype.kind, report.dependent.dtype) == ("i", bool)
    for i, j in np.ndindex(stack):
        for found, expected in zip(report[4:], hh.lstsq_report(a[i, 0], b[j])[4:]):
            assert_allclose(found[i, j], expected, rtol=1e-9)


@pytest.mark.parametrize("m", [6, 900])
def test_entries_that_are_not_finite(m, rng):
    a, b = random(rng, (5, m, 4)), random(rng, (5, m, 2))
    clean = hh.lstsq_report(a, b)
    a[1, 0, 0] = b[3, 0, 1] = np.nan
    with pytest.raises(ValueError, match=r"a\[1, 0, 0\] is nan"):
        hh.lstsq_report(a, b)
    for errors, lost in ("nan", np.s_[3]), ("warn", np.s_[3, :, 1]):
        report, expected = hh.lstsq_report(a, b, errors=errors), clean.standard_errors.copy()
        expected[1] = expected[lost] = np.nan
        assert_allclose(report.standard_errors, expected, rtol=1e-9)
        assert np.isnan(report.unscaled_covariance[1]).all()


def test_forgotten_rows_count_by_their_faded_weights(rng):
    a, b, weights = random(rng, (300, 3)), random(rng, 300), rng.integers(0, 3, 300) * 1.0
    faded = 0.98 ** np.arange(300)[::-1]
    expected, freedom = hh.lstsq_report(a, b, weights=weights * faded), faded[weights > 0].sum() - 3
    one_by_one, merged = hh.StreamingFit(3, forget=0.98), hh.StreamingFit(3, forget=0.98)
    merged.add(a[:200], b[:200], weights[:200])
    for row in zip(a[200:], b[200:], weights[200:]):
        one_by_one.add(*row)
    merged.merge(one_by_one)
    for report in merged.report(), streamed_report(a, b, weights, forget=0.98):
        assert report.degrees_of_freedom == pytest.approx(freedom, rel=1e-12)
        assert_allclose(report.variance, expected.residuals / freedom, rtol=1e-12)
        assert_covariance(report.unscaled_covariance, expected.unscaled_covariance, 1e-12)


def test_report_of_no_rows():
    report = hh.StreamingFit(2).report()
    assert (report.rank, report.degrees_of_freedom, *report.dependent) == (0, 0, True, True)
    assert np.isnan(report.variance).all()
    assert not report.unscaled_covariance.any()
