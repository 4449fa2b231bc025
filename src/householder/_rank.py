"""Choosing independent rows of a matrix that is no taller than wide."""

import numpy as np

from ._basis import Basis
from ._build import kernels
from ._reduction import EPS, load, magnitude, unit_scale
from ._types import Array


def is_independent(rcond: float, tol: float) -> bool:
    return rcond >= tol and rcond > 0


def _balanced(basis: Basis) -> Basis:
    """The basis with its few heavy columns, if any, scaled down to the rest.

    Light columns are not scaled up, for they may be nothing but rounding errors.
    """
    m = basis.m * basis.row_scale[:, None]
    sizes = magnitude(m).max(0)
    ranked = np.sort(sizes[sizes > 0])[-len(m) :]
    if not ranked.size or ranked[-1] < kernels.UNEVEN_SCALES * ranked[0]:
        return basis
    return Basis(m * unit_scale(np.maximum(sizes, ranked[0])), basis.conjugated, basis.dtype)


def independent_rows(basis: Basis, tol: float) -> tuple[Array, float]:
    """As many rows as have an rcond of `tol` or more together; and the rcond of them all.

    Only the small triangular factor is pivoted.
    """
    basis = _balanced(basis)
    order = np.arange(len(basis.m))
    if is_independent(basis.rcond, tol):
        return order, basis.rcond
    norms = basis.root.first_norms
    unit_rows = basis.root.lower() / np.where(norms > 0, norms, 1)[:, None]
    pivoted = load(unit_rows, basis.dtype, row_scale=np.ones(len(order))).reduction
    kernels.reduce_pivoted(pivoted, order)
    rows = np.sort(order[: pivoted.dependent_row(tol)])
    # Pivots can all be large in a matrix that is close to singular.
    while rows.size:
        kept = load(unit_rows[rows], basis.dtype).reduction
        kernels.reduce(kept, False)
        rcond, shares = kept.estimate()
        if is_independent(rcond, tol):
            break
        culprit = shares.argmax() if rcond > 0 else kept.dependent_row(EPS) or -1
        rows = np.delete(rows, culprit)
    return rows, basis.rcond
