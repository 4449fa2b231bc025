"""`inv`, `det`, `slogdet` and `lq` on plain input."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from support.matrices.basic import DEPENDENT, random, wildly_scaled
from support.oracles.measures import eps, relative_error

import householder as hh

SHAPES = [
    (1, 1),
    (19, 2, 2),
    (19, 3, 3),
    (2, 5, 4, 4),
    (9, 8, 8),
    (5, 20, 20),
    (70, 70),
    (150, 150),
]


@pytest.mark.parametrize("shape", SHAPES)
def test_agreement_with_numpy(shape, dtype, rng):
    a = random(rng, shape, dtype) / dtype.type(shape[-1] ** 0.5 / 1.5)
    tolerance = 1e-10 + 2 * eps(dtype)
    assert hh.inv(a).dtype == dtype
    assert relative_error(hh.inv(a), np.linalg.inv(a)) < tolerance
    assert_allclose(hh.det(a), np.linalg.det(a), rtol=tolerance, strict=True)
    for ours, numpys in zip(hh.slogdet(a), np.linalg.slogdet(a)):
        assert_allclose(ours, numpys, rtol=tolerance, atol=tolerance, strict=True)


def test_singular_matrices():
    with pytest.raises(hh.IllConditionedError):
        hh.inv(DEPENDENT)
    assert_array_equal(np.isnan(hh.inv([DEPENDENT, np.eye(3)], errors="nan")).sum((1, 2)), [9, 0])
    assert abs(hh.det(DEPENDENT)) < 1e-12
    assert hh.slogdet(np.diag([1, 0, 2])) == (0, -np.inf)
    assert hh.det(np.ones((200, 200))) == 0


def test_determinants_out_of_range():
    assert hh.det(-1e200 * np.eye(3)) == -np.inf
    assert hh.det(np.float32(1e30) * np.eye(2, dtype=np.float32)) == np.inf
    assert hh.det(np.diag([1e300, 1e300, 1e-300, 1e-300])) == pytest.approx(1)
    assert hh.slogdet(1e-200 * np.eye(30)).logabsdet == pytest.approx(-6000 * np.log(10))


@pytest.mark.parametrize("structure", ["dense", "upper", "band"])
def test_wild_scaling(structure, rng):
    for _ in range(20):
        plain = wildly_scaled(rng, structure, 0, 20)[0]
        rows, columns = 2.0 ** rng.integers(-26, 27, (2, 20))
        a = rows[:, None] * plain * columns
        assert relative_error(hh.inv(a), np.linalg.inv(plain) / rows / columns[:, None]) < 1e-12
        expected = np.linalg.det(plain) * rows.prod() * columns.prod()
        assert hh.det(a) == pytest.approx(expected, rel=1e-10)


@pytest.mark.parametrize("mode", ["reduced", "complete"])
@pytest.mark.parametrize(
    "shape",
    [(0, 3), (3, 0), (1, 1), (5, 9), (9, 5), (2, 3, 40, 7), (130, 200), (200, 130), (70, 3)],
)
def test_lq(shape, mode, dtype, rng):
    a = random(rng, shape, dtype)
    lower, q = hh.lq(a, mode=mode)
    inner = shape[-1] if mode == "complete" else min(shape[-2:])
    assert (lower.shape[-1], q.shape[-2], lower.dtype, q.dtype) == (inner, inner, dtype, dtype)
    assert_array_equal(lower, np.tril(lower))
    assert_allclose(lower @ q, a, atol=200 * eps(dtype))
    assert abs(q @ q.conj().swapaxes(-1, -2) - np.eye(inner)).max(initial=0) < 50 * eps(dtype)


def test_lq_of_extreme_and_singular_matrices(dtype):
    info = np.finfo(dtype)
    for scale in 1, info.max / 64, info.tiny * 1024:
        lower, q = hh.lq(np.full((60, 60), scale, dtype))
        assert_allclose(lower / scale @ q, 1, atol=200 * eps(dtype))
        assert_allclose(q @ q.conj().T, np.eye(60), atol=200 * eps(dtype))
    with pytest.raises(np.linalg.LinAlgError, match="overflow"):
        hh.lq(np.full((2, 9), info.max / 2, dtype))
