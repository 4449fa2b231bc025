"""`factor`, and what a `Factorization` does."""

import copy
import pickle
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from support.matrices.basic import random, wildly_scaled
from support.oracles.measures import backward_error, eps, relative_error

import householder as hh


@pytest.mark.parametrize("n", [1, 3, 17, 65, 130])
@pytest.mark.parametrize("sides", [1, 25])
def test_every_transposition(n, sides, dtype, rng):
    a, b = random(rng, (n, n), dtype), random(rng, (n, sides), dtype)
    f = hh.factor(a)
    assert (f.shape, f.dtype) == (a.shape, dtype)
    for trans, matrix in ("N", a), ("T", a.T), ("H", a.conj().T):
        for refine, limit in ("auto", 4), ("extra", 1), ("none", 100):
            assert backward_error(matrix, b, f.solve(b, trans=trans, refine=refine)) <= limit


@pytest.mark.parametrize("refine", ["auto", "none"])
def test_sides_of_a_wider_dtype(refine, rng):
    a, b = random(rng, (30, 30), np.float32), random(rng, (2, 30, 3), np.complex128)
    x = hh.factor(a).solve(b, trans="H", refine=refine)
    assert x.dtype == np.complex128
    assert backward_error(a.T, b, x) <= 4


def test_wild_scaling_in_both_directions(rng):
    for _ in range(50):
        a, b, x = wildly_scaled(rng, "band", 26)
        assert_allclose(hh.factor(a).solve(b), x, rtol=1e-12)
        assert_allclose(hh.factor(a.T).solve(b, trans="T"), x, rtol=1e-12)


@pytest.mark.parametrize("n", [0, 4, 40])
def test_inverse_and_determinant(n, dtype, rng):
    a = random(rng, (n, n), dtype)
    f, tolerance = hh.factor(a), 1e4 * eps(dtype)
    assert_allclose(f.inv(), np.linalg.inv(a), atol=tolerance, strict=True)
    assert_allclose(f.det(), np.linalg.det(a), rtol=tolerance, strict=True)
    assert_allclose(f.slogdet(), np.linalg.slogdet(a), rtol=tolerance)


def test_is_immutable_and_owns_its_matrix(rng):
    a, b = random(rng, (20, 20)), random(rng, 20)
    f = hh.factor(a)
    before = f.solve(b)
    a[:] = 0
    with pytest.raises(AttributeError):
        f.rcond = 1
    assert_array_equal(f.solve(b), before)


def test_is_shared_between_threads(rng):
    f, sides = hh.factor(random(rng, (200, 200))), random(rng, (32, 200))
    with ThreadPoolExecutor(8) as pool:
        assert_array_equal(list(pool.map(f.solve, sides)), [f.solve(b) for b in sides])


def test_bad_arguments():
    with pytest.raises(np.linalg.LinAlgError, match="stack"):
        hh.factor(np.ones((2, 2, 2)))
    with pytest.raises(ValueError, match="trans must be"):
        hh.factor(np.eye(2)).solve([1, 1], trans="C")


@pytest.mark.parametrize("n", [0, 70])
def test_pickle_round_trip(n, dtype, rng):
    f, b = hh.factor(random(rng, (n, n), dtype)), random(rng, n, dtype)
    for twin in pickle.loads(pickle.dumps(f)), copy.deepcopy(f):
        assert twin.rcond == f.rcond
        assert_array_equal(twin.solve(b, refine="none"), f.solve(b, refine="none"), strict=True)


@pytest.mark.parametrize(("version", "corner"), [(1, -16j), (2, 0)])
def test_pickle_of_every_format_still_opens(version, corner):
    a = np.array([[2, 1j, 0], [40, 8, corner], [0.5, 0.25, 1 + 1j]])
    a = a if version == 1 else a[::-1]
    f = pickle.loads(
        (Path(__file__).parents[1] / f"data/factorization_v{version}.pickle").read_bytes()
    )
    x = np.array([1, 2j, 3])
    assert relative_error(f.solve(a @ x, refine="none"), x) < 1e-14
    assert relative_error(f.solve(a.T @ x, trans="T"), x) < 1e-14
    assert f.det() == pytest.approx(np.cross(a[0], a[1]) @ a[2])


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"version": 3}, "format version 3"),
        ({"order": np.zeros((3, 2), int)}, "'order'"),
        ({"a": np.ones((3, 3))}, "'order'"),
        ({"factors": np.ones((2, 3))}, "'factors'"),
        ({"pivots": np.ones(3, np.float32)}, "'pivots'"),
        ({"a": np.ones((3, 4))}, "'a'"),
        ({"row_scale": np.zeros(3)}, "'row_scale'"),
        ({"weights": None}, "'weights'"),
        ({"tol": "0"}, "'tol'"),
    ],
)
def test_bad_pickle_is_refused(change, message, monkeypatch):
    f = hh.factor(np.eye(3))
    state = f.__getstate__() | change
    monkeypatch.setattr(hh.Factorization, "__getstate__", lambda _: state)
    with pytest.raises(ValueError, match=message):
        pickle.loads(pickle.dumps(f))


def test_many_long_sides(rng):
    a, b = random(rng, (1601, 1601)), random(rng, (1601, 259))
    f = hh.factor(a)
    for trans, matrix in ("N", a), ("T", a.T):
        assert relative_error(f.solve(b, trans=trans), np.linalg.solve(matrix, b)) < 1e-9
