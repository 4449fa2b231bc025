"""The demo: `python -m householder` solves some systems beside NumPy."""

import statistics
import time
from collections.abc import Callable
from fractions import Fraction

import numpy as np

from .. import config, solve
from .._types import Array

_Solver = Callable[[Array, Array], Array]
_SOLVERS: dict[str, _Solver] = {"householder.solve": solve, "numpy.linalg.solve": np.linalg.solve}


def multiple_shooting(intervals: int = 200, step: float = 0.3) -> Array:
    """A two-point boundary value problem, well conditioned, on which LU's entries explode."""
    flow = np.exp(-step / 6) * np.array(
        [[np.cosh(step), np.sinh(step)], [np.sinh(step), np.cosh(step)]]
    )
    a = np.eye(2 * intervals + 2) - np.kron(np.eye(intervals + 1, k=-1), flow)
    a[:2, -2:] = np.eye(2)
    return a


def rounded_exact_solution(a: Array, b: Array) -> Array:
    """By Gauss-Jordan elimination in rational arithmetic, for a matrix that needs no pivoting."""
    rows = [[Fraction(value) for value in row] for row in np.column_stack([a, b]).tolist()]
    for k, pivot_row in enumerate(rows):
        pivot_row[:] = [value / pivot_row[k] for value in pivot_row]
        for row in rows[:k] + rows[k + 1 :]:
            row[:] = [value - row[k] * other for value, other in zip(row, pivot_row, strict=True)]
    return np.array([float(row[-1]) for row in rows])


def _compare_with_exact(title: str, a: Array, b: Array) -> None:
    exact = rounded_exact_solution(a, b)
    print(f"\n{title}, n = {len(a)}, against rational arithmetic")
    for name, solver in _SOLVERS.items():
        x = solver(a, b)
        error, right = abs(x - exact).max() / abs(exact).max(), np.count_nonzero(x == exact)
        print(f"  {name:<21}error {error:7.1e}   {right} of {len(a)} entries have every bit right")


def _measure(solver: _Solver, a: Array, x: Array) -> str:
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
    hilbert = 1 / (np.add.outer(np.arange(10), np.arange(10)) + 1)
    _compare_with_exact("Hilbert's matrix", hilbert, np.ones(10))
    # By symmetry the middle weight is exactly zero, which no fixed precision can tell from noise.
    powers = np.vander(np.arange(-11.0, 12), increasing=True).T
    _compare_with_exact("Weights of a central difference, one of them 0", powers, np.eye(23)[1])
    _compare_with_exact("Random", rng.standard_normal((24, 24)), rng.standard_normal(24))
    # Short fractions times integers leave b exact, so that the random system has a known answer.
    systems = {
        "Multiple shooting, well conditioned": multiple_shooting(),
        "Random": np.round(1024 * rng.standard_normal((2000, 2000))) / 1024,
    }
    for title, a in systems.items():
        print(f"\n{title}, n = {len(a)}")
        x = rng.integers(1, 100, len(a)).astype(float)
        for name, solver in _SOLVERS.items():
            print(f"  {name:<21}{_measure(solver, a, x)}")
