"""Families of matrices that people build. Each takes a generator and a size."""

import numpy as np
import scipy.linalg

FAMILIES = {}


def family(make):
    FAMILIES[make.__name__] = make
    return make


def tridiagonal(n, below, on, above):
    return below * np.eye(n, k=-1) + on * np.eye(n) + above * np.eye(n, k=1)


def _dominant(rng, pattern):
    a = rng.uniform(-1, 1, pattern.shape) * pattern
    np.fill_diagonal(a, abs(a).sum(1) + 0.5)
    return a


@family
def normal(rng, n):
    return rng.standard_normal((n, n))


@family
def integer(rng, n):
    return rng.integers(-9, 10, (n, n)) + 0.0


@family
def sparse_integer(rng, n):
    return rng.integers(-3, 4, (n, n)) * (rng.random((n, n)) < 3 / n) + 4.0 * np.eye(n)


@family
def diagonal(rng, n):
    return np.diag(10.0 ** rng.uniform(-8, 8, n))


@family
def upper(rng, n):
    return np.triu(rng.standard_normal((n, n))) / n**0.5 + np.diag(rng.uniform(1, 3, n))


@family
def lower(rng, n):
    return upper(rng, n).T


@family
def block_triangular(rng, n):
    block = np.cumsum(rng.random(n) < 0.3)
    coupled = (block[:, None] < block) & (rng.random((n, n)) < 0.3)
    return rng.standard_normal((n, n)) * ((block[:, None] == block) + coupled / n**0.5)


@family
def hessenberg(rng, n):
    return np.triu(rng.standard_normal((n, n)), -1) + 2 * n**0.5 * np.eye(n)


@family
def band(rng, n):
    return np.triu(np.tril(rng.standard_normal((n, n)), 3), -2) + np.eye(n)


@family
def laplacian(rng, n):
    return tridiagonal(n, -1, 2, -1) * (n + 1) ** 2


@family
def implicit_step(rng, n):
    """A step of the heat equation. Its inverse decays quickly away from the diagonal."""
    return np.eye(n) + 10 ** rng.uniform(-4, 0) * tridiagonal(n, -1, 2, -1)


@family
def periodic(rng, n):
    shift = np.roll(np.eye(n), 1, 1)
    return 4 * np.eye(n) + shift + rng.uniform(0, 2) * shift.T


@family
def arrow(rng, n):
    pattern = np.eye(n)
    pattern[0] = pattern[:, 0] = 1
    return _dominant(rng, pattern)


@family
def network(rng, n):
    """Conductances over four decades, with one node tied to the ground."""
    links = np.triu(rng.random((n, n)) < 2 / n, 1) | np.eye(n, k=1, dtype=bool)
    links = links * 10 ** rng.uniform(-2, 2, (n, n))
    links += links.T
    return np.diag(links.sum(1) + np.eye(n)[0]) - links


@family
def markov(rng, n):
    """The equations for the steady state of a chain, the last replaced by the sum."""
    rates = rng.random((n, n)) * (rng.random((n, n)) < 3 / n) + np.roll(np.eye(n), 1, 1) / 10
    a = (rates - np.diag(rates.sum(1))).T
    a[-1] = 1
    return a


@family
def absorbing(rng, n):
    moves = rng.random((n, n)) * (rng.random((n, n)) < 2 / n)
    return np.eye(n) - moves / (moves.sum(1, keepdims=True) + 0.1)


@family
def decay_chain(rng, n):
    rates = 10 ** rng.uniform(-3, 3, n)
    return np.diag(rates[:-1], -1) - np.diag(rates)


@family
def penalty(rng, n):
    """Boundary values that are imposed by a huge diagonal entry."""
    a = tridiagonal(n, -1, 2, -1)
    a[0, 0] = a[-1, -1] = 10.0 ** rng.choice([12, 20, 30])
    return a


@family
def saddle(rng, n):
    """A minimum under constraints."""
    m = n // 3
    constraints = rng.standard_normal((m, n - m))
    return np.block(
        [[np.diag(rng.uniform(1, 9, n - m)), constraints.T], [constraints, np.zeros((m, m))]]
    )


@family
def graded(rng, n):
    rows, columns = np.geomspace(1, 10 ** -rng.uniform(3, 12, 2), n).T
    return rows[:, None] * rng.standard_normal((n, n)) * columns


@family
def graded_band(rng, n):
    sizes = np.geomspace(1, 10 ** rng.uniform(-12, 12), n)
    return _dominant(rng, tridiagonal(n, 1, 1, 1)) * sizes


@family
def covariance(rng, n):
    """Of variables in different units."""
    samples = rng.standard_normal((2 * n + 2, n)) * 10 ** rng.uniform(-3, 3, n)
    a = samples.T @ samples
    return (a + a.T) / 2


@family
def autoregressive(rng, n):
    """Its inverse is tridiagonal, but for the rounding of its entries."""
    return scipy.linalg.toeplitz(rng.choice([0.5, 0.9]) ** np.arange(n))


@family
def kernel(rng, n):
    points = np.sort(rng.uniform(0, n / 3, n))
    return np.exp(-(np.subtract.outer(points, points) ** 2)) + 1e-3 * np.eye(n)


@family
def vandermonde(rng, n):
    return np.vander(np.cos(np.pi * (np.arange(n) + 0.5) / n), increasing=True)


@family
def companion(rng, n):
    return scipy.linalg.companion(rng.uniform(0.5, 2, n + 1))


@family
def affine(rng, n):
    """A rotation and a shift, in homogeneous coordinates."""
    a = np.eye(n)
    a[:-1, :-1] = np.linalg.qr(rng.standard_normal((n - 1, n - 1)))[0]
    a[:-1, -1] = 100 * rng.standard_normal(n - 1)
    return a


def build(name, rng, n, dtype=np.float64, shuffled=False):
    """A complex member has each row and column turned by a phase."""
    a = FAMILIES[name](rng, n)
    if np.dtype(dtype).kind == "c":
        rows, columns = rng.choice([1, 1j, 1 + 1j, 2 - 1j], (2, n))
        a = rows[:, None] * a * columns
    if shuffled:
        a = a[rng.permutation(n)][:, rng.permutation(n)]
    return a.astype(dtype)


def right_sides(rng, a):
    """A random column, two unit vectors, ones, and a column of a."""
    n = len(a)
    units = np.eye(n)[:, [0, rng.integers(n)]]
    columns = [rng.standard_normal(n), units, np.ones(n), a[:, rng.integers(n)]]
    return np.column_stack(columns).astype(a.dtype)
