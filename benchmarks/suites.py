"""What is timed. Each suite yields cases, and takes `quick` to leave out the slow ones."""

import os
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import scipy.io
import scipy.linalg
from scipy.linalg import lapack
from threadpoolctl import ThreadpoolController
from timing import Case

import householder

try:
    import torch
except ImportError:
    torch = None

SIZES = [16, 32, 64, 100, 128, 256, 512, 1000, 2000, 4000]
STACKS = {2: 100_000, 3: 100_000, 4: 100_000, 8: 20_000, 16: 10_000, 32: 2000, 64: 500}


def random(shape: tuple[int, ...], dtype: Any = np.float64) -> np.ndarray:
    rng = np.random.default_rng(shape)
    values = rng.standard_normal(shape)
    if np.dtype(dtype).kind == "c":
        values = values + 1j * rng.standard_normal(shape)
    return values.astype(dtype)


def backward_error(a: np.ndarray, b: np.ndarray, x: Any) -> float:
    """Componentwise, from an extended-precision residual of a sample of the answer."""
    x = np.asarray(x)
    if b.ndim == 1:
        b, x = b[:, None], x[:, None]
    if a.ndim == 3:
        a, b, x = a[:200], b[:200], x[:200]
    b, x = b[..., :2], x[..., :2].astype(np.promote_types(x.dtype, np.longdouble))
    bound = abs(a) @ abs(x).astype(float) + abs(b)
    return float((abs(b - a @ x) / np.where(bound > 0, bound, 1)).max())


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


def dtypes(quick: bool) -> Iterator[Case]:
    """One system in other dtypes, and in Fortran order."""
    for n in [100, 1000] if quick else SIZES:
        for dtype in "float32", "complex128":
            yield _solve_case(f"{dtype} n={n}", *_system(n, dtype), peers=False)
    for n in 100, 1000:
        a, b = _system(n)
        yield _solve_case(f"Fortran order n={n}", np.asfortranarray(a), b, peers=False)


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
        yield _solve_case("one n=3, 100000 sides", a[0], random((3, 100_000)), peers=False)


def options(quick: bool) -> Iterator[Case]:
    """Many right sides, no refinement, the fallback, extra precision and the report."""
    n = 1000
    a, b = _system(n)
    for refine in "auto", "none":
        yield _solve_case(
            f"{n} sides, {refine}", a, random((n, n))[::-1].copy(), False, refine=refine
        )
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
    pools = ThreadpoolController().select(user_api="openmp")

    def on(threads: int, a: np.ndarray, b: np.ndarray) -> np.ndarray:
        with pools.limit(limits=threads):
            return householder.solve(a, b)

    for n in [2000] if quick else [1000, 2000, 4000]:
        a, b = _system(n)
        calls = {"householder": partial(on, 2, a, b), "one thread": partial(on, 1, a, b)}
        yield Case(f"two threads n={n}", calls, partial(backward_error, a, b))


def _gels(a: np.ndarray, b: np.ndarray) -> Callable[[], np.ndarray]:
    m, n = a.shape
    fortran, padded = np.asfortranarray(a), np.concatenate([b, np.zeros(max(n - m, 0))])
    work = int(lapack.dgels_lwork(m, n, 1)[0])
    return lambda: lapack.dgels(fortran, padded, lwork=work)[1][:n]


def _gradient(a: np.ndarray, b: np.ndarray, x: np.ndarray) -> float:
    """How far the normal equations are from holding."""
    return float(abs(a.T @ (b - a @ x)).max() / (abs(a.T) @ abs(b)).max())


def _streamed(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    stream = householder.StreamingSolver(len(a))
    for start in range(0, len(a), 256):
        stream.add(a[start : start + 256], b[start : start + 256])
    return stream.solution()


def rest(quick: bool) -> Iterator[Case]:
    """Least squares, inverses, repeated solves and streaming."""
    for m, n in (100_000, 50), (4000, 1000), (500, 2000), (100, 3):
        a, b = random((m, n)), random((m,))
        calls = {
            "householder": lambda a=a, b=b: householder.lstsq(a, b).x,
            "numpy": lambda a=a, b=b: np.linalg.lstsq(a, b)[0],
            "gels": _gels(a, b),
        }
        yield Case(f"lstsq {m}x{n}", calls, partial(_gradient, a, b))
    for shape in (1000, 1000), (100_000, 3, 3):
        a = random(shape)
        calls = {"householder": partial(householder.inv, a), "numpy": partial(np.linalg.inv, a)}
        identity = np.broadcast_to(np.eye(shape[-1]), shape)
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


def applications(quick: bool) -> Iterator[Case]:
    """The square matrices under HOUSEHOLDER_TEST_DATA, if that is set."""
    folder = os.environ.get("HOUSEHOLDER_TEST_DATA")
    for path in sorted(Path(folder).glob("solutions/*.npz")) if folder else []:
        a = scipy.io.mmread(path.parents[1] / "matrices" / f"{path.stem}.mtx").toarray()
        if len(a) <= 500 or not quick:
            yield _solve_case(f"{path.stem} n={len(a)}", a, np.load(path)["b"], peers=False)


SUITES = {
    suite.__name__: suite
    for suite in (single, stacks, dtypes, options, scaling, rest, applications)
}
