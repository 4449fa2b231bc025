"""Random and textbook matrices, and the readers of public data."""

import numpy as np
import scipy.io
import scipy.linalg

PAIR, PAIR_SIDE = np.array([[2.0, 1], [1, 3]]), np.array([4.0, 7])
TRIPLE, TRIPLE_SIDE = np.array([[2.0, 1, 1], [1, 3, 1], [1, 2, 4]]), np.array([7.0, 10, 17])
DEPENDENT = np.array([[3.0, 1, 7], [7, 9, 2], [10, 10, 9]])


def random(rng, shape, dtype=np.float64):
    values = rng.standard_normal(shape)
    if np.dtype(dtype).kind == "c":
        values = values + 1j * rng.standard_normal(shape)
    return values.astype(dtype)


def conditioned(rng, n, condition, dtype=np.float64, spectrum=None):
    """Dense, with singular values that fall geometrically unless they are given."""
    wide = np.promote_types(dtype, np.float64)
    left, right = (np.linalg.qr(random(rng, (n, n), wide))[0] for _ in range(2))
    values = np.geomspace(1, 1 / condition, n) if spectrum is None else spectrum
    return ((left * values) @ right).astype(dtype)


def singular_integers(rng, n, count):
    left, right = rng.integers(-9, 10, (count, n, n - 1)), rng.integers(-9, 10, (count, n - 1, n))
    return (left @ right).astype(np.float64)


def wildly_scaled(rng, structure, spread, n=40):
    """A diagonally dominant system, its rows and columns times random powers of two."""
    a = rng.uniform(-1, 1, (n, n))
    a = {"dense": a, "lower": np.tril(a), "upper": np.triu(a), "band": np.triu(np.tril(a, 1), -1)}[
        structure
    ]
    np.fill_diagonal(a, abs(a).sum(1) + 1)
    x = rng.uniform(1, 2, n) * rng.choice([-1, 1], n)
    rows, columns = 2.0 ** rng.integers(-spread, spread + 1, (2, n))
    return rows[:, None] * a * columns, rows * (a @ x), x / columns


def wilkinson(n=100):
    a = np.eye(n) - np.tri(n, k=-1)
    a[:, -1] = 1
    return a


def volterra(n=100):
    weights = np.tri(n) - np.eye(n) / 2
    weights[:, 0] = 0.5
    weights[0] = 0
    a = np.eye(n) - 2 / 3 * weights
    a[:, -1] -= 1 / 6
    return a


def shooting(blocks=201):
    flow = scipy.linalg.expm(0.3 * np.array([[-1 / 6, 1], [1, -1 / 6]]))
    a = np.eye(2 * blocks) - np.kron(np.eye(blocks, k=-1), flow)
    a[:2, -2:] = np.eye(2)
    return a


LU_DEFEATING = [wilkinson, volterra, shooting]


def application(data, name):
    a = scipy.io.mmread(data / "matrices" / f"{name}.mtx", spmatrix=False).toarray()
    return a.astype(np.promote_types(a.dtype, np.float64))


def application_system(data, name):
    with np.load(data / "solutions" / f"{name}.npz") as solution:
        return application(data, name), solution["b"], solution["x"]


def series_with_gaps(rng, count, m):
    """A quadratic design, and series with NaN here and there. One is empty, and one too short."""
    a, series = np.vander(np.linspace(0, 1, m), 3), random(rng, (count, m))
    series[rng.random(series.shape) < 0.2] = np.nan
    series[7], series[8, 2:] = np.nan, np.nan
    return a, series
