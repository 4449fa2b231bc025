"""`StreamingSolver`."""

import copy
import pickle
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from support.matrices.basic import PAIR, PAIR_SIDE, TRIPLE, TRIPLE_SIDE, random, singular_integers
from support.oracles.measures import eps, relative_error

import householder as hh
from householder._compiled import driver


@pytest.mark.sampled(5)
@pytest.mark.parametrize("sides", [(), (1,), (7,)])
@pytest.mark.parametrize("blocks", [[1, 1, 1], [5, 1, 30, 0, 29, 64, 3], [300, 33]])
def test_shortest_solution_after_every_block(blocks, sides, dtype, rng):
    n = sum(blocks)
    a, b = random(rng, (n, n), dtype), random(rng, (n, *sides), dtype)
    stream = hh.StreamingSolver(n, dtype=dtype)
    for stop, size in zip(np.cumsum(blocks), blocks):
        stream.add(a[stop - size : stop], b[stop - size : stop])
        x = stream.solution()
        assert (stream.rank, x.shape, x.dtype) == (stop, b.shape, dtype)
        exact = np.linalg.pinv(a[:stop].astype(complex)) @ b[:stop]
        # Both this and the reference gather rounding from sums of n terms.
        unit = (20 + 3 * n**0.5) * eps(dtype)
        assert relative_error(x, exact) < unit * np.linalg.cond(a[:stop])


def test_one_equation_at_a_time(rng):
    a, b = random(rng, (140, 140)), random(rng, 140)
    stream = hh.StreamingSolver(140)
    assert_array_equal(stream.solution(), np.zeros(140))
    for equation in zip(a, b):
        stream.add(*equation)
    assert relative_error(stream.solution(), np.linalg.solve(a, b)) < 1e-11


@pytest.mark.parametrize("scale", [2.0**-1060, 2.0**1020])
def test_ends_of_the_range(scale):
    stream = hh.StreamingSolver(2)
    stream.add(PAIR * scale, PAIR_SIDE * scale)
    assert_allclose(stream.solution(), [1, 2], rtol=1e-14)


@pytest.mark.parametrize(("n", "known"), [(3, 2), (3, 3), (50, 20), (600, 3), (600, 400)])
def test_dependent_equation_is_named_and_changes_nothing(n, known, dtype, rng):
    a, x = np.round(8 * random(rng, (known, n), dtype)), np.round(8 * random(rng, n, dtype))
    stream = hh.StreamingSolver(n, dtype=dtype)
    stream.add(a[:-1], a[:-1] @ x)
    before = stream.solution()
    for dependent in a[0], a[-1], a[1] - 2 * a[0], a.sum(0), 0 * a[0]:
        block = np.array([a[-1], dependent])
        off = abs(dependent).max() * abs(x).max() * 10 + 1
        for miss, word in (0, "redundant"), (off, "contradicts"):
            with pytest.raises(hh.IllConditionedError, match=word) as caught:
                stream.add(block, block @ x + [0, miss])
            assert (caught.value.row, stream.rank) == (known, known - 1)
    assert_array_equal(stream.solution(), before)


@pytest.mark.parametrize("n", [2, 3, 10, 40])
def test_singular_matrices_are_refused(n, rng):
    for a in singular_integers(rng, n, 300):
        with pytest.raises(hh.IllConditionedError):
            hh.StreamingSolver(n).add(a, np.ones(n))


@pytest.mark.parametrize("side", [np.ones(12), np.arange(12.0)])
def test_equation_that_is_only_close_to_the_others_is_not_called_redundant(side):
    stream = hh.StreamingSolver(12)
    with pytest.raises(hh.IllConditionedError, match="cannot be told apart"):
        stream.add(np.vander(2.0 ** -np.arange(12)), side)


def test_copies_go_their_own_ways(rng):
    a, b, other = random(rng, (70, 70)), random(rng, 70), random(rng, (4, 70))
    stream = hh.StreamingSolver(70)
    stream.add(a[:66], b[:66])
    twin = copy.copy(stream)
    stream.add(a[66:], b[66:])
    twin.add(other, b[66:])
    assert relative_error(stream.solution(), np.linalg.solve(a, b)) < 1e-11
    assert relative_error(twin.solution(), np.linalg.solve([*a[:66], *other], b)) < 1e-11


@pytest.mark.parametrize("version", [1, 2])
def test_pickle_of_every_format_still_opens(version):
    stream = pickle.loads(
        (Path(__file__).parents[1] / f"data/stream_v{version}.pickle").read_bytes()
    )
    stream.add(TRIPLE[2], TRIPLE_SIDE[2])
    assert_allclose(stream.solution(), [1, 2, 3], rtol=1e-14)


@pytest.mark.parametrize(
    "change", [{"version": 3}, {"rank": 9}, {"factors 0": np.ones((1, 2))}, {"dtype": "int8"}]
)
def test_bad_pickle_is_refused(change):
    stream = hh.StreamingSolver(3)
    stream.add(TRIPLE[0], 1)
    with pytest.raises(ValueError, match=next(iter(change))):
        stream.__setstate__(stream.__getstate__() | change)


def test_ill_conditioning_with_no_small_row_norm():
    with pytest.raises(hh.IllConditionedError):
        hh.StreamingSolver(70).add(np.eye(70) - np.tri(70, k=-1), np.ones(70))


def test_interrupted_add_changes_nothing(monkeypatch, rng):
    a, b = random(rng, (9, 9)), random(rng, 9)
    stream = hh.StreamingSolver(9)
    stream.add(a[:4], b[:4])

    def interrupt(*arguments, extend=driver.extend):
        extend(*arguments)
        raise KeyboardInterrupt

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(driver, "extend", interrupt)
        stream.add(-a[4:], b[4:])
    stream = pickle.loads(pickle.dumps(stream))
    stream.add(a[4:], b[4:])
    assert relative_error(stream.solution(), np.linalg.solve(a, b)) < 1e-12


@pytest.mark.parametrize(
    ("rows", "b", "error", "message"),
    [
        ([1, 2], 1, ValueError, r"shape \(2,\)"),
        (np.ones((2, 3)), [1], ValueError, "do not fit"),
        ([0, 1, 0], [1, 2], ValueError, "2 right sides"),
        ([0, 1j, 0], 1, TypeError, "complex"),
        ([0, np.nan, 0], 1, ValueError, r"rows\[1\] is nan"),
        ([0, 1, 0], np.inf, ValueError, "b is inf"),
        ([0, 1e-300, 0], 1e300, np.linalg.LinAlgError, "overflow"),
    ],
)
def test_bad_equation(rows, b, error, message):
    stream = hh.StreamingSolver(3)
    stream.add([1, 0, 0], 1)
    with pytest.raises(error, match=message):
        stream.add(rows, b)
    assert stream.rank == 1


@pytest.mark.parametrize("n", [-1, 2.5, True])
def test_bad_size(n):
    with pytest.raises(ValueError, match="n must be"):
        hh.StreamingSolver(n)
