"""Working storage for the kernels that Python drives: the streams' and Dask's.

As in the kernels, a right-hand side or a solution is held as a row: its conjugate transpose.
"""

import math
import sys
from dataclasses import dataclass
from typing import Any

import numpy as np

from .._compiled import driver
from .._errors import overflow
from .._inputs import insulated, require_addressable
from .._types import Array, DType, Shape


def widened(dtype: DType) -> DType:
    return np.promote_types(dtype, np.float64)


def _zeros(shape: Shape, dtype: DType) -> Array:
    """They start on a cache line."""
    size = math.prod(shape) * dtype.itemsize
    require_addressable(size)
    memory = np.zeros(size + 64, np.uint8)
    return np.ndarray(shape, dtype, memory, driver.misalignment(memory))


def blank_rows(*shape: int, dtype: DType) -> Array:
    """Rows of zeros, with the padding that the kernels need."""
    return _zeros((*shape[:-1], driver.padded_length(shape[-1])), dtype)


def copied(array: Array) -> Array:
    copy = _zeros(array.shape, array.dtype)
    copy[...] = array
    return copy


@insulated
def as_solution(rows: Array, shape: Shape, dtype: DType) -> Array:
    """As the caller has it: finite, and with no negative zeros."""
    x: Array = (rows[:, : shape[0]].conj().T + 0).astype(dtype, order="C")
    if not np.isfinite(x).all():
        raise overflow(dtype)
    return x.reshape(shape)


class Record:
    """A dataclass of arrays that Dask may send to another worker."""

    def __sizeof__(self) -> int:
        """So that workers know when to spill."""
        return sum(
            getattr(each, "nbytes", 0) or sys.getsizeof(each) for each in vars(self).values()
        )

    def __setstate__(self, state: dict[str, Any]) -> None:
        """Arrays may lie anywhere in a network buffer."""
        for name, value in state.items():
            astray = isinstance(value, np.ndarray) and driver.misalignment(value)
            setattr(self, name, copied(value) if astray else value)


@dataclass
class LQ(Record):
    """Rows of L and their reflectors, as householder_core.pyx lays them out."""

    factors: Array
    columns: int
    offset: int
    beta: Array
    tau: Array
    row_norms: Array

    @classmethod
    def blank(cls, rows: int, columns: int, dtype: DType, offset: int = 0) -> "LQ":
        factors = blank_rows(rows, columns, dtype=dtype)
        return cls(factors, columns, offset, np.zeros(rows, dtype), np.zeros(rows), np.zeros(rows))
