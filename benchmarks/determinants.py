"""Determinants that are in doubt, and so are sought modulo primes."""

from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np
import scipy.linalg
from timing import Case

import householder


def _unchecked(answer: Any) -> float:
    """NumPy's have no correct digit. Ours are left to the tests."""
    return 0


def _case(label: str, name: str, a: np.ndarray) -> Case:
    ours, theirs = (partial(getattr(module, name), a) for module in (householder, np.linalg))
    return Case(f"{name} of {label}", {"householder": ours, "numpy": theirs}, _unchecked)


def determinants(quick: bool) -> Iterator[Case]:
    """Stacks of nearly flat matrices; large ones that are singular, or nearly; a complex step."""
    rng = np.random.default_rng(0)
    for n in 3, 4, 8, 16:
        flat = rng.standard_normal((1000, n, n - 1)) @ rng.standard_normal((1000, n - 1, n))
        yield _case(f"1000 nearly flat n={n}", "det", flat)
    for n in [160] if quick else [160, 1000]:
        links = np.triu(rng.random((n, n)) < 0.1, 1).astype(float)
        links += links.T
        lower = np.eye(n) - np.tri(n, k=-1)
        a, e = rng.standard_normal((2, n, n))
        for label, matrix in {
            "a graph's Laplacian": np.diag(links.sum(1)) - links,
            "Moler's matrix": lower @ lower.T,
            "Hilbert's matrix": scipy.linalg.hilbert(n),
            "entries up to 1e300": a * 10.0 ** rng.integers(-300, 300, (n, n)),
            "a complex step": a + 1e-40j * e,
        }.items():
            yield _case(f"{label} n={n}", "slogdet", matrix)
