"""The pure tasks of a distributed least-squares fit.

Each block of equations is compressed to a triangle with the same least-squares problem,
and triangles are merged until one is left.
"""

from typing import Any, NamedTuple

import numpy as np

from ._build import kernels
from ._errors import IllConditionedError, overflow, require_finite
from ._inputs import as_array
from ._rank import is_independent
from ._reduction import Reduction, exponent, load, padded, quietly, shifted, widened
from ._tree import join_triangles
from ._types import Array, DType, Shape


class Triangle(NamedTuple):
    """The rows of L, then the reflected rows b^H, all scaled by `scale`."""

    rows: Array
    scale: Array
    unknowns: int


def _triangle(a: Reduction, b: Array, scale: Array) -> Triangle:
    kernels.reduce(a, True)
    kernels.reflect(b, a.columns, [a], False, True)
    return Triangle(np.concatenate([a.lower(), b[:, : len(a.pivots)]]), scale, len(a.factors))


@quietly
def compress(a: Any, b: Any, first_row: int, dtype: DType) -> Triangle:
    loaded = []
    for name, block in ("a", as_array(a, "a")), ("b", as_array(b, "b")):
        rows = np.atleast_2d(block.T)
        loaded.append(load(rows, widened(dtype), conjugated=True, serial=True))
        if not loaded[-1].is_finite:
            require_finite(name, block, first_row)
    scale = np.concatenate([each.row_scale for each in loaded])
    return _triangle(loaded[0].reduction, loaded[1].reduction.factors, scale)


def _split(rows: Array, unknowns: int) -> tuple[Reduction, Array]:
    a = load(rows[:unknowns], rows.dtype, row_scale=np.ones(unknowns), serial=True)
    return a.reduction, padded(rows[unknowns:])


@quietly
def merge(triangles: list[Triangle]) -> Triangle:
    rows, scale = join_triangles([t.rows for t in triangles], [t.scale for t in triangles])
    return _triangle(*_split(rows, triangles[0].unknowns), scale)


@quietly
def fit(triangle: Triangle, tol: float, shape: Shape, dtype: DType) -> Array:
    n = triangle.unknowns
    lower, t = _split(triangle.rows, n)
    lower.pivots[:] = lower.factors.diagonal()
    rcond, _ = lower.estimate()
    if not is_independent(rcond, tol):
        column = lower.dependent_row(tol)
        cause = "" if column is None else f"; column {column} depends on the columns before it"
        raise IllConditionedError(
            f"Matrix lacks full rank or is ill-conditioned: rcond {rcond:.2g} against tol "
            f"{tol:.2g}{cause}. householder.lstsq() gives a minimum-norm answer in memory.",
            rcond,
            tol,
        )
    kernels.divide(t, lower, True, True)
    exponents = exponent(triangle.scale)
    x = shifted(t[:, :n], exponents[:n] - exponents[n:, None]).conj().T.astype(dtype, order="C")
    if not np.isfinite(x).all():
        raise overflow(dtype)
    return x.reshape(shape)
