"""Matrices whose entries, or those of their inverses, span hundreds of decades.

Refinement gains 16 digits in a round, so these are the ones on which it can take longest. Each
family takes a generator and a size.
"""

import numpy as np
import scipy.linalg

from support.matrices.gallery import tridiagonal

FAMILIES = {}


def family(make):
    FAMILIES[make.__name__] = make
    return make


def _distances(n):
    """Between sorted points on a line, unevenly spaced and about 1 apart."""
    i = np.arange(n)
    points = np.sort(n * (i * 0.6180339887 % 1) + 0.4 * np.cos(i * i))
    return abs(np.subtract.outer(points, points))


@family
def matern(rng, n):
    d = _distances(n)
    return (1 + d) * np.exp(-d) + 1e-6 * np.eye(n)


@family
def smooth_matern(rng, n):
    points = np.sort(rng.uniform(0, n, n))
    d = abs(np.subtract.outer(points, points))
    return (1 + d + d * d / 3) * np.exp(-d) + 1e-6 * np.eye(n)


@family
def exponential_kernel(rng, n):
    return np.exp(-_distances(n))


@family
def distances(rng, n):
    return _distances(n)


@family
def narrow_gaussian(rng, n):
    return scipy.linalg.toeplitz(np.exp(-2.0 * np.arange(n) ** 2)) + 0.01 * np.eye(n)


@family
def scattered_gaussian(rng, n):
    points = rng.random((n, 2))
    return np.exp(-np.square(points[:, None] - points).sum(-1) / 0.0002) + 0.01 * np.eye(n)


@family
def penalized_grid(rng, n):
    """The five-point Laplacian, with boundary values imposed on two edges by a huge diagonal."""
    rows, columns = np.divmod(np.arange(n), np.ceil(n**0.5))
    apart = abs(np.subtract.outer(rows, rows)) + abs(np.subtract.outer(columns, columns))
    return np.diag(4 + 1e30 * (rows * columns == 0)) - (apart == 1)


@family
def screened(rng, n):
    """The identity, and a dense coupling that fades by eight e-folds from each row to the next."""
    fading = np.exp(-8.0 * np.arange(n))
    return np.eye(n) + fading[:, None] * rng.standard_normal((n, n)) * fading


@family
def propagator(rng, n):
    return scipy.linalg.expm(0.1 * tridiagonal(n, 0.5, -2, 1))


@family
def heat_kernel(rng, n):
    return scipy.linalg.expm(tridiagonal(n, 1, -2, 1) / 2)


@family
def powers(rng, n):
    """Singular to working precision from n = 22."""
    return np.vander(np.linspace(0, 1, n))


@family
def rates(rng, n):
    """For the steady state of a chain whose rates span nine decades."""
    links = (rng.random((n, n)) < 3 / n) | np.roll(np.eye(n, dtype=bool), 1, 1)
    moves = links * (1 - np.eye(n)) * 10 ** rng.uniform(-4, 5, (n, n))
    a = (moves - np.diag(moves.sum(1))).T.copy()
    a[-1] = 1
    return a
