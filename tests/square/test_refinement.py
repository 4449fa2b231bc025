"""Refinement's promises, and the report on them."""

import numpy as np
import pytest
import scipy.linalg
from numpy.testing import assert_array_equal
from support.matrices.basic import conditioned, random, wildly_scaled
from support.oracles.exact import Exact
from support.oracles.measures import backward_error, eps, exact_solution, relative_error

import householder as hh


def test_extra_precision_on_hilbert():
    a, b = scipy.linalg.hilbert(10), np.ones(10)
    assert relative_error(hh.solve(a, b, refine="extra"), exact_solution(a, b)) <= 2 * eps(float)


@pytest.mark.parametrize("structure", ["lower", "band"])
def test_extra_precision_under_wild_scaling(structure, rng):
    for _ in range(20):
        a, b, _x = wildly_scaled(rng, structure, 26, 16)
        report = hh.solve_report(a, b, refine="extra")
        error = relative_error(report.x, exact_solution(a, b))
        assert error <= min(2 * eps(float), report.error_bound)


def test_extra_precision_is_refused_when_out_of_reach():
    """Factors with no correct digit converge now and then by luck, and must then be right."""
    refused = 0
    for n in *range(20, 30), *range(60, 66):
        a, b = scipy.linalg.hilbert(n), np.ones(n)
        assert np.isfinite(hh.solve(a, b, tol=0)).all()
        try:
            assert Exact(a, b).misses(hh.solve(a, b, tol=0, refine="extra")).max() <= 1
        except hh.IllConditionedError as error:
            refused += "stalled" in str(error)
    assert refused >= 5


@pytest.mark.parametrize("n", [4, 14])
@pytest.mark.parametrize("digits", range(15))
def test_error_bound_against_exact_arithmetic(digits, n, rng):
    a, b = conditioned(rng, n, 10.0**digits), random(rng, n)
    exact, lapack_bound = exact_solution(a, b), scipy.linalg.lapack.dgesvx(a, b[:, None])[9][0]
    for refine in "auto", "none", "extra":
        report = hh.solve_report(a, b, refine=refine)
        assert relative_error(report.x, exact) <= report.error_bound <= 10 * lapack_bound
    assert relative_error(report.x, exact) <= 2 * eps(float)


@pytest.mark.parametrize("digits", range(15))
def test_error_bound_with_a_known_integer_solution(digits, rng):
    a = np.round(conditioned(rng, 100, 10.0**digits) * 2.0**48)
    exact = rng.integers(1, 3, 100) * rng.choice([-1.0, 1.0], 100)
    b = (a.astype(np.int64) @ exact.astype(np.int64)).astype(float)
    report = hh.solve_report(a, b)
    lapack_bound = scipy.linalg.lapack.dgesvx(a, b[:, None])[9][0]
    assert relative_error(report.x, exact) <= report.error_bound <= 10 * lapack_bound
    assert relative_error(hh.solve(a, b, refine="extra"), exact) <= 2 * eps(float)


@pytest.mark.sampled(5)
@pytest.mark.parametrize("spectrum", ["graded", "one small"])
@pytest.mark.parametrize("n", [12, 100, 260])
def test_no_band_of_conditions_goes_wrong(n, spectrum, dtype, rng):
    left, right = np.linalg.qr(random(rng, (2, n, n), np.promote_types(dtype, float)))[0]
    for condition in np.logspace(0, 18, 37):
        values = np.geomspace(1, 1 / condition, n)
        values[:-1] = values[:-1] if spectrum == "graded" else 1
        a, b = ((left * values) @ right).astype(dtype), random(rng, n, dtype)
        x = hh.solve(a, b, errors="nan")
        if np.isnan(x).any():
            assert condition > 0.01 / eps(dtype)
            continue
        assert condition < 10 / eps(dtype)
        assert backward_error(a, b, x) <= 4
        if eps(dtype) > eps(float):
            assert relative_error(x, np.linalg.solve(a.astype(complex), b)) <= eps(dtype)


@pytest.mark.sampled(3)
@pytest.mark.parametrize(
    ("shape", "sides"),
    [((3000, 16, 16), 1), ((300, 64, 64), 1), ((2000, 2000), 1), ((500, 500), 100)],
)
@pytest.mark.parametrize("diagonal", [0, 1.05, 1000])
def test_long_sums_of_one_sign_hide_no_backward_error(diagonal, shape, sides, rng):
    n = shape[-1]
    a = rng.random(shape) + diagonal * n * np.eye(n)
    for b in a @ (1 + rng.random((n, sides)) / 8), np.eye(n, sides):
        assert backward_error(a, b, hh.solve(a, b)) <= 4


@pytest.mark.parametrize("n", [3, 20, 150])
def test_report_describes_the_answer_of_solve(n, dtype, rng):
    a, b = random(rng, (2, 3, n, n), dtype), random(rng, (n, 2), dtype)
    report = hh.solve_report(a, b)
    assert_array_equal(report.x, hh.solve(a, b), strict=True)
    for index in np.ndindex(2, 3):
        measured = backward_error(a[index], b, report.x[index]) * eps(dtype)
        assert 0.98 * measured <= report.backward_error[index] <= 2.1 * measured
        scaled = a[index]
        for axis in 1, 0:
            sizes = np.maximum(abs(scaled.real), abs(scaled.imag)).max(axis, keepdims=True)
            scaled = scaled / 2 ** np.floor(np.log2(sizes))
        scaled /= np.linalg.norm(scaled, axis=1, keepdims=True)
        assert 0.99 < report.rcond[index] / np.linalg.svd(scaled)[1][-1] < 3
    assert report.refinements.shape == report.error_bound.shape == (2, 3)
    assert len(repr(report)) < 140


def test_report_of_failed_and_empty_systems():
    report = hh.solve_report([np.eye(2), np.ones((2, 2))], [1, 2], errors="nan", refine="none")
    assert_array_equal(np.isnan(report.error_bound), [False, True])
    assert_array_equal(report.refinements, [0, 0])
    assert report.rcond[0] == pytest.approx(1)
    assert report.rcond[1] < 1e-15
    assert hh.solve_report(np.zeros((0, 0)), np.zeros(0)).backward_error == 0
    assert hh.solve_report(np.eye(2), np.zeros((2, 0))).rcond == pytest.approx(1)
    assert hh.solve_report(np.eye(2), np.zeros(2)).error_bound <= eps(float)
