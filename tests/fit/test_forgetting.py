"""A forgetting fit gives the right answer or a lower rank, whatever goes unexcited."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from support.matrices.basic import random

import householder as hh


def fed(fit, rows, b, block):
    """A block of 0 stands for rows that come one by one."""
    for start in range(0, len(rows), block or 1):
        some = slice(start, start + block) if block else start
        fit.add(rows[some], b[some])
    return fit.result()


def started(x, forget):
    fit = hh.StreamingFit(len(x), forget=forget)
    fit.add(np.eye(len(x)), x)
    return fit


@pytest.mark.parametrize("block", [0, 50, 20_000])
@pytest.mark.parametrize("count", [100, 400, 700, 900, 1100, 1400, 3000, 20_000])
def test_steady_input(count, block):
    b = -1 + 0.01 * (-1.0) ** np.arange(count)
    fit = fed(started([2, -3], 0.95), np.ones((count, 2)), b, block)
    assert_allclose(fit.x, [2, -3] if fit.rank == 2 else [-0.5, -0.5], atol=0.01)
    assert fit.rank == 2 or count > 400


@pytest.mark.parametrize("block", [0, 1000, 40_000])
@pytest.mark.parametrize("count", [16_000, 40_000])
def test_rows_of_zeros_forget_nothing(count, block):
    stream = started([2, -3], 0.95)
    fit = fed(stream, np.zeros((count, 2)), np.zeros(count), block)
    assert_allclose(fit.x, [2, -3], rtol=1e-14)
    assert_allclose(fed(stream, np.eye(2), np.array([5.0, 7]), 0).x, [5, 7], rtol=1e-14)


@pytest.mark.parametrize("noise", [0, 1e-6, 0.1])
@pytest.mark.parametrize("forget", [0.5, 0.9, 0.99])
@pytest.mark.parametrize("aligned", [False, True])
def test_input_confined_to_a_subspace(aligned, forget, noise, rng):
    """The part of x outside the subspace is remembered or zero, whatever the blocks."""
    x = np.array([1.0, -2, 3, 4])
    basis = np.eye(4)[[2, 0]] if aligned else np.array([[1.0, 1, 0, 2], [0, 1, -1, 1]])
    for memories in 5, 20, 40, 60, 80, 200, 2000:
        count = min(round(memories / (1 - forget)), 30_000)
        rows = rng.integers(-9, 10, (count, 2)) @ basis
        b = rows @ x + noise * random(rng, count)
        fits = [fed(started(x, forget), rows, b, block) for block in (0, 37, count)]
        for fit in fits:
            assert_allclose(basis @ fit.x, basis @ x, atol=1e-9 + 2 * noise)
            assert np.linalg.norm(fit.x) <= np.linalg.norm(x) + 0.01 + 2 * noise
            assert fit.rank < 4 or abs(fit.x - x).max() <= 0.01 + 2 * noise
            assert fit.rank == fits[0].rank
            assert_allclose(fit.x, fits[0].x, atol=1e-3)


def test_a_direction_comes_back_when_it_is_excited(rng):
    stream = started([2, -3], 0.9)
    assert fed(stream, np.ones((5000, 2)), 0.01 * random(rng, 5000) - 1, 0).rank == 1
    rows = random(rng, (500, 2))
    assert_allclose(fed(stream, rows, rows @ [4, 5], 0).x, [4, 5], rtol=1e-12)


def test_ill_conditioned_input_that_goes_on_keeps_its_rank(rng):
    rows = np.vander(1990.0 + np.arange(3000) % 31, 3)
    b = rows @ [0.01, -40, 40_000] + random(rng, 3000)
    expected = hh.lstsq(rows, b, weights=0.99 ** np.arange(3000)[::-1])
    for block in 0, 3000:
        fit = fed(hh.StreamingFit(3, forget=0.99), rows, b, block)
        assert fit.rank == 3
        assert_allclose(fit.x, expected.x, rtol=1e-7)
