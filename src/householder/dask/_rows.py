"""Blocks of rows in the kernels' working storage, scaled by powers of two."""

from typing import NamedTuple

import numpy as np

from .._compiled import driver
from .._streams.storage import LQ, aligned, blank_rows, padded
from .._types import Array, DType


def padded_scales(columns: int, values: Array | None = None) -> Array:
    scales = np.ones(driver.padded_length(columns))
    if values is not None:
        scales[:columns] = values[:columns]
    return scales


def magnitude(values: Array) -> Array:
    """max(|re|, |im|), which cannot overflow."""
    size: Array = abs(values.real)
    return np.maximum(size, abs(values.imag)) if values.dtype.kind == "c" else size


def unit_scale(sizes: Array) -> Array:
    """The normal powers of two that bring the sizes closest to [1, 2); 1 for zero."""
    return np.where(sizes > 0, np.ldexp(1.0, np.clip(1 - np.frexp(sizes)[1], -1022, 1022)), 1.0)


class Loaded(NamedTuple):
    panel: LQ
    row_scale: Array
    column_sizes: Array

    @property
    def is_finite(self) -> bool:
        return bool(np.isfinite(self.panel.row_norms).all())


def load(
    a: Array,
    dtype: DType,
    *,
    offset: int = 0,
    row_scale: Array | None = None,
    column_scale: Array | None = None,
    guide: Array | None = None,
) -> Loaded:
    """Copy `a` into working storage, scaled but not yet factored.

    With no `row_scale`, each row is brought to about unit size. With one, a `guide`
    changes it so that each row of |a| times the guide is.
    """
    rows, columns = a.shape
    panel = LQ.blank(rows, columns, dtype, offset)
    choose = row_scale is None or guide is not None
    row_scale, sizes = np.ones(rows) if row_scale is None else row_scale.copy(), np.empty(columns)
    scale = padded_scales(columns, column_scale)
    driver.copy_rows(a, panel, row_scale, scale, choose, aligned(guide), sizes)
    return Loaded(panel, row_scale, sizes)


def residuals(
    a: Array, row_scale: Array, column_scale: Array, b: Array, y: Array, y_low: Array
) -> tuple[Array, Array]:
    """The rows b - y A^H and |y| |A|^T + |b|, for the scaled matrix A."""
    r, bounds = (blank_rows(len(b), len(a), b.dtype) for _ in range(2))
    scales = aligned(row_scale), aligned(column_scale)
    driver.residuals(a, *scales, padded(b), padded(y), padded(y_low), r, bounds)
    return r[:, : len(a)], bounds[:, : len(a)]
