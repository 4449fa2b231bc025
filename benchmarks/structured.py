"""Matrices that are mostly zeros, held dense."""

import os
from collections.abc import Iterator
from functools import partial
from pathlib import Path

import numpy as np
import scipy.io
import scipy.linalg
from systems import backward_error, random
from timing import Case

import householder


def band(n: int, below: int, above: int) -> np.ndarray:
    """Random, with a diagonal that keeps it well conditioned."""
    a = np.triu(np.tril(random((n, n)), above), -below)
    a[np.diag_indices(n)] += 2 * (below + above) ** 0.5 + 1
    return a


def _case(label: str, a: np.ndarray, b: np.ndarray, peer: str = "numpy") -> Case:
    solve = {"numpy": np.linalg.solve, "scipy": scipy.linalg.solve}[peer]
    calls = {"householder": partial(householder.solve, a, b), peer: partial(solve, a, b)}
    return Case(label, calls, partial(backward_error, a, b))


def shapes(quick: bool) -> Iterator[Case]:
    """Triangles and bands. SciPy detects all but the 11-diagonal one."""
    for n in 300, 1200:
        widths = {"upper": (0, n), "lower": (n, 0), "tridiagonal": (1, 1), "11-diagonal": (5, 5)}
        for name, width in widths.items():
            yield _case(f"{name} n={n}", band(n, *width), random((n,)), "scipy")
    yield _case("tridiagonal, identity n=400", band(400, 1, 1), np.eye(400))


def growth(quick: bool) -> Iterator[Case]:
    """A band, beside one bare pass over the matrix."""
    for n in 1000, 10_000:
        for width in 1, 5:
            a, b = band(n, width, width), random((n,))
            calls = {"householder": partial(householder.solve, a, b), "one pass": a.max}
            yield Case(f"{2 * width + 1} diagonals n={n}", calls, partial(_band_error, a, b))


def _band_error(a: np.ndarray, b: np.ndarray, x: np.ndarray) -> float:
    return backward_error(a[:500], b[:500], x) if np.ndim(x) else 0


def _applications(sizes: range) -> Iterator[Case]:
    folder = os.environ.get("HOUSEHOLDER_TEST_DATA")
    for path in sorted(Path(folder).glob("solutions/*.npz")) if folder else []:
        a = scipy.io.mmread(path.parents[1] / "matrices" / f"{path.stem}.mtx").toarray()
        if len(a) in sizes:
            yield _case(f"{path.stem} n={len(a)}", a, np.load(path)["b"])


def applications(quick: bool) -> Iterator[Case]:
    """The square matrices under HOUSEHOLDER_TEST_DATA, if that is set, from n = 200 on."""
    return _applications(range(200, 10**6))


def small_applications(quick: bool) -> Iterator[Case]:
    """The rest of them."""
    return _applications(range(200))
