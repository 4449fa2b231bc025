"""The demo: `python -m householder` solves two systems beside NumPy."""

import statistics
import time
from collections.abc import Callable

import numpy as np

from . import config, solve
from ._types import Array


def multiple_shooting(intervals: int = 200, step: float = 0.3) -> Array:
    """A two-point boundary value problem, well conditioned, on which LU's entries explode."""
    flow = np.exp(-step / 6) * np.array(
        [[np.cosh(step), np.sinh(step)], [np.sinh(step), np.cosh(step)]]
    )
    a = np.eye(2 * intervals + 2) - np.kron(np.eye(intervals + 1, k=-1), flow)
    a[:2, -2:] = np.eye(2)
    return a


def _measure(solver: Callable[[Array, Array], Array], a: Array, x: Array) -> str:
    b, times = a @ x, []
    # Lets the other library's idle threads stop spinning.
    time.sleep(0.2)
    try:
        for _ in range(5):
            start = time.perf_counter()
            found = solver(a, b)
            times.append(time.perf_counter() - start)
    except np.linalg.LinAlgError as error:
        return f"failed: {error}"
    relative = abs(found - x).max() / abs(x).max()
    return f"error {relative:7.1e}   time {statistics.median(times) * 1e3:7.1f} ms"


def demonstrate() -> None:
    print("householder {version}, {isa} build, {threads} thread(s)".format(**config()))
    rng = np.random.default_rng(0)
    systems = {
        "Multiple shooting, well conditioned": multiple_shooting(),
        "Random": rng.standard_normal((2000, 2000)),
    }
    for title, a in systems.items():
        print(f"\n{title}, n = {len(a)}")
        x = rng.standard_normal(len(a))
        print(f"  householder.solve    {_measure(solve, a, x)}")
        print(f"  numpy.linalg.solve   {_measure(np.linalg.solve, a, x)}")
