"""Fixed systems, whose answers must have the same bits on every processor and operating system.

They are built from integers by operations that IEEE 754 defines, so they too are the same anywhere.
"""

import hashlib

import numpy as np
import pytest
from numpy.testing import assert_array_equal
from support.oracles.nearest import nearest

import householder as hh


def scrambled(rows, columns):
    """Fractions from -1 to 1."""
    count = np.arange(1, rows * columns + 1, dtype=np.int64).reshape(rows, columns)
    return (count**3 % 20011 * 7919 % 20011 - 10005) / 10007


def systems():
    for n in 3, 16, 17, 40:
        i, j = np.ogrid[:n, :n]
        matrices = [
            scrambled(n, n),
            np.minimum(i, j) + 1.0,
            1 / (i + j + 1) + np.eye(n) / 1e9,
            np.ldexp(scrambled(n, n), (7 * i - 5 * j).astype(np.int32)),
            np.where(abs(i - j) <= 1, scrambled(n, n) + 3 * np.eye(n), 0),
        ]
        yield from ((a, scrambled(n, 2) + 0.5) for a in matrices)
    # Large enough to be factored in single precision.
    yield np.triu(np.tril(np.round(9 * scrambled(130, 130)), 60), -60), np.ones((130, 1))


@pytest.fixture(scope="module")
def solved():
    return [(a, b, nearest(a, b)) for a, b in systems()]


def test_each_answer_is_the_exact_one_rounded(solved):
    for a, b, x in solved:
        assert_array_equal(hh.solve(a, b), x, strict=True)
        assert_array_equal(hh.solve(a, b[:, 0]), x[:, 0])
        assert_array_equal(hh.solve(np.array([a] * 5), b)[4], x)


def test_the_exact_answers_are_the_same_everywhere(solved):
    """So the test above compares every platform with one set of bits."""
    digest = hashlib.sha256(b"".join((x + 0).astype("<f8").tobytes() for _, _, x in solved))
    assert digest.hexdigest()[:16] == "636cbbc1bf8c9ff0"
