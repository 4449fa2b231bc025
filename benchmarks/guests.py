"""Under other people's code: the patch, whole programs, and Numba."""

from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import numpy as np
from systems import backward_error, random
from timing import Case

import householder


def _patched(call: Callable[[], Any]) -> Any:
    with householder.patch_numpy():
        return call()


def _kalman_filter(motion: np.ndarray, sensors: np.ndarray, readings: np.ndarray) -> np.ndarray:
    """The last state, and the log-likelihood."""
    n, m = len(motion), len(sensors)
    state, covariance, likelihood = np.zeros(n), np.eye(n), 0.0
    for reading in readings:
        state, covariance = motion @ state, motion @ covariance @ motion.T + 0.1 * np.eye(n)
        surprise, spread = reading - sensors @ state, sensors @ covariance @ sensors.T + np.eye(m)
        gain = covariance @ sensors.T @ np.linalg.inv(spread)
        likelihood -= np.linalg.slogdet(spread)[1] + surprise @ np.linalg.solve(spread, surprise)
        state, covariance = state + gain @ surprise, covariance - gain @ sensors @ covariance
    return np.append(state, likelihood)


def _gee_fit(x: np.ndarray, y: np.ndarray) -> np.ndarray:
    import statsmodels.api as sm

    groups, structure = np.arange(len(y)) // 5, sm.cov_struct.Nested()
    nests = np.arange(len(y))[:, None] % 5 // 3
    return sm.GEE(y, x, groups, cov_struct=structure, dep_data=nests).fit().params


def patch(quick: bool) -> Iterator[Case]:
    """Calls through the patch against ours called directly, and whole programs with and without."""
    a, b = random((3, 3)), random((3,))
    with householder.patch_numpy():
        for name in "solve", "inv", "det", "slogdet":
            inputs = (a, b) if name == "solve" else (a,)
            calls = {
                "householder": partial(getattr(np.linalg, name), *inputs),
                "direct": partial(getattr(householder, name), *inputs),
            }
            yield _compared(f"patched {name} n=3", calls)
    programs = {
        "Kalman filter": partial(
            _kalman_filter, random((6, 6)) / 4, random((3, 6)), random((300, 3))
        ),
        "statsmodels GEE": partial(_gee_fit, random((1000, 4)), random((1000,))),
    }
    for label, program in programs.items():
        yield _compared(label, {"householder": partial(_patched, program), "numpy": program})


def _compared(label: str, calls: dict[str, Callable[[], Any]]) -> Case:
    expected = np.array([*calls.values()][-1]())
    return Case(label, calls, lambda value: float(abs(np.array(value) / expected - 1).max()))


def numba(quick: bool) -> Iterator[Case]:
    """A thousand solves in a compiled loop."""
    from numba import njit

    def loop(solve: Any) -> Any:
        def run(a: np.ndarray, b: np.ndarray) -> np.ndarray:
            for _ in range(1000):
                x = solve(a, b)
            return x

        return njit(run)

    loops = {"householder": loop(householder.solve), "numba": loop(np.linalg.solve)}
    for n in 3, 6:
        a, b = random((n, n)), random((n,))
        calls = {name: partial(each, a, b) for name, each in loops.items()}
        yield Case(f"1000 in njit n={n}", calls, partial(backward_error, a, b))
