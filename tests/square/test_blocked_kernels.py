"""The blocked kernels at the edges of their blocks, with no refinement to hide a fault."""

import numpy as np
import pytest
from support.matrices.basic import random
from support.oracles.measures import backward_error

import householder as hh


def normwise_error(a, b, x):
    """The backward error of the worst column, in eps."""
    eps = np.finfo(x.dtype).eps
    a, x = a.astype(complex), x.astype(complex)
    return (abs(a @ x - b).max(0) / (abs(a) @ abs(x)).max(0)).max() / eps


@pytest.mark.parametrize("n", [25, 26, 27, 49, 65, 67, 127, 131, 150])
@pytest.mark.parametrize("bandwidth", [2, 19, 1000])
def test_any_number_of_right_hand_sides(n, bandwidth, dtype, rng):
    a = np.triu(np.tril(random(rng, (n, n), dtype), bandwidth), -bandwidth)
    a += 4 * np.eye(n)
    f = hh.factor(a, tol=0)
    for nrhs in 3, 4, 7, 12, 13, 25, 49:
        # Leading zeros are skipped, as far as all in a group have them.
        b = np.tril(random(rng, (n, nrhs), dtype), max(nrhs - n // 2, -9))
        for trans, matrix in ("N", a), ("T", a.T):
            assert normwise_error(matrix, b, f.solve(b, trans=trans, refine="none")) < 30


@pytest.mark.parametrize("n", [17, 32, 47, 67, 130])
@pytest.mark.parametrize("bandwidth", [19, 1000])
@pytest.mark.parametrize("spread", [0, 500])
def test_a_lone_residual_in_either_order(n, bandwidth, spread, rng):
    """With scales so far apart, the sums overflow unless each entry is scaled."""
    for dtype in float, complex:
        a = np.triu(np.tril(random(rng, (n, n), dtype), bandwidth), -bandwidth) + 4 * np.eye(n)
        rows = 2.0 ** rng.integers(-2 * spread, 2 * spread + 1, n)
        a, b = rows[:, None] * a, rows * random(rng, (n,), dtype)
        by_rows, by_columns = (
            hh.solve_report(np.array(a, order=order), b, refine="none") for order in "CF"
        )
        assert by_rows.backward_error == by_columns.backward_error
        expected = backward_error(a, b, by_rows.x) * np.finfo(float).eps
        assert 0.99 * expected <= by_rows.backward_error <= 2.01 * expected


@pytest.mark.parametrize("place", [0, 63, 64, 130, 199])
def test_no_block_that_matters_is_skipped(place, dtype, rng):
    """One unknown outweighs the others, in any place of any block."""
    a, x = random(rng, (200, 200), dtype) + 30 * np.eye(200, dtype=dtype), np.zeros((200, 20))
    x[place] = rng.random(20)
    b = (a @ x).astype(dtype)
    assert backward_error(a, b, hh.solve(a, b)) <= 4


@pytest.mark.parametrize(
    "shape", [(8, 90), (9, 90), (11, 301), (90, 6), (130, 23), (135, 140), (21, 17001), (300, 1100)]
)
def test_factors_of_any_shape(shape, dtype, rng):
    a = random(rng, shape, dtype)
    lower, q = (each.astype(complex) for each in hh.lq(a))
    eps = np.finfo(dtype).eps
    assert abs(lower @ q - a).max() < 10 * eps * shape[1] ** 0.5
    assert abs(q @ q.conj().T - np.eye(len(q))).max() < 30 * eps


@pytest.mark.parametrize("n", [73, 300])
@pytest.mark.parametrize("blank", [slice(None), slice(16, 32), slice(-20, None)])
def test_whole_blocks_of_zero_rows(n, blank, dtype):
    a = np.eye(n, dtype=dtype)
    a[blank] = 0
    assert hh.det(a) == 0
    with pytest.raises(np.linalg.LinAlgError):
        hh.solve(a, np.ones(n, dtype))


@pytest.mark.parametrize("n", [19, 63, 64, 65, 128, 150])
@pytest.mark.parametrize("bandwidth", [1, 1000])
@pytest.mark.parametrize("layout", "CF")
def test_shuffled_blocks_at_the_edges_of_words(n, bandwidth, layout, dtype, rng):
    """A = L U, so its determinant is known. The first three unknowns depend on no others."""
    band = np.triu(np.tril(random(rng, (n, n), dtype), bandwidth), -bandwidth) / n
    upper = np.triu(band, 1) + np.eye(n, dtype=dtype)
    upper[:3, 3:] = 0
    a = (np.tril(band, -1) + np.eye(n, dtype=dtype)) @ upper
    b = random(rng, (n, 1), dtype)
    b[:3] = 0
    rows, columns = rng.permutation(n), rng.permutation(n)
    a, b = np.array(a[rows][:, columns], order=layout), b[rows]
    x = hh.solve(a, b, refine="none")
    assert normwise_error(a, b, x) < 30
    assert not x[columns < 3].any()
    inversions = sum(np.triu(order[:, None] > order).sum() for order in (rows, columns))
    assert abs(hh.det(a) - (-1) ** inversions) < 10 * n * np.finfo(dtype).eps
