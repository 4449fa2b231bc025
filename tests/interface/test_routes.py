"""Which way a call goes. A wrong turn would give the right answer, and only be slow."""

import numpy as np
import pytest
from support.matrices import built, cancelling, decaying
from support.matrices.basic import random

import householder as hh
from householder._compiled import driver


def routes_of(function, *arguments, **options):
    function(*arguments, **options)
    return driver.routes()


def dominant(rng, shape, dtype=float):
    return (random(rng, shape, dtype) + 3 * shape[-1] ** 0.5 * np.eye(shape[-1])).astype(dtype)


def band(n):
    return 4 * np.eye(n) + np.eye(n, k=1) + np.eye(n, k=-1)


@pytest.mark.parametrize("shape", [(2, 2), (7, 7), (16, 16), (9, 3, 3), (8, 20, 20)])
def test_small_systems_end_in_the_batched_kernels(shape, dtype, rng):
    a = dominant(rng, shape, dtype)
    for sides in 1, 3:
        assert routes_of(hh.solve, a, random(rng, (shape[-1], sides), dtype)) == {"batched"}
    for function in hh.det, hh.slogdet:
        assert routes_of(function, a) == {"batched"}
    assert ("batched" in routes_of(hh.inv, a)) == (shape[-1] <= 16)


def test_the_batched_kernels_hand_back_what_they_cannot_finish(rng):
    a = dominant(rng, (8, 3, 3))
    a[5] = [[1e-16, 0, 1], [0, 2e-16, 1], [1, 1, 0]]
    assert routes_of(hh.solve, a, [0, 0, 1]) >= {"batched", "double", "matching"}


@pytest.mark.parametrize(
    ("n", "sides", "refine", "expected"),
    [
        (30, 1, "none", {"double"}),
        (30, 1, "auto", {"double", "extended residual"}),
        (30, 16, "auto", {"double", "extended residual"}),
        (30, 17, "auto", {"double", "residual"}),
        (30, 17, "extra", {"double", "extended residual"}),
        (200, 1, "auto", {"single", "extended residual"}),
        (200, 30, "auto", {"double", "residual"}),
    ],
)
def test_a_plain_matrix_takes_no_detour(n, sides, refine, expected, rng):
    a, b = dominant(rng, (n, n)), random(rng, (n, sides), float)
    assert routes_of(hh.solve, a, b, refine=refine) == expected


def test_single_precision_gives_way_to_double(rng):
    u, v = (np.linalg.qr(random(rng, (200, 200), float)).Q for _ in range(2))
    a = u * np.logspace(0, -9, 200) @ v
    assert routes_of(hh.solve, a, np.ones(200)) == {"single", "double", "extended residual"}


@pytest.mark.parametrize(("n", "factors"), [(5, "double"), (30, "double"), (200, "single")])
def test_only_a_bit_in_doubt_takes_the_sure_path(n, factors, rng):
    a = dominant(rng, (n, n))
    b = a @ (np.arange(n) % 3)
    assert routes_of(hh.solve, a, b) & {"single", "double", "sure path"} == {factors, "sure path"}
    assert "sure path" not in routes_of(hh.solve, [a] * 4, b)


def test_only_scales_that_cost_digits_send_other_calls_down_the_sure_path(rng):
    a, b = cancelling.lopsided_band(None, 200), np.ones((200, 20))
    assert "sure path" in routes_of(hh.solve, a, a @ b)
    assert "sure path" not in routes_of(hh.solve, a, random(rng, b.shape))


def test_only_extra_scales_by_a_solution():
    a, b = np.eye(100) - np.tri(100, k=-1), np.ones(100)
    assert "skeel" in routes_of(hh.solve, a, b, tol=0, refine="extra")
    assert not routes_of(hh.solve, a, b, tol=0) & {"skeel", "sure path"}


def test_only_zeros_that_save_work_are_ordered(rng):
    assert "ordering" in routes_of(hh.solve, band(100), np.ones(100))
    assert "ordering" in routes_of(hh.inv, np.triu(dominant(rng, (60, 60))))
    assert "ordering" not in routes_of(hh.inv, rng.integers(-9, 10, (60, 60)))


def test_an_inverse_is_refined_only_if_it_fails_its_probe():
    autoregressive = 0.9 ** abs(np.subtract.outer(np.arange(50), np.arange(50)))
    assert routes_of(hh.inv, autoregressive) == {"double"}
    for a in decaying.propagator(None, 160), built.dorr(None, 73):
        assert "extended residual" in routes_of(hh.inv, a)


def test_only_a_determinant_in_doubt_is_found_modulo_primes(rng):
    u = np.eye(55) - np.triu(np.ones((55, 55)), 1)
    assert "modular" in routes_of(hh.det, u.T @ u)
    assert routes_of(hh.det, np.arange(1, 10).reshape(3, 3) / 10) == {"batched", "modular"}
    assert "modular" not in routes_of(hh.det, rng.integers(-9, 10, (55, 55)))


def test_a_determinant_is_scaled_by_a_matching_only_if_it_fails_its_probe(rng):
    assert routes_of(hh.slogdet, random(rng, (73, 73), float)) == {"double"}
    assert "matching" in routes_of(hh.slogdet, built.clement(None, 73))


def test_stored_factors_are_used(rng):
    factors = hh.factor(dominant(rng, (100, 100)))
    assert routes_of(factors.solve, np.ones(100)) == {"residual"}
    assert routes_of(factors.slogdet) == set()


@pytest.mark.parametrize(
    ("shape", "sides", "refine", "expected"),
    [
        ((10, 2), 1, "auto", {"batched"}),
        ((9, 20, 3), 1, "auto", {"batched"}),
        ((900, 6), 1, "auto", {"double", "double-double"}),
        ((900, 6), 1, "none", {"double"}),
        ((900, 6), 25, "auto", {"double"}),
        ((900, 12), 500, "auto", {"double"}),
        ((90, 2), 500, "auto", {"double", "series"}),
        ((90, 2), 500, "none", {"double", "series"}),
        ((900, 20), 1, "auto", {"double"}),
        ((900, 20), 1, "extra", {"double", "double-double"}),
    ],
)
def test_a_plain_fit_takes_no_detour(shape, sides, refine, expected, rng):
    a, b = random(rng, shape), random(rng, (shape[-2], sides))
    for function in hh.lstsq, hh.lstsq_report:
        assert routes_of(function, a, b, refine=refine) == expected
    assert routes_of(hh.lstsq, a, b, 1e-6, refine=refine) == expected


def test_a_fit_takes_the_detour_that_it_needs(rng):
    a, b = random(rng, (200, 20)), random(rng, 200)
    heavy, near = np.vstack([1e9 * a[0], a[1:]]), np.column_stack([a, a[:, 0] + 1e-5 * b])
    assert routes_of(hh.lstsq, heavy, b) == {"double", "double-double"}
    assert routes_of(hh.lstsq, heavy, b, refine="none") == {"double", "pivoting"}
    assert routes_of(hh.lstsq, near, b) == {"double", "double-double"}
    assert routes_of(hh.lstsq, near, b, tol=1e-3) == {"double", "subset"}
    assert routes_of(hh.lstsq, near, b, rcond=1e-3) == {"double", "svd"}
    for sides in 50, 500:
        series = random(rng, (200, sides))
        assert routes_of(hh.lstsq, near[:, [0, 1, -1]], series) == {"double", "series"}
    for start, end, n in (-1, 1, 21), (0, 1, 15), (0, 29, 6):
        powers = np.vander(np.linspace(start, end, 200), n)
        assert routes_of(hh.lstsq, powers, series) == {"double", "series"}


def test_only_a_suspect_that_the_rank_rests_on_brings_singular_values(rng):
    a, b = random(rng, (200, 20)), random(rng, 200)
    assert routes_of(hh.lstsq, a, b, None) == {"double"}
    a[3] *= 1e-18
    assert "svd" not in routes_of(hh.lstsq, a, b, None)
    a[:, 3] *= 1e-18
    assert "svd" in routes_of(hh.lstsq, a, b, None)


def test_a_symmetric_matrix_is_reordered_only_if_averaging_needs_it(rng):
    kernel = built.sorted_gaussian_kernel(rng, 80)
    assert routes_of(hh.inv, kernel) == {"double", "farthest first"}
    assert routes_of(hh.inv, kernel + np.eye(80)) == {"double"}
    assert "farthest first" in routes_of(hh.inv, decaying.matern(None, 300))
    # From here on its corners underflow to zero, so the inverse must be free of noise.
    assert "farthest first" not in routes_of(hh.inv, decaying.matern(None, 800))


def test_structural_zeros_of_an_inverse_need_no_refinement(rng):
    a = dominant(rng, (60, 60))
    a[:20, 20:] = 0
    assert routes_of(hh.inv, a) == {"double", "ordering"}
    assert not hh.inv(a)[:20, 20:].any()
