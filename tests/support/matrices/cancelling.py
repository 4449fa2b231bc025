"""Matrices whose solutions hold exact zeros and ties, or hide entries behind their scales.

A residual of 32 digits cannot settle those. Each family takes a generator and a size.
"""

import numpy as np
import scipy.linalg

from support.matrices.gallery import tridiagonal

FAMILIES = {}


def family(make):
    FAMILIES[make.__name__] = make
    return make


@family
def lopsided_band(rng, n):
    """Well conditioned only under scales that double from each unknown to the next."""
    return tridiagonal(n, 4, 4, 1)


@family
def queue(rng, n):
    """For the steady state of a queue, in which each length is an eighth as likely as the last."""
    a = tridiagonal(n, 1 / 8, 0, 1)
    a -= np.diag(a.sum(0))
    a[-1] = 1
    return a


@family
def running_sums(rng, n):
    """Half of the sums of two numbers are ties. Only the later unknowns are thirds."""
    return np.diag(1.0 + 2 * (np.arange(n) > n // 2)) - np.eye(n, k=-1)


@family
def sums_and_differences(rng, n):
    """A dense matrix with pairs of unknowns that are (p + q) / 2 and (p - q) / 2."""
    a = rng.standard_normal((n, n))
    pairs = np.kron(np.eye(n // 4), [[1, 1], [1, -1]])
    a[: len(pairs)] = np.pad(pairs, ((0, 0), (0, n - len(pairs))))
    return a


@family
def mirrored(rng, n):
    """The same from either end, so an odd side gives an odd solution."""
    a = rng.standard_normal((n, n))
    return a + a[::-1, ::-1]


@family
def even_kernel(rng, n):
    return scipy.linalg.toeplitz(np.exp(-np.square(np.arange(n) / 2)))


@family
def rotations(rng, n):
    """A product of rotations by 45 degrees."""
    a = np.eye(n)
    for k in range(n - 1):
        a[k], a[k + 1] = 0.5**0.5 * (a[k] + a[k + 1]), 0.5**0.5 * (a[k + 1] - a[k])
    return a


@family
def one_decimal(rng, n):
    return rng.integers(1, 10, (n, n)) / 10
