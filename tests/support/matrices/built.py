"""Matrices from test collections and applications, on which solvers lose digits.

Each family takes a generator and a size. The first group follows the definitions of Higham's Test
Matrix Toolbox; the others are systems as optimizers, integrators and finite elements build them.
"""

import numpy as np
import scipy.linalg

from support.matrices.gallery import tridiagonal

FAMILIES = {}


def family(make):
    FAMILIES[make.__name__] = make
    return make


def _indices(n):
    """Of the rows and of the columns, from 1."""
    return np.indices((n, n)) + 1.0


def bordered(inner, border):
    zeros = np.zeros((len(border),) * 2)
    return np.block([[inner, border.T], [border, zeros]])


def _gram(vectors):
    product = vectors @ vectors.T
    return (product + product.T) / 2


@family
def clement(rng, n):
    """Shifted, since it is singular for odd n."""
    steps = np.arange(1.0, n)
    return np.diag(steps, 1) + np.diag(steps[::-1], -1) + np.eye(n) / 2


@family
def lehmer(rng, n):
    i, j = _indices(n)
    return np.minimum(i, j) / np.maximum(i, j)


@family
def minij(rng, n):
    return np.minimum(*_indices(n))


@family
def fiedler(rng, n):
    points = np.sort(rng.random(n))
    return abs(np.subtract.outer(points, points))


@family
def parter(rng, n):
    i, j = _indices(n)
    return 1 / (i - j + 0.5)


@family
def grcar(rng, n):
    return sum(np.eye(n, k=k) for k in range(4)) - np.eye(n, k=-1)


@family
def dorr(rng, n):
    """Convection and diffusion by upwind differences, with a turning point."""
    h = 1 / (n + 1)
    diffusion, wind = 0.02 / h**2, (0.5 - h * np.arange(1, n + 1)) / h
    below, above = diffusion + np.maximum(-wind, 0), diffusion + np.maximum(wind, 0)
    return np.diag(below + above) - np.diag(below[1:], -1) - np.diag(above[:-1], 1)


@family
def lesp(rng, n):
    k = np.arange(2.0, n + 1)
    return np.diag(k, 1) + np.diag(1 / k, -1) - np.diag(2 * np.arange(n) + 5.0)


@family
def kahan(rng, n):
    """With an angle that keeps its condition, by columns, under a few thousand."""
    cosine = 6 / (n + 6)
    rows = np.sqrt(1 - cosine**2) ** np.arange(n)
    return rows[:, None] * (np.eye(n) - cosine * np.tri(n, k=-1).T)


@family
def frank(rng, n):
    """Its determinant is 1, and from n = 17 on it is singular to working precision."""
    return np.triu(n + 1 - np.maximum(*_indices(n)), -1)


@family
def hilbert(rng, n):
    """Likewise singular to working precision."""
    return scipy.linalg.hilbert(n)


@family
def riemann(rng, n):
    i, j = _indices(n) + 1
    return np.where(j % i == 0, i - 1, -1.0)


@family
def sorted_gaussian_kernel(rng, n):
    """Neighbouring rows are nearly alike."""
    points = np.sort(rng.random(n))
    return np.exp(-50 * np.subtract.outer(points, points) ** 2) + 1e-7 * np.eye(n)


@family
def pei(rng, n):
    return np.ones((n, n)) + 0.01 * np.eye(n)


@family
def chebyshev_vandermonde(rng, n):
    angles = np.pi * (np.arange(n) + rng.uniform(0.2, 0.8, n)) / n
    return np.cos(np.outer(np.arange(n), angles))


@family
def randsvd(rng, n):
    left, right = np.linalg.qr(rng.standard_normal((2, n, n)))[0]
    return (left * np.geomspace(1, 1e-10, n)) @ right


@family
def interior_point(rng, n):
    """Near the solution, each variable's barrier term is huge or tiny."""
    m = n // 3
    basic = rng.permutation(n - m) < m
    barrier = np.where(basic, 1e-10, 1e10) * 10 ** rng.uniform(-1, 1, n - m)
    return bordered(np.diag(barrier), rng.standard_normal((m, n - m)))


@family
def central_path(rng, n):
    """On the way there, the barrier terms have all sizes. The constraints are sparse."""
    m = n // 3
    constraints = rng.standard_normal((m, n - m)) * (rng.random((m, n - m)) < 0.2)
    return bordered(np.diag(10 ** rng.uniform(-8, 8, n - m)), constraints + np.eye(m, n - m))


@family
def quadratic_program(rng, n):
    m = n // 4
    hessian = _gram(rng.standard_normal((n - m, n))) / n
    barrier = np.diag(10 ** rng.uniform(-8, 8, n - m))
    return bordered(hessian + barrier, rng.standard_normal((m, n - m)))


@family
def tiny_diis(rng, n):
    """Pulay's mixing: the Gram matrix of residuals that have all but vanished, in a border."""
    return bordered(_gram(1e-10 * rng.standard_normal((n - 1, 3 * n))), np.ones((1, n - 1)))


@family
def graded_diis(rng, n):
    """The residuals shrink with each iteration."""
    residuals = np.geomspace(1, 1e-12, n - 1)[:, None] * rng.standard_normal((n - 1, 3 * n))
    return bordered(_gram(residuals), np.ones((1, n - 1)))


@family
def kriging(rng, n):
    """A small exponential covariance, with a linear trend in metres."""
    m = 3 if n > 6 else 1
    points = rng.uniform(0, 1000, (n - m, 2))
    distances = np.sqrt(np.square(points[:, None] - points).sum(-1))
    trend = np.vstack([np.ones(n - m), points.T])[:m]
    return bordered(1e-18 * np.exp(-distances / 200), trend)


@family
def kinetics(rng, n):
    """I - hJ for first-order reactions whose rates span twelve decades."""
    links = (rng.random((n, n)) < 2 / n) | np.eye(n, k=-1, dtype=bool)
    rates = links * (1 - np.eye(n)) * 10 ** rng.uniform(-4, 8, (n, n))
    return np.eye(n) - 1e-2 * (rates - np.diag(rates.sum(0)))


@family
def brusselator(rng, n):
    """I - hJ for two species that react and diffuse on a line, stored cell by cell."""
    cells = (n + 1) // 2
    u, v = 1 + np.sin(np.linspace(0, 6, cells)), rng.uniform(2, 4, cells)
    reactions = [[[2 * p * q - 4, p * p], [3 - 2 * p * q, -p * p]] for p, q in zip(u, v)]
    diffusion = np.kron(tridiagonal(cells, 1, -2, 1), np.eye(2)) * (cells + 1) ** 2 / 50
    return np.eye(n) - 0.1 * (scipy.linalg.block_diag(*reactions) + diffusion)[:n, :n]


@family
def pendulums(rng, n):
    """An implicit step of a constrained mechanism, whose condition grows as the step shrinks."""
    m = n // 5
    k, step = (n - m) // 2, 1e-6
    a = np.diag(np.append(rng.uniform(1, 9, n - m) / step, np.zeros(m)))
    constraints = np.eye(m, k) - rng.uniform(0.2, 1, (m, k)) * np.eye(m, k, 1)
    a[:k, k : 2 * k], a[k : 2 * k, :k] = -np.eye(k), tridiagonal(k, -50, 100, -50)
    a[k : 2 * k, n - m :], a[n - m :, :k] = constraints.T, constraints
    return a


def _beam(rng, n):
    """The stiffness of a steel beam in cubic elements: a deflection and a slope at each node."""
    a = np.zeros((n + 3, n + 3))
    shape = np.array([[12, 6, -12, 6], [6, 4, -6, 2], [-12, -6, 12, -6], [6, 2, -6, 4]])
    for start in range(0, n - 2, 2):
        length = rng.uniform(0.05, 0.15)
        units = np.array([1, length, 1, length])
        a[start : start + 4, start : start + 4] += 2e6 / length**3 * shape * np.outer(units, units)
    return a[:n, :n]


@family
def clamped_beam(rng, n):
    """A cantilever, held by huge diagonal entries."""
    a = _beam(rng, n)
    a[0, 0] = a[1, 1] = 1e30
    return a


@family
def supported_beam(rng, n):
    """On stiff springs at every fifth node, and with two nodes tied by a penalty."""
    a = _beam(rng, n) + np.diag(1e20 * (np.arange(n) % 10 == 0))
    a[1, 1] += 1e20
    tie = np.eye(n)[n // 4 * 2] - np.eye(n)[n // 4 * 2 - 2]
    return a + 1e14 * np.outer(tie, tie)


@family
def beam_with_multipliers(rng, n):
    return bordered(_beam(rng, n - 2), np.eye(2, n - 2))


@family
def graded_companion(rng, n):
    """Of a polynomial whose coefficients fall steadily."""
    return scipy.linalg.companion(rng.uniform(0.5, 2, n + 1) * np.geomspace(1, 1e-15, n + 1))


def to_dtype(rng, a, dtype):
    """A complex member has each row and column turned by a phase. Symmetric becomes Hermitian."""
    if np.dtype(dtype).kind != "c":
        return a.astype(dtype)
    rows, columns = np.exp(2j * np.pi * rng.random((2, len(a))))
    if not np.array_equal(a, a.T):
        return (rows[:, None] * a * columns).astype(dtype)
    turned = rows[:, None] * a * rows.conj()
    return ((turned + turned.conj().T) / 2).astype(dtype)


def build(name, rng, n, dtype=np.float64):
    return to_dtype(rng, FAMILIES[name](rng, n), dtype)


def in_other_units(rng, a):
    """Rows and columns times powers of two, over 24 decades each (6 in single precision)."""
    reach = 10 if np.finfo(a.dtype).bits == 32 else 40
    rows, columns = 2.0 ** rng.integers(-reach, reach + 1, (2, len(a)))
    return rows, rows if np.array_equal(a, a.conj().T) else columns
