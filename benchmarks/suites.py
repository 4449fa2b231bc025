"""What is timed. Each suite yields cases, and takes `quick` to leave out the slow ones."""

from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np
import scipy.linalg
from dense import dense, limits, sides
from determinants import determinants
from everyday import everyday
from fitting import fits, hard_fits
from guests import numba, patch
from programs import programs
from scipy.linalg import lapack
from structured import applications, growth, shapes, small_applications
from systems import backward_error, random
from threadpoolctl import ThreadpoolController
from timing import Case

import householder

try:
    import torch
except ImportError:
    torch = None

SIZES = [16, 32, 64, 100, 128, 256, 512, 1000, 2000, 4000]
STACKS = {2: 100_000, 3: 100_000, 4: 100_000, 8: 20_000, 16: 10_000, 32: 2000, 64: 500}


def _solve_case(label: str, a: np.ndarray, b: np.ndarray, peers: bool, **options: Any) -> Case:
    calls = {
        "householder": partial(householder.solve, a, b, **options),
        "numpy": partial(np.linalg.solve, a, b),
    }
    if peers and a.ndim == 2:
        gesv, fortran = lapack.get_lapack_funcs("gesv", [a]), np.asfortranarray(a)
        calls["gesv"] = lambda: gesv(fortran, b)[2]
    if peers and torch:
        calls["torch"] = partial(torch.linalg.solve, torch.from_numpy(a), torch.from_numpy(b))
    return Case(label, calls, partial(backward_error, a, b))


def _system(n: int, dtype: Any = np.float64) -> tuple[np.ndarray, np.ndarray]:
    return random((n, n), dtype), random((n,), dtype)


def single(quick: bool) -> Iterator[Case]:
    """One float64 system with default options."""
    for n in [3, 8, *SIZES[: -1 if quick else None]]:
        yield _solve_case(f"n={n}", *_system(n), peers=True)


def stacks(quick: bool) -> Iterator[Case]:
    """Stacks of small systems."""
    for dtype in ["float64"] if quick else ["float64", "float32", "complex128"]:
        for n, count in STACKS.items():
            a, b = random((count, n, n), dtype), random((count, n, 1), dtype)
            # Among this many random matrices, a few are too ill-conditioned for float32.
            errors = "nan" if dtype == "float32" else "raise"
            yield _solve_case(f"{dtype} {count} of n={n}", a, b, peers=True, errors=errors)
    if not quick:
        a, b = random((1_000_000, 3, 3)), random((1_000_000, 3, 1))
        case = _solve_case("1000000 of n=3", a, b, peers=False)
        case.calls["a tenth"] = partial(householder.solve, a[:100_000], b[:100_000])
        yield case


def options(quick: bool) -> Iterator[Case]:
    """Single precision, no refinement, the fallback, extra precision and the report."""
    for n in 100, 1000:
        yield _solve_case(f"float32 n={n}", *_system(n, np.float32), peers=False)
    for n in [1000] if quick else [256, 1000, 2000, 4000]:
        case = _solve_case(f"none n={n}", *_system(n), peers=False, refine="none")
        case.flops = 4 * n**3 / 3
        yield case
    for n in [1000] if quick else [256, 1000, 2000]:
        a, b = _system(n)
        left, right = np.linalg.qr(a)[0], np.linalg.qr(a.T)[0]
        graded = (left * np.logspace(0, -10, n)) @ right
        case = _solve_case(f"condition 1e10 n={n}", graded, b, peers=False)
        case.calls["none"] = partial(householder.solve, graded, b, refine="none")
        yield case
        yield _solve_case(f"extra n={n}", a, b, peers=False, refine="extra")
        calls = {
            "householder": lambda a=a, b=b: householder.solve_report(a, b).x,
            "gesvx": lambda a=np.asfortranarray(a), b=b: lapack.dgesvx(a, b[:, None])[7][:, 0],  # noqa: B008
        }
        yield Case(f"report n={n}", calls, partial(backward_error, a, b))


def scaling(quick: bool) -> Iterator[Case]:
    """Our own time on two threads against one."""
    pools = ThreadpoolController().select(internal_api="householder")

    def on(threads: int, a: np.ndarray, b: np.ndarray) -> np.ndarray:
        with pools.limit(limits=threads):
            return householder.solve(a, b)

    for n in [2000] if quick else [1000, 2000, 4000]:
        a, b = _system(n)
        calls = {"householder": partial(on, 2, a, b), "one thread": partial(on, 1, a, b)}
        yield Case(f"two threads n={n}", calls, partial(backward_error, a, b))


def _streamed(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    stream = householder.StreamingSolver(len(a))
    for start in range(0, len(a), 256):
        stream.add(a[start : start + 256], b[start : start + 256])
    return stream.solution()


def rest(quick: bool) -> Iterator[Case]:
    """Inverses, repeated solves and streaming."""
    shape = 100_000, 3, 3
    a, identity = random(shape), np.broadcast_to(np.eye(3), shape)
    calls = {"householder": partial(householder.inv, a), "numpy": partial(np.linalg.inv, a)}
    yield Case(f"inv {shape}", calls, partial(backward_error, a, identity))
    exact = np.linalg.det(a)
    calls = {"householder": partial(householder.det, a), "numpy": partial(np.linalg.det, a)}
    yield Case(f"det {shape}", calls, lambda value: float(abs(value - exact).max()))
    a, b = _system(2000)
    calls = {
        "householder": partial(householder.factor(a).solve, b, refine="none"),
        "lu_solve": partial(
            scipy.linalg.lu_solve, scipy.linalg.lu_factor(a), b, check_finite=False
        ),
    }
    yield Case("factored n=2000, none", calls, partial(backward_error, a, b))
    a, b = _system(2000 if quick else 8000)
    calls = {
        "householder": partial(_streamed, a, b),
        "none": partial(householder.solve, a, b, refine="none"),
    }
    yield Case(f"streaming n={len(a)}", calls, partial(backward_error, a, b))


SUITES = {
    suite.__name__: suite
    for suite in (
        everyday, dense, sides, limits, single, stacks, options, scaling, rest, fits, hard_fits,
        shapes, growth, applications, small_applications, patch, programs, numba, determinants,
    )
}  # fmt: skip
