"""Working storage for the kernels that Python drives: `StreamingSolver`'s and Dask's.

As in the kernels, a right-hand side or a solution is held as a row: its conjugate transpose.
"""

from typing import Any, NamedTuple

import numpy as np

from .._compiled import driver
from .._inputs import insulated, require_addressable
from .._types import Array, DType


def widened(dtype: DType) -> DType:
    return np.promote_types(dtype, np.float64)


def blank_rows(count: int, columns: int, dtype: DType) -> Array:
    """Aligned rows of zeros, with the padding that the kernels need."""
    length = driver.padded_length(columns)
    size = count * length * dtype.itemsize
    require_addressable(size)
    memory = np.zeros(size + 64, np.uint8)
    return np.ndarray((count, length), dtype, memory, driver.misalignment(memory))


def padded(values: Array) -> Array:
    rows = blank_rows(len(values), values.shape[1], values.dtype)
    rows[:, : values.shape[1]] = values
    return rows


@insulated
def as_columns(rows: Array, n: int, dtype: DType) -> Array:
    """Solutions as the caller has them, with no negative zeros."""
    columns: Array = (rows[:, :n].conj().T + 0).astype(dtype, order="C")
    return columns


class LQ(NamedTuple):
    """Rows of L and their reflectors, as householder_core.pyx lays them out."""

    factors: Array
    columns: int
    offset: int
    beta: Array
    tau: Array
    row_norms: Array
    # Never read: older pickles hold a seventh item.
    unused: Array | None = None

    @classmethod
    def blank(cls, rows: int, columns: int, dtype: DType, offset: int = 0) -> "LQ":
        count = min(rows, columns - offset)
        factors = blank_rows(rows, columns, dtype)
        return cls(
            factors, columns, offset, np.zeros(count, dtype), np.zeros(count), np.zeros(rows)
        )

    def __reduce__(self) -> tuple[Any, ...]:
        return _arrived, tuple(self)


def _arrived(factors: Array, columns: int, offset: int, *vectors: Any) -> LQ:
    """Unpickle factors, whose arrays may lie anywhere in a network buffer."""
    if factors.size and driver.misalignment(factors):
        factors = padded(factors[:, :columns])
    return LQ(factors, columns, offset, *map(aligned, vectors))


def aligned(array: Any) -> Any:
    return array.copy() if isinstance(array, np.ndarray) and not array.flags.aligned else array
