"""Working storage for the row kernels, from which the larger algorithms are built.

As in the kernels, a right side or a solution is held as a row: its conjugate transpose.
"""

from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import numpy as np

from ._build import kernels
from ._inputs import require_addressable
from ._types import Array, DType

EPS = float(np.finfo(np.float64).eps)
_Function = TypeVar("_Function", bound=Callable[..., Any])


def quietly(function: _Function) -> _Function:
    """For code that checks its own results, whatever `numpy.seterr` says."""
    return np.errstate(all="ignore")(function)


def widened(dtype: DType) -> DType:
    return np.promote_types(dtype, np.float64)


def blank_rows(count: int, columns: int, dtype: DType) -> Array:
    """Aligned rows of zeros, with the padding that the kernels need."""
    length = kernels.padded_length(columns)
    size = count * length * dtype.itemsize
    require_addressable(size)
    memory = np.zeros(size + 64, np.uint8)
    return np.ndarray((count, length), dtype, memory, kernels.misalignment(memory))


def padded(values: Array, dtype: DType | None = None) -> Array:
    rows = blank_rows(len(values), values.shape[1], values.dtype if dtype is None else dtype)
    rows[:, : values.shape[1]] = values
    return rows


def padded_scales(columns: int, values: Array | None = None) -> Array:
    scales = np.ones(kernels.padded_length(columns))
    if values is not None:
        scales[:columns] = values[:columns]
    return scales


def magnitude(values: Array) -> Array:
    """max(|re|, |im|), which cannot overflow."""
    size: Array = abs(values.real)
    return np.maximum(size, abs(values.imag)) if values.dtype.kind == "c" else size


def exponent(sizes: Array) -> Array:
    """e, where 2^e <= size < 2^(e+1)."""
    exponents: Array = np.frexp(sizes)[1] - 1
    return exponents


def unit_scale(sizes: Array) -> Array:
    """The normal powers of two that bring the sizes closest to [1, 2); 1 for zero."""
    return np.where(sizes > 0, np.ldexp(1.0, np.clip(-exponent(sizes), -1022, 1022)), 1.0)


def shifted(values: Array, exponents: Array) -> Array:
    """values 2^exponents, with no overflow on the way."""
    result = np.empty(values.shape, widened(values.dtype))
    result.real = np.ldexp(values.real, exponents, dtype=np.float64)
    if values.dtype.kind == "c":
        result.imag = np.ldexp(values.imag, exponents, dtype=np.float64)
    return result


def normalized(rows: Array, scale: Array, dtype: DType) -> tuple[Array, Array]:
    """Padded rows of `rows * scale * 2^-shift`, and the column of shifts.

    A row is shifted only as far as is needed to leave room at both ends of the range.
    """
    sizes, scale = magnitude(rows), exponent(scale[: rows.shape[1]])
    top = np.max(exponent(sizes) + scale, 1, initial=-9999, where=sizes > 0, keepdims=True)
    shift = top - np.clip(top, 0, 800)
    return padded(shifted(rows, scale - shift), dtype), shift


class Reduction(NamedTuple):
    """Rows of L and their reflectors, as householder_core.pyx lays them out."""

    factors: Array
    columns: int
    offset: int
    pivots: Array
    weights: Array
    first_norms: Array
    # Room for the kernels to keep part of the work of applying these reflectors.
    gram: Array | None = None

    @classmethod
    def blank(cls, rows: int, columns: int, dtype: DType, offset: int = 0) -> "Reduction":
        count = min(rows, columns - offset)
        factors = blank_rows(rows, columns, dtype)
        return cls(
            factors, columns, offset, np.zeros(count, dtype), np.zeros(count), np.zeros(rows)
        )

    def __reduce__(self) -> tuple[Any, ...]:
        return _arrived, tuple(self)

    def lower(self) -> Array:
        """L, for rows that start at the top of their matrix."""
        count = len(self.pivots)
        lower = np.tril(self.factors[:, :count], -1)
        np.fill_diagonal(lower, self.pivots)
        return lower

    def dependent_row(self, tol: float) -> int | None:
        """The first row that is left with none of its norm, or under `tol` of it."""
        sizes = abs(self.pivots)
        small = (sizes == 0) | (sizes < tol * self.first_norms[: len(sizes)])
        return self.offset + int(small.argmax()) if small.any() else None

    def estimate(self) -> tuple[float, Array]:
        """rcond, and how much each row takes part in the nearest dependence."""
        vector = blank_rows(1, len(self.pivots), self.factors.dtype)[0]
        return kernels.estimate_rcond(self, vector), abs(vector[: len(self.pivots)])


def _arrived(factors: Array, columns: int, offset: int, *vectors: Any) -> Reduction:
    """Unpickle a reduction, whose arrays may lie anywhere in a network buffer."""
    if factors.size and kernels.misalignment(factors):
        factors = padded(factors[:, :columns])
    return Reduction(factors, columns, offset, *map(_aligned, vectors))


def _aligned(array: Any) -> Any:
    return array.copy() if isinstance(array, np.ndarray) and not array.flags.aligned else array


class Loaded(NamedTuple):
    reduction: Reduction
    row_scale: Array
    column_sizes: Array

    @property
    def is_finite(self) -> bool:
        return bool(np.isfinite(self.reduction.first_norms).all())


def load(
    a: Array,
    dtype: DType,
    *,
    conjugated: bool = False,
    offset: int = 0,
    row_scale: Array | None = None,
    column_scale: Array | None = None,
    guide: Array | None = None,
    serial: bool = False,
) -> Loaded:
    """Copy `a` into working storage, scaled but not yet reduced.

    With no `row_scale`, each row is brought to about unit size. With one, a `guide`
    changes it so that each row of |a| times the guide is.
    """
    rows, columns = a.shape
    reduction = Reduction.blank(rows, columns, dtype, offset)
    choose = row_scale is None or guide is not None
    row_scale, sizes = np.ones(rows) if row_scale is None else row_scale.copy(), np.empty(columns)
    scale = padded_scales(columns, column_scale)
    kernels.copy_rows(
        a, conjugated, reduction, row_scale, scale, choose, _aligned(guide), sizes, serial
    )
    return Loaded(reduction, row_scale, sizes)


class Scaled(NamedTuple):
    """The matrix (a * row_scale[:, None]) * column_scale, conjugated or not; never formed."""

    a: Array
    conjugated: bool
    row_scale: Array
    column_scale: Array

    def adjoint(self) -> "Scaled":
        return Scaled(self.a.T, not self.conjugated, self.column_scale, self.row_scale)

    def residuals(
        self,
        b: Array,
        y: Array,
        *,
        b_low: Array | None = None,
        y_low: Array | None = None,
        doubled: bool = True,
        serial: bool = False,
    ) -> tuple[Array, Array]:
        """The padded rows b - y A^H, and |y| |A|^T + |b|."""
        r, bounds = (blank_rows(len(b), len(self.a), b.dtype) for _ in range(2))
        y_low = np.zeros_like(y) if y_low is None else y_low
        kernels.residuals(*map(_aligned, (*self, b, b_low, y, y_low, r, bounds, doubled, serial)))
        return r, bounds
