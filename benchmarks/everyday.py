"""The calls that programs make most: small systems, with default options."""

from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np
import scipy.linalg
from systems import backward_error, random
from timing import Case

import householder


def against_numpy(label: str, name: str, *inputs: Any) -> Case:
    calls = {
        "householder": partial(getattr(householder, name), *inputs),
        "numpy": partial(getattr(np.linalg, name), *inputs),
    }
    a = np.asarray(inputs[0])
    if "det" in name:
        expected = np.array(calls["numpy"]())
        return Case(label, calls, lambda value: float(abs(np.array(value) / expected - 1).max()))
    b = np.asarray(inputs[1]) if name == "solve" else np.eye(len(a))
    return Case(label, calls, partial(backward_error, a, b))


def factored(n: int) -> Iterator[Case]:
    a, b = random((n, n)), random((n,))

    def error(f: Any) -> float:
        return backward_error(a, b, scipy.linalg.lu_solve(f, b) if type(f) is tuple else f.solve(b))

    calls = {
        "householder": partial(householder.factor, a),
        "lu_factor": partial(scipy.linalg.lu_factor, a),
    }
    yield Case(f"factor n={n}", calls, error)
    calls = {
        "householder": partial(householder.factor(a).solve, b),
        "lu_solve": partial(scipy.linalg.lu_solve, scipy.linalg.lu_factor(a), b),
    }
    yield Case(f"reuse n={n}", calls, partial(backward_error, a, b))


def everyday(quick: bool) -> Iterator[Case]:
    """Small calls of every kind."""
    for n in [2, 3, 6, 12, 16] if quick else range(1, 17):
        a = random((n, n))
        yield against_numpy(f"solve n={n}", "solve", a, random((n,)))
        for name in "inv", "det", "slogdet":
            yield against_numpy(f"{name} n={n}", name, a)
        yield from factored(n)
    for n in 3, 4:
        a, b = random((n, n)), random((n,))
        yield against_numpy(f"lists n={n}", "solve", a.tolist(), b.tolist())
        yield against_numpy(f"integers n={n}", "solve", *((9 * v).astype(int) for v in (a, b)))
    for n in 4, 12:
        samples = random((2 * n, n))
        covariance, triangle = samples.T @ samples, np.triu(random((n, n))) + 3 * np.eye(n)
        yield against_numpy(f"covariance, 3 sides n={n}", "solve", covariance, random((n, 3)))
        yield against_numpy(f"covariance inv n={n}", "inv", covariance)
        yield against_numpy(f"triangular inv n={n}", "inv", triangle)
        yield against_numpy(f"triangular det n={n}", "det", triangle)
        yield against_numpy(f"strided n={n}", "solve", samples[::2, ::-1], samples[:n, 0])
