"""Checking a pickled state in full, since the kernels trust what they are given."""

from collections.abc import Callable
from typing import Any

import numpy as np

from ._types import Array, DType, Shape


class Stored:
    """The state of one object: a dictionary of plain values, with a format `version`."""

    def __init__(self, kind: str, state: Any, newest: int) -> None:
        self._kind, self._state = kind, state
        self.version: Any = state.get("version") if isinstance(state, dict) else None
        if type(self.version) is not int or not 1 <= self.version <= newest:
            raise ValueError(
                f"This {kind} was pickled in format version {self.version!r}, and this release "
                f"reads none after version {newest}. Upgrade householder, or make it again."
            )

    def item(self, name: str, expected: str, is_valid: Callable[[Any], object]) -> Any:
        value = self._state.get(name, "absent")
        if not is_valid(value):
            raise ValueError(f"This pickled {self._kind} is damaged: {name!r} must be {expected}.")
        return value

    def array(self, name: str, shape: Shape, dtype: DType | str) -> Array:
        """A copy, so that it is aligned and can be written. Scales are checked as such."""
        dtype, tiny = np.dtype(dtype), 2.0**-1022

        def is_valid(v: Any) -> object:
            fits = isinstance(v, np.ndarray) and (v.shape, v.dtype.char) == (shape, dtype.char)
            return fits and np.isfinite(v).all()

        value = self.item(name, f"a finite {dtype} array of shape {shape}", is_valid)
        if "scale" in name:
            self.item(name, "powers of two", lambda v: all((np.frexp(v)[0] == 0.5) & (v >= tiny)))
        return np.array(value, dtype, order="C")

    def fill(self, parts: dict[str, Array]) -> None:
        for name, part in parts.items():
            part[...] = self.array(name, part.shape, part.dtype)

    def figure(self, name: str) -> float:
        expected = "a finite number that is 0 or more"
        return float(self.item(name, expected, lambda v: isinstance(v, float) and 0 <= v < np.inf))

    def count(self, name: str, most: float = np.inf) -> int:
        expected = f"a whole number from 0 to {most}"
        return int(self.item(name, expected, lambda v: type(v) is int and 0 <= v <= most))

    def stream(self) -> tuple[int, DType, Shape | None]:
        """Its unknowns, its dtype, and the shape of a row of b if there has been one."""
        names = "float32", "float64", "complex64", "complex128"
        dtype = self.item("dtype", "the name of a floating-point dtype", names.__contains__)
        shape = self.item("side_shape", "None, (), or (k,)", _is_side_shape)
        return self.count("n"), np.dtype(str(dtype)), shape


def _is_side_shape(v: Any) -> bool:
    is_short = type(v) is tuple and len(v) < 2
    return v is None or (is_short and all(type(size) is int and size >= 0 for size in v))
