"""Matrices as people build them, for the speed map. Each takes a generator and a size."""

from collections.abc import Callable

import numpy as np
from numpy.random import Generator


def normal(rng: Generator, n: int) -> np.ndarray:
    return rng.standard_normal((n, n))


def small_integers(rng: Generator, n: int) -> np.ndarray:
    """One entry in 19 is zero, which saves nothing."""
    while np.linalg.matrix_rank(a := rng.integers(-9, 10, (n, n)).astype(float)) < n:
        pass
    return a


def covariance(rng: Generator, n: int) -> np.ndarray:
    """Of a sample of variables that share three factors."""
    count = 3 * n + 5
    shared = rng.standard_normal((count, 3)) @ rng.standard_normal((3, n))
    return np.cov(shared + rng.standard_normal((count, n)), rowvar=False)


def mixed_units(rng: Generator, n: int) -> np.ndarray:
    units = 10 ** rng.uniform(-3, 3, n)
    return covariance(rng, n) * np.outer(units, units)


def autoregressive(rng: Generator, n: int) -> np.ndarray:
    """Its inverse is tridiagonal, but for rounding."""
    return 0.9 ** abs(np.subtract.outer(np.arange(n), np.arange(n)))


def _distances(rng: Generator, n: int) -> np.ndarray:
    points = rng.random((n, 2))
    return np.sqrt(np.square(points[:, None] - points).sum(-1))


def gaussian_kernel(rng: Generator, n: int) -> np.ndarray:
    return np.exp(-np.square(_distances(rng, n) / 0.3) / 2) + 1e-6 * np.eye(n)


def matern_kernel(rng: Generator, n: int) -> np.ndarray:
    """Of smoothness 3/2."""
    r = 3**0.5 * _distances(rng, n) / 0.3
    return (1 + r) * np.exp(-r) + 1e-6 * np.eye(n)


def steady_state(rng: Generator, n: int) -> np.ndarray:
    """The balance equations of a dense Markov chain, the last replaced by the sum."""
    a = rng.dirichlet(np.ones(n), n).T - np.eye(n)
    a[-1] = 1
    return np.ascontiguousarray(a)


def absorbing_chain(rng: Generator, n: int) -> np.ndarray:
    """I - Q, with about four moves from each state."""
    moves = rng.random((n, n)) * (rng.random((n, n)) < 4 / n)
    return np.eye(n) - moves / (moves.sum(1, keepdims=True) + 0.1)


def spline(rng: Generator, n: int) -> np.ndarray:
    """For the second derivatives of a natural cubic spline with uneven knots."""
    gaps = rng.uniform(0.5, 1.5, n + 1)
    return np.diag(2 * (gaps[:-1] + gaps[1:])) + np.diag(gaps[1:-1], 1) + np.diag(gaps[1:-1], -1)


def laplacian(rng: Generator, n: int) -> np.ndarray:
    """The five-point stencil, on the first n nodes of a square grid."""
    rows, columns = np.divmod(np.arange(n), np.ceil(n**0.5))
    apart = abs(np.subtract.outer(rows, rows)) + abs(np.subtract.outer(columns, columns))
    return 4 * np.eye(n) - (apart == 1)


def _constrained(rng: Generator, hessian: np.ndarray, n: int) -> np.ndarray:
    m = n - len(hessian)
    constraints = rng.standard_normal((m, n - m))
    return np.block([[hessian, constraints.T], [constraints, np.zeros((m, m))]])


def kkt(rng: Generator, n: int) -> np.ndarray:
    """A quadratic program with equality constraints."""
    return _constrained(rng, covariance(rng, n - n // 3), n)


def interior_point(rng: Generator, n: int) -> np.ndarray:
    """A step of a linear program, some way towards its solution."""
    return _constrained(rng, np.diag(10 ** rng.uniform(-4, 4, n - n // 3)), n)


def circuit(rng: Generator, n: int) -> np.ndarray:
    """Modified nodal analysis: resistors from 10 ohms to a megohm, and sources to the ground."""
    sources = 1 + n // 20
    nodes = n - sources
    links = np.triu(rng.random((nodes, nodes)) < 2 / nodes, 1) | np.eye(nodes, k=1, dtype=bool)
    links = links * 10 ** rng.uniform(-6, -1, links.shape)
    links += links.T
    conductance = np.diag(links.sum(1) + 1e-3 * (rng.random(nodes) < 0.2)) - links
    driven = np.eye(nodes)[rng.choice(nodes, sources, replace=False)]
    return np.block([[conductance, driven.T], [driven, np.zeros((sources, sources))]])


def collocation(rng: Generator, n: int) -> np.ndarray:
    """u'' - u at Chebyshev points, with the first and last rows replaced by boundary values."""
    x = np.cos(np.pi * np.arange(n) / (n - 1))
    weights = (-1.0) ** np.arange(n)
    weights[[0, -1]] *= 2
    derivative = np.outer(weights, 1 / weights) / (np.subtract.outer(x, x) + np.eye(n))
    derivative -= np.diag(derivative.sum(1))
    a = derivative @ derivative - np.eye(n)
    a[[0, -1]] = np.eye(n)[[0, -1]]
    return a


def lower_triangle(rng: Generator, n: int) -> np.ndarray:
    return np.linalg.cholesky(covariance(rng, n))


def upper_triangle(rng: Generator, n: int) -> np.ndarray:
    return np.linalg.qr(rng.standard_normal((2 * n, n)), mode="r")


FAMILIES: dict[str, Callable[[Generator, int], np.ndarray]] = {
    "random": normal,
    "small integers": small_integers,
    "covariance": covariance,
    "mixed units": mixed_units,
    "AR(1)": autoregressive,
    "Gaussian kernel": gaussian_kernel,
    "Matern kernel": matern_kernel,
    "Markov steady state": steady_state,
    "Markov absorbing": absorbing_chain,
    "spline band": spline,
    "2-D Laplacian": laplacian,
    "KKT": kkt,
    "interior point": interior_point,
    "circuit": circuit,
    "collocation": collocation,
    "lower triangle": lower_triangle,
    "upper triangle": upper_triangle,
    "complex": lambda rng, n: normal(rng, n) + 1j * normal(rng, n),
    "float32": lambda rng, n: normal(rng, n).astype(np.float32),
}
