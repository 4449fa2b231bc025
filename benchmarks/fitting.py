"""Least squares."""

from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import numpy as np
from systems import random
from timing import Case

import householder


def _gradient(a: np.ndarray, b: np.ndarray, fit: Any) -> float:
    """How far the normal equations are from holding."""
    x = fit[0] if isinstance(fit, tuple) else fit
    return float(abs(a.mT @ (b - a @ x)).max() / (abs(a.mT) @ abs(b)).max())


def _case(
    label: str, a: np.ndarray, peer: Callable[..., Any] = np.linalg.lstsq, sides: tuple = ()
) -> Case:
    b = random((*a.shape[:-1], *sides))
    calls = {"householder": partial(householder.lstsq, a, b), peer.__name__: partial(peer, a, b)}
    return Case(label, calls, partial(_gradient, a, b))


def normal_equations(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    return np.linalg.solve(a.mT @ a, a.mT @ b)


def pinv_times(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    return np.linalg.pinv(a) @ b


def _truncated(m: int, n: int) -> Case:
    """Half of the singular values are cut off."""
    left, right = (np.linalg.qr(random((size, n))).Q for size in (m, n))
    a, b = left * np.geomspace(1, 1.1e-6, n) @ right, random((m,))
    calls = {
        "householder": partial(householder.lstsq, a, b, 1e-3),
        "lstsq": partial(np.linalg.lstsq, a, b, 1e-3),
    }
    x = calls["lstsq"]()[0]
    return Case(f"truncated {m}x{n}", calls, lambda fit: abs(fit[0] - x).max() / abs(x).max())


def _report(m: int, n: int) -> Case:
    a, b = random((m, n)), random((m,))
    calls = {
        "householder": lambda: householder.lstsq_report(a, b),
        "our lstsq": partial(householder.lstsq, a, b),
    }
    return Case(f"lstsq_report {m}x{n}", calls, partial(_gradient, a, b))


def _streaming() -> Iterator[Case]:
    a, b, fit = random((200_000, 10)), random((200_000,)), householder.StreamingFit(10)
    fit.add(a, b)
    calls = {
        "householder": partial(fit.add, a[0], b[0]),
        "solve 10x10": partial(np.linalg.solve, a[:10], b[:10]),
    }
    yield Case("StreamingFit, one row of 10", calls, lambda _: 0)

    def in_blocks() -> Any:
        fit = householder.StreamingFit(10)
        for start in range(0, len(a), 10_000):
            fit.add(a[start : start + 10_000], b[start : start + 10_000])
        return fit.result()

    calls = {"householder": in_blocks, "our lstsq": partial(householder.lstsq, a, b)}
    yield Case("StreamingFit, blocks of 10000", calls, partial(_gradient, a, b))


def fits(quick: bool) -> Iterator[Case]:
    """Fits of every size and rank, stacks of them, pseudoinverses and streaming."""
    for m, n in (10, 2), (100, 3), (10_000, 10), (100_000, 50), (4000, 1000), (500, 2000):
        yield _case(f"random {m}x{n}", random((m, n)))
    yield _case("100x3, 10000 series", random((100, 3)), sides=(10_000,))
    yield _case("degree 8, 3000 series", np.vander(np.linspace(0, 1, 500), 9), sides=(3000,))
    yield _case("years, 20000 series", np.vander(np.arange(1980.0, 2020), 2), sides=(20_000,))
    for m, n in (20, 5), (1000, 20), (100, 100), (1000, 100), (2000, 1000):
        yield _truncated(m, n)
    for m, n in (100, 3), (1000, 6), (10_000, 50), (300, 300), (20, 1000):
        yield _report(m, n)
    for m, n in (50, 6), (1000, 10):
        yield _case(f"Vandermonde {m}x{n}", np.vander(np.linspace(0, 1, m), n))
    for m, n, rank in (30, 5, 4), (1000, 50, 40), (2000, 500, 250), (2000, 500, 499):
        yield _case(f"rank {rank}, {m}x{n}", random((m, rank)) @ random((rank, n)))
    yield _case("20000 of 20x3", random((20_000, 20, 3)), normal_equations, (1,))
    points = np.random.default_rng(0).random((5000, 25, 1))
    yield _case("5000 Vandermonde 25x6", points ** np.arange(6), pinv_times, (1,))
    for shape in (4, 4), (200, 20), (1000, 6):
        a = random(shape)
        calls = {"householder": partial(householder.pinv, a), "numpy": partial(np.linalg.pinv, a)}
        yield Case("pinv {}x{}".format(*shape), calls, partial(_gradient, a, np.eye(len(a))))
    yield from _streaming()


def _gaussians(m: int, n: int, width: float) -> np.ndarray:
    """The width is in spacings of their centres."""
    distances = np.subtract.outer(np.linspace(0, n - 1, m), np.arange(n))
    return np.exp(-0.5 * (distances / width) ** 2)


def _smooth(label: str, a: np.ndarray) -> Case:
    """Singular values that fall gradually past the tolerance. The error is that of the curve."""
    b = np.sin(np.linspace(0, 7, len(a)))
    calls = {
        "householder": partial(householder.lstsq, a, b),
        "lstsq": partial(np.linalg.lstsq, a, b),
    }
    return Case(label, calls, lambda fit: float(abs(a @ fit[0] - b).max()))


def pinv_with_residuals(a: np.ndarray, b: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    x = np.linalg.pinv(a) @ b
    rest = b - a @ x
    return x, np.einsum("ij,ij->j", rest, rest)


def _pixels(m: int, n: int, count: int) -> Iterator[Case]:
    a, b = np.vander(np.arange(float(m)), n), random((m, count))
    refined, peer = partial(householder.lstsq, a, b), partial(pinv_with_residuals, a, b)
    label, error = f"{m}x{n}, {count} pixels", partial(_gradient, a, b)
    yield Case(label, {"householder": refined, "pinv @ b": peer}, error)
    calls = {"householder": partial(refined, refine="none"), "pinv @ b": peer, "refined": refined}
    yield Case(f"{label}, none", calls, error)


def _table() -> Iterator[Case]:
    try:
        import pandas
    except ImportError:
        return
    table = pandas.get_dummies(np.arange(5000) % 120)
    table["x"], b = random((5000,)), random((5000,))
    calls = {
        "householder": partial(householder.lstsq, table, b),
        "to_numpy first": lambda: householder.lstsq(table.to_numpy(float), b),
    }
    yield Case("DataFrame with 120 dummies", calls, partial(_gradient, table.to_numpy(float), b))


def hard_fits(quick: bool) -> Iterator[Case]:
    """Fits that are nearly singular, have very many series, or need converting."""
    for width in 3, 12:
        yield _smooth(f"200 Gaussians, {width} wide", _gaussians(1000, 200, width))
    for m, n in (20_000, 50), (500, 30):
        yield _smooth(f"{n} powers at {m} points", np.vander(np.linspace(0, 1, m), n))
    for start in -1, 0:
        a = np.vander(np.linspace(start, 1, 400), 21)
        yield _case(f"21 powers from {start}, 4000 series", a, sides=(4000,))
    yield _case("15 powers from 0, 4000 series", a[:, 6:], sides=(4000,))
    yield from _pixels(12, 2, 250_000)
    yield from _pixels(30, 6, 50_000)
    yield from _table()
