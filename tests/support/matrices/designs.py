"""Design matrices that people build. Each takes a generator and a number of rows."""

import numpy as np
import pytest

# For tests on columns that are real, but too small to be told from rounding noise.
keeps_suspects = pytest.mark.filterwarnings("ignore:The rank of the matrix")


def polynomial(rng, m):
    return np.vander(rng.random(m), 9)


def raw_powers(rng, m):
    return np.vander(np.arange(1.0, m + 1), 6)


def years(rng, m):
    return np.vander(1990.0 + np.arange(m) % 31, 3)


def time_stamps(rng, m):
    seconds = 1.7e9 + np.cumsum(rng.integers(1, 100, m))
    return np.column_stack([np.ones(m), seconds, np.sin(seconds / 500)])


def dummies(rng, m):
    return np.column_stack([np.eye(4)[np.arange(m) % 4], rng.standard_normal(m)])


def decays(rng, m):
    return np.exp(-np.outer(np.linspace(0, 40, m), [0.5, 1, 2]))


def mixed_units(rng, m):
    return rng.standard_normal((m, 7)) * 10.0 ** rng.integers(-12, 12, 7)


def pinned(rng, m):
    a = rng.standard_normal((m, 5))
    a[rng.choice(m, 2, replace=False)] *= [[1e20], [1e9]]
    return a


def pinned_sparse(rng, m):
    """Constraints on some unknowns only, which agree in their first two columns."""
    a = rng.standard_normal((m, 5))
    a[rng.choice(m, 2, replace=False)] = 1e18 * np.array([[1, 3, 1, 0, 0], [1, 3, 2, 0, 0]])
    return a


def pinned_intercept(rng, m):
    a = np.vander(np.arange(m, dtype=float), 3)
    a[0] *= 1e30
    return rng.permutation(a)


def dummy_trap(rng, m):
    return np.column_stack([np.ones(m), dummies(rng, m), np.eye(3)[np.arange(m) % 3]])


def duplicated(rng, m):
    a = mixed_units(rng, m)
    return np.column_stack([a, a[:, 2], np.zeros(m), 4 * a[:, 5]])


def intervals(rng, m):
    start, length = 1.7e9 + np.arange(m), rng.integers(1, 6, m)
    return np.column_stack([np.ones(m), start, start + length, length])


def too_few_points(rng, m):
    return np.vander(np.arange(m) % 4 - 1.0, 6)


FULL_RANK = {
    make.__name__: make
    for make in (polynomial, raw_powers, years, time_stamps, dummies, decays, mixed_units, pinned,
                 pinned_sparse, pinned_intercept)
}  # fmt: skip
DEFICIENT = {make.__name__: make for make in (dummy_trap, duplicated, intervals, too_few_points)}


def build(name, rng, m):
    """With a noisy side, which is as heavy as its row where that is pinned."""
    a = (FULL_RANK | DEFICIENT)[name](rng, m)
    return a, rng.standard_normal(m) * (abs(a).max(1) if "pinned" in name else 1)


# For each joint of an arm, its Denavit-Hartenberg offset, length and twist in quarter turns.
ARMS = {
    "spherical wrist": [
        (0, 0, 1), (0, 0.43, 0), (0.15, 0.02, -1), (0.43, 0, 1), (0, 0, -1), (0, 0, 0)
    ],
    "three parallel axes": [
        (0.09, 0, 1), (0, -0.425, 0), (0, -0.39, 0), (0.11, 0, 1), (0.095, 0, -1), (0.08, 0, 0)
    ],
    "seven joints": [
        (0.34, 0, -1), (0, 0, 1), (0.4, 0, 1), (0, 0, -1), (0.4, 0, -1), (0, 0, 1), (0.126, 0, 0)
    ],
    "seven joints with offsets": [
        (0.333, 0, -1), (0, 0, 1), (0.316, 0.0825, 1), (0, -0.0825, -1), (0.384, 0, 1),
        (0, 0.088, 1), (0.107, 0, 0),
    ],
}  # fmt: skip


def jacobian(arm, angles):
    """From the joints' speeds to the velocity and the spin of the hand."""
    frames = [np.eye(4)]
    for (offset, length, twist), angle in zip(arm, angles):
        (c, ct), (s, st) = np.cos([angle, twist * np.pi / 2]), np.sin([angle, twist * np.pi / 2])
        link = [[c, -s * ct, s * st, length * c], [s, c * ct, -c * st, length * s]]
        frames.append(frames[-1] @ [*link, [0, st, ct, offset], [0, 0, 0, 1]])
    axes, origins = np.array(frames)[:-1, :3, 2], np.array(frames)[:, :3, 3]
    return np.hstack([np.cross(axes, origins[-1] - origins[:-1]), axes]).T
