"""Larger dense calls of every kind, with default options."""

from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import numpy as np
from everyday import against_numpy, factored
from systems import random
from timing import Case

import householder

# Where the route depends on the matrix, a case is timed on all of these.
SEEDS = range(5)


def kernel_matrix(n: int, seed: int) -> np.ndarray:
    points = np.random.default_rng(seed).random((n, 3))
    return np.exp(-np.square(points[:, None] - points).sum(-1) / 0.5) + 1e-6 * np.eye(n)


def _seeded(label: str, make: Callable[[int], Any], seeds: range) -> Iterator[Case]:
    for seed in seeds:
        a = make(seed)
        yield against_numpy(f"{label} #{seed}", "solve", a, random(a.shape[:1], a.dtype, seed))


def dense(quick: bool) -> Iterator[Case]:
    """One dense matrix."""
    seeds = SEEDS[: 1 if quick else None]
    for n in 40, 100, 400, 1000:
        real, a = partial(random, (n, n), np.float64), random((n, n))
        yield from _seeded(f"solve n={n}", real, seeds)
        yield from _seeded(f"Fortran order n={n}", lambda seed, real=real: real(seed).T, seeds)
        yield from _seeded(f"complex128 n={n}", partial(random, (n, n), np.complex128), seeds)
        yield from _seeded(f"kernel matrix n={n}", partial(kernel_matrix, n), seeds)
        for name, flops in ("slogdet", 4 / 3), ("inv", 11 / 3):
            case = against_numpy(f"{name} n={n}", name, a)
            case.flops = flops * n**3
            yield case
        yield list(factored(n))[1]


def sides(quick: bool) -> Iterator[Case]:
    """Many right sides."""
    for n, k in (100, 100), (400, 40), (1000, 1000), (30, 50_000), (3, 50_000):
        yield against_numpy(f"{k} sides n={n}", "solve", random((n, n)), random((n, k), seed=1))


def limits(quick: bool) -> Iterator[Case]:
    """Large calls, against a real matrix product of as many flops in the same precision."""
    n = 1000
    a, b = random((n, n)), random((n,), seed=1)
    for label, flops, precision, name, *operands in (
        ("solve", 4 / 3, np.float32, "solve", a, b),
        ("Fortran order", 4 / 3, np.float32, "solve", a.T, b),
        ("complex128", 16 / 3, np.float32, "solve", random((n, n), np.complex128), b),
        ("kernel matrix", 4 / 3, np.float64, "solve", kernel_matrix(n, 0), b),
        ("slogdet", 4 / 3, np.float64, "slogdet", a),
        ("inv", 11 / 3, np.float64, "inv", a),
        ("n sides", 25 / 3, np.float64, "solve", a, random((n, n), seed=1)),
    ):
        left, right = (random((n, round(flops * n / 2)), precision, seed) for seed in (0, 1))
        calls = {
            "householder": partial(getattr(householder, name), *operands),
            "product": partial(np.matmul, left, right.T, out=np.empty((n, n), precision)),
        }
        # The two share no answer. The suites above check ours.
        yield Case(f"{label} n={n}", calls, lambda _: np.nan, flops * n**3)
