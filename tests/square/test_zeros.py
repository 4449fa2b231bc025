"""Matrices that are mostly zeros: no zero is smeared, in any order of rows and columns."""

import pickle
from functools import partial

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from support.matrices import gallery
from support.matrices.gallery import tridiagonal
from support.oracles.measures import backward_error, completed, eps

import householder as hh

# From n = 70 on, Vandermonde matrices are singular to working precision.
LARGE = sorted(set(gallery.FAMILIES) - {"vandermonde"})


def shuffle(rng, a):
    rows, columns = rng.permutation(len(a)), rng.permutation(len(a))
    return a[rows][:, columns], rows, columns


def test_doubling_triangle_with_no_tolerance():
    x = hh.solve(tridiagonal(60, 0, 1, -2), np.eye(60)[-1], tol=0)
    assert_array_equal(x, 2.0 ** (59 - np.arange(60)))


def test_decay_chain():
    rates = 3.0 ** -np.arange(40)
    a, b = np.diag(rates[:-1], -1) - np.diag(rates), np.eye(40)[0]
    for x in hh.solve(a, b), hh.solve([a] * 5, b)[3], hh.factor(a).solve(b):
        assert_allclose(x, -(3.0 ** np.arange(40)), rtol=1e-14)


@pytest.mark.parametrize("n", [5, 20, 90])
def test_no_tolerance_solves_any_triangle(n, rng):
    a = np.triu(rng.standard_normal((n, n)) * 10.0 ** rng.integers(-1, 2, (n, n)))
    a, b = shuffle(rng, a)[0], rng.standard_normal(n)
    assert backward_error(a, b, hh.solve(a, b, tol=0)) <= 4


@pytest.mark.parametrize("n", [7, 20, 70, 150])
@pytest.mark.parametrize("width", [1, 3])
def test_inverse_of_a_block_triangle_has_exact_zeros(n, width, dtype, rng):
    block = np.arange(n) // width
    inside = block[:, None] <= block
    a = (inside + np.diag(np.arange(1, n + 1))).astype(dtype)
    mixed, rows, columns = shuffle(rng, a)
    for inverse in hh.inv(a), hh.inv([a] * 5)[4], hh.factor(a).inv():
        assert not inverse[~inside].any()
        assert_allclose(inverse, np.linalg.inv(a.astype(complex)), atol=20 * eps(dtype))
    assert not hh.inv(mixed)[~inside[columns][:, rows]].any()


@pytest.mark.parametrize("shuffled", [False, True])
@pytest.mark.parametrize("name", LARGE)
def test_gallery_meets_the_backward_error(name, shuffled, rng):
    # Some solutions decay past the smallest number, which no answer can follow.
    error = partial(backward_error, underflow=True)
    for n, dtype in (17, complex), (40, float), (83, complex), (150, float):
        a = gallery.build(name, rng, n, dtype, shuffled)
        b = gallery.right_sides(rng, a)
        f = hh.factor(a)
        assert error(a, b, hh.solve(a, b)) <= 4
        assert error(a, b[:, 1], hh.solve(np.asfortranarray(a), b[:, 1])) <= 4
        assert error(a, b, hh.solve([a] * 4, b)[3]) <= 4
        assert error(a.T, b, f.solve(b, trans="T")) <= 4
        assert_array_equal(pickle.loads(pickle.dumps(f)).solve(b), f.solve(b))


@pytest.mark.sampled(7)
@pytest.mark.parametrize("n", [63, 64, 65, 129, 300])
@pytest.mark.parametrize(("below", "above"), [(0, 1), (1, 1), (5, 5), (70, 2), (2, 70), (300, 1)])
def test_bands_at_the_edges_of_blocks(n, below, above, dtype, rng):
    a = np.triu(np.tril(rng.uniform(-1, 1, (n, n)), above), -below)
    a = (a + np.diag(abs(a).sum(1) + 1)).astype(dtype)
    for sides in 1, 25:
        b = rng.standard_normal((n, sides)).astype(dtype)
        assert backward_error(a, b, hh.solve(a, b)) <= 4
        assert backward_error(a, b, hh.solve(a, b, refine="none")) <= 200


def test_inverse_of_a_band_has_no_entry_that_is_noise():
    n, ratio = 60, 0.125
    a = tridiagonal(n, 0, 1, -ratio) @ tridiagonal(n, -ratio, 1, 0)
    factor = np.triu(ratio ** abs(np.subtract.outer(np.arange(n), np.arange(n))))
    assert_allclose(hh.inv(a), factor.T @ factor, rtol=1e-12)


@pytest.mark.parametrize("n", [6, 30, 100])
def test_refusal_names_the_row_in_the_callers_order(n, rng):
    a = shuffle(rng, tridiagonal(n, 1, 4, 1))[0]
    a[n - 2] = a[1] - a[3]
    for solver in hh.inv, hh.factor, lambda a: hh.solve(a, np.ones(n)):
        with pytest.raises(hh.IllConditionedError) as caught:
            solver(a)
        assert caught.value.row == n - 2


@pytest.mark.parametrize("n", [4, 30, 100])
def test_singular_by_its_pattern_even_with_no_tolerance(n, rng):
    a = rng.standard_normal((n, n))
    a[:3, 2:] = 0
    with pytest.raises(hh.IllConditionedError):
        hh.solve(shuffle(rng, a)[0], np.ones(n), tol=0)


@pytest.mark.sampled(3)
@pytest.mark.parametrize("n", [17, 30, 48, 70])
@pytest.mark.parametrize("name", LARGE)
def test_far_more_sides_than_unknowns(name, n, rng):
    a = gallery.build(name, rng, n, shuffled=n % 2)
    b = np.hstack([rng.standard_normal((len(a), 8 * n)), gallery.right_sides(rng, a)])
    assert backward_error(a, b, completed(hh.solve(a, b), hh.solve(a, b, refine="extra"))) <= 4
