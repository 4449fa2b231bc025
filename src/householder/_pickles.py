"""Checking a pickled state in full, since the kernels trust what they are given."""

from typing import Any

import numpy as np

from ._types import Array, DType, Shape


class Stored:
    """The state of one object: a dictionary of plain values, with a format `version`."""

    def __init__(self, kind: str, state: Any, newest: int) -> None:
        self._kind, self._state = kind, state
        self.version = state.get("version") if isinstance(state, dict) else None
        if type(self.version) is not int or not 1 <= self.version <= newest:
            raise ValueError(
                f"This {kind} was pickled in format version {self.version!r}, and this release "
                f"reads none after version {newest}. Upgrade householder, or make it again."
            )

    def damaged(self, name: str, expected: str) -> ValueError:
        return ValueError(f"This pickled {self._kind} is damaged: {name!r} must be {expected}.")

    def array(self, name: str, shape: Shape, dtype: DType | str) -> Array:
        """A copy, so that it is aligned and can be written."""
        value, dtype = self._state.get(name), np.dtype(dtype)
        if not (
            isinstance(value, np.ndarray)
            and (value.shape, value.dtype.char) == (shape, dtype.char)
            and np.isfinite(value).all()
        ):
            raise self.damaged(name, f"a finite {dtype} array of shape {shape}")
        return np.array(value, dtype, order="C")

    def scales(self, name: str, size: int) -> Array:
        value = self.array(name, (size,), "d")
        if not ((np.frexp(value)[0] == 0.5) & (value >= 2.0**-1022)).all():
            raise self.damaged(name, "powers of two")
        return value

    def figure(self, name: str) -> float:
        value = self._state.get(name)
        if not (isinstance(value, float) and 0 <= value < np.inf):
            raise self.damaged(name, "a finite number that is 0 or more")
        return float(value)

    def count(self, name: str, most: float = np.inf) -> int:
        value = self._state.get(name)
        if type(value) is not int or not 0 <= value <= most:
            raise self.damaged(name, f"a whole number from 0 to {most}")
        return value

    def dtype(self) -> DType:
        if self._state.get("dtype") not in ("float32", "float64", "complex64", "complex128"):
            raise self.damaged("dtype", "the name of a floating-point dtype")
        return np.dtype(str(self._state["dtype"]))

    def side_shape(self) -> Shape | None:
        value = self._state.get("side_shape", "absent")
        if value is not None and not (
            type(value) is tuple
            and len(value) < 2
            and all(type(size) is int and size >= 0 for size in value)
        ):
            raise self.damaged("side_shape", "None, (), or (k,)")
        return value
