"""Under other people's code: the patch and Numba."""

from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import numpy as np
from systems import random
from timing import Case

import householder


def patch(quick: bool) -> Iterator[Case]:
    """Calls through the patch against ours called directly."""
    a, b = random((3, 3)), random((3,))
    with householder.patch_numpy():
        for name in "solve", "inv", "det", "slogdet":
            inputs = (a, b) if name == "solve" else (a,)
            calls = {
                "householder": partial(getattr(np.linalg, name), *inputs),
                "direct": partial(getattr(householder, name), *inputs),
            }
            yield _compared(f"patched {name} n=3", calls)


def _compared(label: str, calls: dict[str, Callable[[], Any]]) -> Case:
    expected = np.array([*calls.values()][-1]())
    return Case(label, calls, lambda value: float(abs(np.array(value) / expected - 1).max()))


def _compiled_loops(linalg: Any) -> dict[str, Any]:
    """For each function of this module, a thousand calls under Numba."""
    from numba import njit

    def repeated(call: Any) -> Any:
        once = njit(call)

        def run(a: np.ndarray, b: np.ndarray) -> Any:
            for _ in range(1000):
                result = once(a, b)
            return result

        return njit(run)

    return {
        "solve": repeated(lambda a, b: linalg.solve(a, b)),
        "slogdet": repeated(lambda a, b: linalg.slogdet(a)[1]),
        "lstsq": repeated(lambda a, b: linalg.lstsq(a, b)[0]),
        "pinv": repeated(lambda a, b: linalg.pinv(a)),
    }


def numba(quick: bool) -> Iterator[Case]:
    """Our functions in a compiled loop, beside Numba's own."""
    ours, theirs = _compiled_loops(householder), _compiled_loops(np.linalg)
    square, oblong = [(3, 3), (6, 6)], [(6, 7), (12, 3), (100, 10)]
    shapes = {"solve": square, "slogdet": square, "lstsq": oblong, "pinv": oblong}
    for name in shapes:
        for m, n in shapes[name]:
            a, b = random((m, n)), random((m,))
            calls = {"householder": partial(ours[name], a, b), "numba": partial(theirs[name], a, b)}
            yield _compared(f"1000 {name} {m}x{n} in njit", calls)
