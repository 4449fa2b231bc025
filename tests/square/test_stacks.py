"""Stacks and broadcasting."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from support.matrices.basic import random, singular_integers
from support.oracles.measures import backward_error, eps, exact_solution, relative_error
from threadpoolctl import threadpool_limits

import householder as hh


@pytest.mark.parametrize("n", [1, 2, 3, 4, 5, 8, 9, 16, 17, 32, 48, 49, 64, 65])
def test_lengths_around_the_lane_width(n, dtype, rng):
    for count in 1, 2, 3, 4, 5, 7, 8, 9, 15, 16, 17:
        a, b = random(rng, (count, n, n), dtype), random(rng, (count, n, 2), dtype)
        assert backward_error(a, b, hh.solve(a, b)) <= 4
        assert backward_error(a, b, hh.solve(a, b, refine="none")) <= 1000


@pytest.mark.parametrize("n", [2, 3, 4, 8])
def test_singular_integer_matrices_all_give_nan(n, dtype, rng):
    a = singular_integers(rng, n, 20_000).astype(dtype)
    assert np.isnan(hh.solve(a, np.ones(n, dtype), errors="nan")).all()


@pytest.mark.parametrize("n", [3, 8, 20])
def test_lanes_of_wildly_different_scale(n, dtype, rng):
    a, b = random(rng, (40, n, n), dtype), random(rng, (40, n, 1), dtype)
    limit = np.finfo(dtype).maxexp - 30
    scale = (2.0 ** rng.integers(-limit, limit, (40, 1, 1))).astype(dtype)
    assert backward_error(a, b, hh.solve(a * scale, b * scale)) <= 4


def test_one_singular_system():
    a, b = [2 * np.eye(2), [[1, 2], [2, 4]], 4 * np.eye(2)], [8, 8]
    with pytest.raises(hh.IllConditionedError, match=r"index \(1,\)") as caught:
        hh.solve(a, b)
    assert caught.value.index == (1,)
    assert_array_equal(hh.solve(a, b, errors="nan"), [[4, 4], [np.nan] * 2, [2, 2]])


@pytest.mark.parametrize("refine", ["auto", "none", "extra"])
@pytest.mark.parametrize("n", [3, 8, 24, 80])
def test_bad_systems_change_no_bit_of_their_neighbours(n, refine, dtype, rng):
    a, b = random(rng, (21, n, n), dtype), random(rng, (21, n, 2), dtype)
    expected = hh.solve(a, b, refine=refine)
    a[2, 1] = a[2, 0]
    a[7, 0, 1] = b[8, 0, 1] = np.nan
    a[20] *= np.finfo(dtype).tiny * 1e6
    b[20] *= 1e20
    expected[[2, 7, 8, 20]] = np.nan
    assert_array_equal(hh.solve(a, b, refine=refine, errors="nan"), expected)


@pytest.mark.parametrize("n", [3, 12, 80])
def test_bad_side_of_a_shared_matrix_fails_alone(n, rng):
    a, b = random(rng, (n, n)), random(rng, (30, n, 2))
    expected = hh.solve(a, b)
    b[4, 1, 1], expected[4] = np.inf, np.nan
    assert_array_equal(hh.solve(a, b, errors="nan"), expected)


@pytest.mark.parametrize("threads", [1, 2])
def test_error_names_the_first_bad_system(threads, rng):
    a = random(rng, (300, 200, 3, 3))
    a[170, 5:] = a[171:] = 1
    with threadpool_limits(threads), pytest.raises(hh.IllConditionedError) as caught:
        hh.solve(a, np.ones(3))
    assert caught.value.index == (170, 5)


@pytest.mark.parametrize("n", [3, 12, 30, 70])
@pytest.mark.parametrize(
    ("first", "second"),
    [
        ((), (5, 3)),
        ((4, 1), (1, 6)),
        ((1, 5), (3, 1)),
        ((2, 1, 3), (4, 1)),
        ((6,), ()),
        ((0,), (1,)),
    ],
)
def test_broadcasting_is_numpys(first, second, n, rng):
    a, b = random(rng, (*first, n, n)), random(rng, (*second, n, 4))
    assert_allclose(hh.solve(a, b), np.linalg.solve(a, b), rtol=1e-8, strict=True)
    a, b = a[..., ::-1, :].swapaxes(-1, -2), np.broadcast_to(b[..., :1], b.shape)
    assert_allclose(hh.solve(a, b), np.linalg.solve(a, b), rtol=1e-8, strict=True)


@pytest.mark.sampled(5)
@pytest.mark.parametrize(("n", "sides"), [(3, 5000), (20, 4500), (130, 2100)])
def test_very_many_sides(n, sides, dtype, rng):
    a, b = random(rng, (n, n), dtype), random(rng, (n, sides), dtype)
    assert backward_error(a, b[:, ::7], hh.solve(a, b)[:, ::7]) <= 4


@pytest.mark.parametrize("n", [2, 3, 6])
def test_extra_precision_in_lanes(n, dtype, rng):
    a, b = random(rng, (9, n, n), dtype), random(rng, (9, n, 1), dtype)
    a[:, -1] = a[:, 0] + eps(dtype) ** 0.6 * a[:, -1]
    x = hh.solve(a, b, refine="extra")
    for i in range(9):
        assert relative_error(x[i, :, 0], exact_solution(a[i], b[i, :, 0])) <= 2 * eps(dtype)
