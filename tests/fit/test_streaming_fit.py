"""`StreamingFit`."""

import copy
import pickle
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from support.matrices import designs
from support.matrices.basic import random
from support.oracles.exact import exact_fit
from support.oracles.measures import eps

import householder as hh
from householder._compiled import driver


def streamed(a, b, blocks, weights=None, **options):
    """A block of 0 stands for rows that come one by one."""
    fit = hh.StreamingFit(a.shape[1], **options)
    for start in range(0, len(a), blocks or 1):
        rows = slice(start, start + blocks) if blocks else start
        fit.add(a[rows], b[rows], None if weights is None else weights[rows])
    return fit


@pytest.mark.parametrize("sides", [(), (3,), (25,)])
@pytest.mark.parametrize(
    ("m", "n", "blocks"), [(3, 5, 0), (300, 4, 0), (9000, 6, 4000), (200, 40, 7)]
)
def test_agreement_with_numpy(m, n, blocks, sides, dtype, rng):
    a, b, weights = random(rng, (m, n), dtype), random(rng, (m, *sides), dtype), rng.random(m)
    fit = streamed(a, b, blocks, weights, dtype=dtype, forget=0.999).result()
    roots = np.sqrt(weights * 0.999 ** np.arange(m)[::-1])
    a, b = a * roots[:, None], (b.T * roots).T
    x = np.linalg.lstsq(a, b)[0]
    assert (fit.x.shape, fit.x.dtype, fit.rank) == (x.shape, dtype, min(m, n))
    assert_allclose(fit.x, x, atol=1e-13 + 4 * eps(dtype))
    assert_allclose(fit.residuals, (abs(b - a @ x) ** 2).sum(0), 1e-12 + eps(dtype), 1e-25)


@pytest.mark.parametrize("blocks", [0, 7, 500])
@pytest.mark.parametrize("name", [*designs.FULL_RANK, *designs.DEFICIENT])
def test_designs(name, blocks, rng):
    a, b = designs.build(name, rng, 300)
    exact, fit = exact_fit(a, b), streamed(a, b, blocks).result()
    assert fit.rank == exact.rank
    assert exact.is_matched_by(fit.x)
    if name in designs.FULL_RANK:
        assert_allclose(fit.x, exact.x, rtol=1e-7)


@pytest.mark.parametrize("forget", [1, 0.99])
def test_pieces_merge_into_the_same_fit(forget, rng):
    a, b = random(rng, (700, 5)), random(rng, 700)
    whole, merged = streamed(a, b, 700, forget=forget).result(), hh.StreamingFit(5, forget=forget)
    for rows in np.split(np.arange(700), [0, 2, 300, 300]):
        merged.merge(streamed(a[rows], b[rows], 0, forget=forget))
    for found, expected in zip(merged.result()[:3], whole):
        assert_allclose(found, expected, rtol=1e-11)


def test_ten_million_rows_in_little_state(rng):
    a, b, fit = random(rng, (100_000, 10)), random(rng, 100_000), hh.StreamingFit(10)
    for _ in range(100):
        fit.add(a, b)
    expected = hh.lstsq(a, b)
    assert_allclose(fit.result().x, expected.x, atol=1e-15)
    assert_allclose(fit.result().residuals, 100 * expected.residuals, rtol=1e-12)
    assert len(pickle.dumps(fit)) < 10_000


def test_result_at_any_moment():
    fit = hh.StreamingFit(2)
    assert (*fit.result().x, fit.result().rank) == (0, 0, 0)
    fit.add([1, 1], 4)
    fit.add([np.nan, 1], 4, 0.0)
    assert_allclose([*fit.result().x, fit.result().rank], [2, 2, 1])
    fit.add([1, 0], 1)
    assert_allclose(fit.result().x, [1, 3])


@pytest.mark.parametrize("scale", [2.0**-1060, 2.0**1018])
def test_ends_of_the_range(scale, rng):
    a, b = rng.integers(-9, 9, (200, 3)), rng.integers(-9, 9, 200)
    for blocks in 0, 30:
        assert_allclose(streamed(a * scale, b * scale, blocks).result().x, np.linalg.lstsq(a, b)[0])


def test_is_shared_between_threads(rng):
    a, b, fit = random(rng, (40, 500, 3)), random(rng, (40, 500)), hh.StreamingFit(3)
    with ThreadPoolExecutor(4) as pool:
        list(pool.map(fit.add, a, b))
    assert_allclose(fit.result().x, np.linalg.lstsq(a.reshape(-1, 3), b.ravel())[0])


@pytest.mark.parametrize(
    ("arguments", "error", "message"),
    [
        (([1, 2, 3], 1), ValueError, r"shape \(3,\)"),
        ((np.ones((2, 2)), [1]), ValueError, "do not fit"),
        (([0, 1], [1, 2]), ValueError, "2 right sides"),
        (([0, 1j], 1), TypeError, "complex"),
        (([0, np.nan], 1), ValueError, r"rows\[1\] is nan"),
        (([[0, 1], [1, 1]], [1, np.inf]), ValueError, r"b\[1\] is inf"),
        (([0, 1], 1, -1.0), ValueError, "weights is -1"),
        (([[0, 1]], [1], [1, 1]), ValueError, "weights has shape"),
        (([0, 1e300], 1, 1e300), np.linalg.LinAlgError, "overflow"),
    ],
)
def test_failed_add_changes_nothing(arguments, error, message, rng):
    fit = streamed(random(rng, (5, 2)), random(rng, 5), 0)
    before = fit.result().x
    with pytest.raises(error, match=message):
        fit.add(*arguments)
    assert_array_equal(fit.result().x, before)


def test_interrupted_add_or_merge_changes_nothing(monkeypatch, rng):
    fit = streamed(random(rng, (5, 2)), random(rng, 5), 0)
    before = fit.result().x

    def interrupt(*_):
        raise KeyboardInterrupt

    for name, call in [
        ("absorb_rows", lambda: fit.add(np.ones((3, 2)), np.ones(3))),
        ("merge_triangles", lambda: fit.merge(fit)),
    ]:
        with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
            patch.setattr(driver, name, interrupt)
            call()
    assert_array_equal(fit.result().x, before)


def test_bad_arguments():
    for forget in 0, 1.5, np.nan, "1":
        with pytest.raises(ValueError, match="forget must be"):
            hh.StreamingFit(2, forget=forget)
    fit = streamed(np.eye(2), np.ones(2), 2)
    others = hh.StreamingFit(3), hh.StreamingFit(2, forget=0.5), streamed(np.eye(2), np.eye(2), 2)
    for other, message in zip(others, ["n 3", "forget 0.5", "2 right sides"]):
        with pytest.raises(ValueError, match=message):
            fit.merge(other)
    with pytest.raises(TypeError, match="must be a StreamingFit"):
        fit.merge(hh.StreamingSolver(2))


def test_pickles_and_copies_go_on_alike(rng):
    a, b = random(rng, (400, 3)), random(rng, 400)
    fit = streamed(a[:150], b[:150], 0, forget=0.9)
    fits = [fit, pickle.loads(pickle.dumps(fit)), copy.copy(fit)]
    for each in fits:
        each.add(a[150:], b[150:])
    for each in fits:
        assert_array_equal(each.result().x, fit.result().x)
    with pytest.raises(ValueError, match="format version 2"):
        fit.__setstate__(fit.__getstate__() | {"version": 2})
    with pytest.raises(ValueError, match="'rows'"):
        fit.__setstate__(fit.__getstate__() | {"rows": np.ones((3, 3))})


def test_pickle_of_format_1_still_opens():
    fit = pickle.loads((Path(__file__).parents[1] / "data/fit_v1.pickle").read_bytes())
    fit.add([1, 2], 6)
    assert_allclose(fit.result().x, [0.5, 2.5])
