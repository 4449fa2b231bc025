"""Fits whose rank rests on rows that are very far under the others, against exact arithmetic."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from support.matrices.basic import random
from support.oracles.exact import exact_fit
from support.oracles.rational import as_complex, as_real, rational, rounded

import householder as hh

# The columns, the heavy rows and the light rows. A row of zeros comes with them.
SHAPES = [(2, 1, 2), (5, 4, 1), (5, 2, 6), (7, 1, 30)]
SHARES = [1e-30, 1e-100, 1e-149, 1e-155, 1e-160, 1e-200, 1e-280]


def uneven_fit(rng, shape, heavy, light, dtype=float):
    """A matrix and a right-hand side, and the sizes that their rows are to have."""
    n, *counts = shape
    sizes = rng.permutation(np.repeat([heavy, light, 0], [*counts, 1]))
    return random(rng, (len(sizes), n), dtype), random(rng, len(sizes), dtype), sizes


def exact_pseudoinverse(a):
    real, sides = (rational(each) for each in as_real(a, np.eye(len(a))))
    x = (real.transpose() * real).solve(real.transpose() * sides)
    x = rounded(x.entries()).reshape(-1, len(a))
    return as_complex(x) if np.iscomplexobj(a) else x


def assert_columns(found, expected):
    """Each beside its own largest entry."""
    assert (abs(found - expected) <= 1e-12 * abs(expected).max(0)).all()


@pytest.mark.parametrize("dtype", [float, complex])
@pytest.mark.parametrize("shape", SHAPES)
@pytest.mark.parametrize("share", SHARES)
def test_pseudoinverse_and_fit(share, shape, dtype, rng):
    for heavy in 1, 1 / share:
        a, b, sizes = uneven_fit(rng, shape, heavy, heavy * share, dtype)
        a, b = a * sizes[:, None], b * sizes
        inverse, x = exact_pseudoinverse(a), exact_fit(*as_real(a, b)).x
        x = as_complex(x) if dtype is complex else x
        assert_columns(hh.pinv(a, tol=1e-15), inverse)
        assert_columns(hh.pinv([a.T] * 5, tol=1e-15)[3].T, inverse)
        for refine in "auto", "none":
            fit = hh.lstsq(a, b, tol=1e-15, refine=refine)
            assert fit.rank == shape[0]
            assert_columns(fit.x, x)
        stream = hh.StreamingFit(shape[0], dtype=dtype, tol=1e-15)
        for rows in np.array_split(np.arange(len(a)), 2):
            stream.add(a[rows], b[rows])
        assert_columns(stream.result().x, x)


@pytest.mark.parametrize("span", [60, 140, 280])
def test_rows_of_every_size(span, rng):
    """The lightest are under the rounding errors of the rest, and only refinement sees them."""
    for _ in range(20):
        a = random(rng, (8, 5)) * 10 ** -rng.uniform(0, span, (8, 1))
        for found in hh.pinv(a, tol=1e-15), hh.lstsq(a, np.eye(8), tol=1e-15).x:
            assert_columns(found, exact_pseudoinverse(a))


@pytest.mark.parametrize("shape", SHAPES)
@pytest.mark.parametrize("share", SHARES)
def test_weights(share, shape, rng):
    a, b, roots = uneven_fit(rng, shape, 1e140, 1e140 * share)
    fit = hh.lstsq(a, b, weights=roots**2)
    assert fit.rank == shape[0]
    assert_columns(fit.x, exact_fit(a, b, roots**2).x)
    inverse = exact_pseudoinverse(a * roots[:, None])
    found = hh.lstsq_report(a, b, weights=roots**2).unscaled_covariance
    assert_columns(found, inverse @ inverse.T)


@pytest.mark.parametrize("share", [1e-30, 1e-140, 1e-160, 1e-280])
def test_extra_gives_the_last_bit_or_an_error(share, rng):
    a, b, sizes = uneven_fit(rng, (5, 2, 6), 1, share)
    a, b = a * sizes[:, None], b * sizes
    if share < 1e-150:
        with pytest.raises(hh.IllConditionedError, match="badly scaled"):
            hh.lstsq(a, b, tol=1e-15, refine="extra")
    else:
        assert_allclose(hh.lstsq(a, b, tol=1e-15, refine="extra").x, exact_fit(a, b).x, 3e-16)


@pytest.mark.parametrize(("heavy", "light"), [(1, 1e-295), (1e150, 1e-150), (1e300, 1e-300)])
def test_rows_beyond_the_range_of_one_scale(heavy, light, rng):
    """They are refused if the rank needs them, unless they are to be cut off."""
    a, b, sizes = uneven_fit(rng, (5, 2, 6), heavy, light)
    a, b = a * sizes[:, None], b * sizes
    for call in lambda: hh.lstsq(a, b), lambda: hh.pinv(a, tol=1e-15):
        with pytest.raises(hh.IllConditionedError, match="badly scaled"):
            call()
    assert hh.lstsq(a, b, rcond=None).rank == 2
    assert_columns(hh.lstsq(a[:, :2], b, tol=1e-15).x, exact_fit(a[:, :2], b).x)


@pytest.mark.parametrize("blocks", [1, 2, 9])
@pytest.mark.parametrize(("heavy", "light"), [(1, 1e-295), (1e150, 1e-150), (1e300, 1e-300)])
def test_streamed_rows_beyond_the_range_of_one_scale(heavy, light, blocks, rng):
    """The fit is refused for as long as its rank needs them, in whatever order they come."""
    for _ in range(10):
        a, b, sizes = uneven_fit(rng, (5, 2, 6), heavy, light)
        a, b = a * sizes[:, None], b * sizes
        added, merged = hh.StreamingFit(5, tol=1e-15), hh.StreamingFit(5, tol=1e-15)
        for rows in np.array_split(np.arange(len(a)), blocks):
            part = hh.StreamingFit(5, tol=1e-15)
            for stream in added, part:
                stream.add(a[rows], b[rows])
            merged.merge(part)
        more, more_b = heavy * random(rng, (4, 5)), heavy * random(rng, 4)
        for stream in added, merged:
            for rows in slice(1), slice(1, None):
                with pytest.raises(hh.IllConditionedError, match="badly scaled"):
                    stream.result()
                stream.add(more[rows], more_b[rows])
            assert_columns(stream.result().x, exact_fit(np.vstack([a, more]), np.r_[b, more_b]).x)


def test_a_stream_of_short_rank_is_not_refused_for_a_row_that_is_noise(rng):
    a, b = random(rng, (12, 3)) * [1, 1, 0], random(rng, 12)
    a[5] *= 1e-300
    stream = hh.StreamingFit(3)
    stream.add(a, b)
    assert_columns(stream.result().x, exact_fit(a, b).x)
