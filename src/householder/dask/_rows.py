"""Blocks of rows in the kernels' working storage, scaled by powers of two."""

from typing import NamedTuple

import numpy as np

from .._build import kernels
from .._reduction import Reduction, aligned, blank_rows, padded, widened
from .._types import Array, DType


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
    return padded(shifted(rows, scale - shift).astype(dtype)), shift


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
    offset: int = 0,
    row_scale: Array | None = None,
    column_scale: Array | None = None,
    guide: Array | None = None,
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
    kernels.copy_rows(a, reduction, row_scale, scale, choose, aligned(guide), sizes)
    return Loaded(reduction, row_scale, sizes)


def residuals(
    a: Array, row_scale: Array, column_scale: Array, b: Array, y: Array, y_low: Array
) -> tuple[Array, Array]:
    """The rows b - y A^H and |y| |A|^T + |b|, for the scaled matrix A."""
    r, bounds = (blank_rows(len(b), len(a), b.dtype) for _ in range(2))
    scales = aligned(row_scale), aligned(column_scale)
    kernels.residuals(a, *scales, padded(b), padded(y), padded(y_low), r, bounds)
    return r[:, : len(a)], bounds[:, : len(a)]
