"""Rows and columns that may be rounding noise. Any warning that is not expected is an error."""

import warnings

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from support.matrices import designs
from support.matrices.basic import random
from support.oracles.exact import exact_fit
from support.oracles.measures import eps

import householder as hh

C = np.cos(np.pi / 2)
# In lanes and not; tall, wide and square.
SHAPES = [(2, 2), (6, 6), (40, 40), (9, 3), (3, 9), (400, 20), (20, 90)]


def warnings_of(function, *arguments, **options):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        result = function(*arguments, **options)
    assert all(each.category is hh.IllConditionedWarning for each in caught)
    assert all(each.filename == __file__ for each in caught)
    return result, [each.message for each in caught]


def with_noise(rng, shape, dtype, kind, size=1e-17):
    """A matrix whose last row or column is noise, and the same with zeros there."""
    a, line = random(rng, shape, dtype), np.s_[..., -1, :] if kind == "row" else np.s_[..., -1]
    clean = a.copy()
    a[line] *= size
    clean[line] = 0
    return a, clean


def test_arm_at_a_singular_pose():
    a = [[-2, -1], [2 * C, C / 2]]
    assert_allclose(hh.pinv(a, rtol=None), [[-0.4, 0], [-0.2, 0]], 0, 1e-15)
    with pytest.warns(hh.IllConditionedWarning, match=r"row 1, .* 1\.3e-16.*rcond=None.*tol="):
        assert abs(hh.pinv(a)).max() > 1e16


def test_equation_of_noise():
    assert_allclose(hh.lstsq([[1, 1], [1e-17, -1e-17]], [1, 1], rcond=None).x, [0.5, 0.5])


@pytest.mark.parametrize("m", [12, 48, 1000])
def test_harmonics_at_the_nyquist_frequency(m, rng):
    i, b = np.arange(m), random(rng, m)
    for columns in [np.sin(np.pi * i)], [np.cos(np.pi * i), np.sin(2 * np.pi * i)]:
        a = np.column_stack([np.ones(m), *columns])
        with pytest.warns(hh.IllConditionedWarning, match=f"column {len(columns)}"):
            assert hh.lstsq(a, b).rank == a.shape[1]
        report = hh.lstsq_report(a, b, rcond=None)
        assert report.dependent.tolist() == [False] * len(columns) + [True]
        assert_allclose(report.x, np.linalg.lstsq(a, b)[0], 0, 1e-14)


def test_harmonic_that_repeats_the_intercept(rng):
    i, b = np.arange(12), random(rng, 12)
    a = np.column_stack([i**0, np.cos(2 * np.pi * i), np.sin(2 * np.pi * i)])
    assert_allclose(hh.lstsq(a, b, rcond=None).x, np.linalg.lstsq(a, b)[0], atol=1e-14)


def test_regressor_that_demeaning_has_reduced_to_noise(rng):
    x = np.column_stack([random(rng, (10, 7)).ravel(), np.repeat(random(rng, 10), 7)])
    a = x - np.repeat(x.reshape(10, 7, 2).mean(1), 7, 0)
    with pytest.warns(hh.IllConditionedWarning, match="column 1"):
        hh.lstsq_report(a, a[:, 0])
    assert hh.lstsq_report(a, a[:, 0], None).dependent.tolist() == [False, True]


@pytest.mark.parametrize("kind", ["row", "column"])
@pytest.mark.parametrize("shape", SHAPES)
def test_a_suspect_is_cut_off_as_in_numpy(shape, kind, dtype, rng):
    a, clean = with_noise(rng, (3, *shape), dtype, kind)
    b, rank = random(rng, (shape[0], 2), dtype), np.linalg.matrix_rank(clean[0].astype(complex))

    def assert_close(found, expected):
        assert abs(found - expected).max() <= (1e-11 + eps(dtype)) * abs(expected).max()

    for weights in None, rng.random(shape[0]) * 1e6:
        roots = np.sqrt([1] if weights is None else weights)[:, None]
        inverse = np.linalg.pinv(roots * a.astype(complex), rtol=None)
        for rcond, part in (None, 0), (None, ...), (-1, 0), (0, ...), (np.full(3, 1e-16), ...):
            report = hh.lstsq_report(a[part], b, rcond, weights=weights)
            assert_array_equal(report.x, hh.lstsq(a[part], b, rcond, weights=weights).x)
            assert_array_equal(report.rank, rank)
            assert_close(report.x, inverse[part] @ (roots * b))
            assert_close(report.unscaled_covariance, inverse[part] @ inverse[part].conj().mT)
            assert report.dependent[..., -1].all() == (rank < shape[1])
            if weights is None:
                assert_close(hh.pinv(a[part], rcond), inverse[part])


@pytest.mark.parametrize("rcond", [None, 0, -1])
def test_suspects_over_numpys_cutoff_are_kept(rcond):
    """Each row of the second group is suspect, but together they are not small."""
    a = np.repeat([[1, 0], [0, 1e-10]], 5000, axis=0)
    for fit in hh.lstsq(a, a @ [2, 3], rcond), hh.lstsq(a, a @ [2, 3]):
        assert_allclose(fit.x, [2, 3], 1e-15)
    assert_allclose(hh.pinv(a, rcond) @ (a @ [2, 3]), [2, 3], 1e-12)


def test_a_column_of_noise_in_a_wide_matrix_is_dependent(rng):
    a = random(rng, (3, 6)) * [1e-17, 1, 1, 1, 1, 1]
    for matrices in a, [a] * 5:
        dependent = hh.lstsq_report(matrices, np.ones(3), None).dependent
        assert (dependent == [True, False, False, False, True, True]).all()


@pytest.mark.parametrize("deficient", [False, True])
@pytest.mark.parametrize("m", [12, 300])
def test_a_heavy_row_beside_harmless_suspects(m, deficient, rng):
    """By its weight or as it stands. NumPy's cut-off would leave nothing but that row."""
    a, b, weights = random(rng, (m, 4)), random(rng, m), np.ones(m)
    a[:, 3] = a[:, 2] if deficient else a[:, 3]
    a[5] *= 1e-18
    a[7, 0], weights[2] = C, 1e40
    exact, roots = exact_fit(a, b, weights), np.where(weights > 1, 2.0**66, 1)
    for options in {}, {"rcond": None}:
        for stack in (), (5,):
            matrices = np.broadcast_to(a, stack + a.shape).copy()
            weighted = hh.lstsq(matrices, b, weights=weights, **options)
            heavy = hh.lstsq(roots[:, None] * matrices, roots * b, **options)
            for fit in weighted, heavy:
                assert_array_equal(fit.rank, exact.rank)
                assert abs(fit.x - exact.x).max() < 1e-13


@pytest.mark.parametrize("size", [1e-17, 1e-200])
@pytest.mark.parametrize("kind", ["row", "column"])
@pytest.mark.parametrize("shape", SHAPES)
@pytest.mark.parametrize("dtype", [float, complex])
def test_one_warning_if_the_rank_depends_on_a_suspect(dtype, shape, kind, size, rng):
    (m, n), (a, _) = shape, with_noise(rng, shape, dtype, kind, size)
    b, stack = random(rng, (m, 2), dtype), random(rng, (11, m, n), dtype)
    stack[4] = stack[9] = a
    line = a[-1] if kind == "row" else a[:, -1]
    decisive = m <= n if kind == "row" else n <= m
    for matrix, index in (a, None), (stack, (4,)):
        for function, *rest in [(hh.pinv,), (hh.lstsq, b), (hh.lstsq_report, b.tolist())]:
            result, said = warnings_of(function, matrix, *rest)
            assert len(said) == decisive
            silent = function(matrix, *rest, tol=max(shape) * eps(float))
            assert_allclose(*((each[0] if rest else each) for each in (result, silent)), 1e-9)
            for warning in said:
                norm = np.hypot.reduce(abs(line))
                number = m - 1 if kind == "row" else n - 1
                assert f"{kind} {number}, whose norm is only {norm:.2g}" in str(warning)
                assert (warning.index, warning.row) == (index, m - 1 if kind == "row" else None)


@pytest.mark.parametrize("shape", [(9, 3), (3, 9), (5, 5), (300, 20)])
def test_suspects_are_judged_before_weighting(shape, rng):
    (m, n), b = shape, random(rng, shape[0])
    plain, weights = random(rng, (5, m, n)), np.ones(m)
    weights[0] = 1e-40
    assert_array_equal(hh.lstsq(plain, b, weights=weights).rank, min(shape))
    a, clean = with_noise(rng, (5, m, n), float, "column" if m > n else "row")
    weights[[0, -1]] = 0, 100
    a[:, 0] = np.nan
    for scale in 1, 1e-60, 1e60:
        _, said = warnings_of(hh.lstsq, a, b, weights=scale * weights)
        assert len(said) == 1
        found, expected = (hh.lstsq(each, b, None, weights=scale * weights) for each in (a, clean))
        assert_array_equal(found.rank, expected.rank)
        assert_allclose(found.x, expected.x, atol=1e-12)


def test_the_warning_names_the_smallest_suspect(rng):
    a = random(rng, (50, 5))
    a[:, [1, 2]] = 2.0**-60 * a[:, [0, 3]]
    a[[7, 20]] *= 1e-18
    assert hh.lstsq(a, a[:, 0]).rank == 3
    for size, name in (1e-17, "row (7|20)"), (1e-30, "column 4"):
        with pytest.warns(hh.IllConditionedWarning, match=name):
            hh.lstsq(a * [1, 1, 1, 1, size], a[:, 0])


def test_no_warning_if_a_weight_lifts_the_suspect_over_the_cutoff(rng):
    a = with_noise(rng, (3, 9), float, "row")[0]
    for options in {}, {"rcond": None}:
        assert hh.lstsq(a, np.ones(3), weights=[1, 1, 1e34], **options).rank == 3


def test_light_columns_that_give_a_wide_matrix_its_rank(rng):
    for _ in range(20):
        a = random(rng, (2, 3)) * [1e-21, 1e15, 1e-21]
        fit, said = warnings_of(hh.lstsq, a, [1, 2])
        assert len(said) == (fit.rank == 2)


def test_a_light_row_that_gives_a_tall_matrix_its_rank():
    a = [[1e9, 1e-7], [0, 1e-9], [2e9, 2e-7]]
    for matrices in a, [a] * 9:
        with pytest.warns(hh.IllConditionedWarning, match="row 1"):
            hh.lstsq(matrices, [1, 2, 3])


@pytest.mark.parametrize("m", [12, 900])
def test_small_but_real_columns_give_no_warning(m, rng):
    nanoseconds = 1.7e18 + 1e12 * np.arange(m)
    for a in (
        np.column_stack([np.ones(m), nanoseconds]),
        # These two have entries under the limit, and NumPy would lower their rank.
        np.column_stack([np.ones(m), 1.7e18 + 1e9 * np.arange(m), np.resize([1, C, -1], m)]),
        np.vander(np.linspace(0.001, 1000, m), 11),
        np.vander(np.linspace(1, 1000, m), 11),
        random(rng, (m, 4)) * 1e-30,
        random(rng, (m, 4)) * [1, 1, 1, 1e-10],
        designs.decays(rng, m),
    ):
        assert hh.lstsq(a, random(rng, m)).rank == a.shape[1]
        assert_array_equal(hh.lstsq_report([a] * 5, random(rng, m)).rank, a.shape[1])
        hh.pinv(a)


def test_the_patch_and_a_stream_give_no_warning(rng):
    for shape in (2, 2), (9, 3), (300, 20):
        a, b = with_noise(rng, shape, float, "column")[0], random(rng, shape[0])
        with hh.patch_numpy():
            assert np.linalg.lstsq(a, b)[2] == shape[1] - 1
            assert abs(np.linalg.pinv(a)).max() < 1e3
        fit = hh.StreamingFit(shape[1])
        fit.add(a, b)
        assert fit.result().rank == shape[1]


def test_a_block_of_noise_in_a_square_matrix():
    a = np.array([[1, 2, 1], [C, -C, 1], [2 * C, C, 3]])
    with pytest.warns(hh.IllConditionedWarning, match="entries of only 1.2e-16"):
        assert hh.lstsq(a, np.ones(3)).rank == 3
    assert_allclose(hh.pinv(a, rtol=None), np.linalg.pinv(a), atol=1e-15)
    assert hh.lstsq_report(a, np.ones(3), None).dependent.tolist() == [False, True, False]


def test_small_entries_that_the_rank_does_not_need_are_kept():
    """Only a matching finds the scales in which this is well-conditioned."""
    a = np.array([[1, 1e20, 3e40], [0, 1, 1e20], [1e-50, 0, 1]])
    assert_allclose(hh.lstsq(a, np.ones(3)).x, exact_fit(a, np.ones(3)).x, rtol=1e-14)


@pytest.mark.parametrize("poses", [1000, pytest.param(5000, marks=pytest.mark.full)])
@pytest.mark.parametrize("name", designs.ARMS)
def test_poses_of_an_arm_on_a_grid(name, poses, rng):
    """For the whole motion of the hand, and for its position alone."""
    arm = designs.ARMS[name]
    angles = rng.integers(-4, 8, (poses, len(arm))) * np.pi / 4
    whole = np.array([designs.jacobian(arm, each) for each in angles])
    for stack in whole, whole[:, :3]:
        expected = np.linalg.pinv(stack, rtol=None)
        modest = abs(expected).max((1, 2)) < 1e6
        for found in hh.pinv(stack, rtol=None), np.array([hh.pinv(a, rtol=None) for a in stack]):
            assert_allclose(found[modest], expected[modest], atol=1e-8)
        for a in stack:
            x, said = warnings_of(hh.pinv, a)
            assert said or abs(x).max() < 1e6


def test_pivoting_keeps_a_small_row_that_has_a_column_to_itself():
    a = np.array([[1, 2, 0, 0], [3e-20, -1e-20, 1e-50, 0], [1, 2, 0, 0]])
    b = np.array([1, 1e-20, 1])
    assert_allclose(hh.lstsq(a, b, tol=1e-15).x, exact_fit(a, b).x, rtol=1e-14)
