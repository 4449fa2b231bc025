"""`lstsq`.

Let M be whichever of A and A^H is no taller than wide. If its rows are not independent,
M = K M1, where M1 is a choice of rows that are, and K expresses every row in those. Both
factors have full rank, so the minimum-norm solution is two full-rank solves in turn.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, Generic, NamedTuple, overload

import numpy as np
from numpy.typing import ArrayLike, NDArray

from ._basis import REFINE_BELOW, Basis, Stalled, stable
from ._build import kernels
from ._errors import IllConditionedError, overflow, own_index, require_finite, stalled
from ._factorization import factor
from ._inputs import (
    as_array,
    as_matrix,
    check_choice,
    copied,
    like,
    new_result,
    stack_shape,
    tolerance,
)
from ._rank import independent_rows, is_independent
from ._reduction import EPS, Scaled, magnitude, padded, padded_scales, quietly, widened
from ._types import Array, DType, Entry, Number, Refine

# Up to this many entries, Python would take longer than the arithmetic.
_SMALL = 1 << 16


class LstsqResult(NamedTuple, Generic[Entry]):
    """What `lstsq` returns.

    Attributes
    ----------
    x : (..., n) or (..., n, k) ndarray
        The shortest of the solutions that have the least residual.
    residuals : (..., 1) or (..., k) ndarray
        The squared norm of each column of ``b - a @ x``.
    rank : int or (...) ndarray
    rcond : float or (...) ndarray
        The estimated distance from the scaled matrix to one without full rank.
    """

    x: NDArray[Entry]
    residuals: Array
    rank: Any
    rcond: Any


LstsqResult.__module__ = "householder"


class _Solver(NamedTuple):
    """A reduced matrix: `steps`, in turn, take the rows b^H to the rows x^H."""

    steps: list[Callable[[Array], Array]]
    rank: int
    rcond: float


class _NotFinite(Exception):
    pass


def _square_solver(a: Array, dtype: DType, tol: float, refine: Refine) -> _Solver | None:
    """With one exact solution, both rows and columns may be scaled, as `solve` does."""
    try:
        f = factor(a if a.dtype == dtype else copied(a, dtype), tol=tol)
    except IllConditionedError:
        return None
    except ValueError:
        raise _NotFinite from None
    return _Solver([lambda rows: f.solve(rows.conj().T, refine=refine).conj().T], len(a), f.rcond)


def _dependence(whole: Basis, chosen: Basis, rows: Array, refine: Refine) -> Basis:
    """The basis of K^H."""
    rest = np.delete(np.arange(len(whole.m)), rows)
    others = whole.m[rest].conj() if whole.conjugated else whole.m[rest]
    shares = chosen.least_squares(others, "extra" if refine == "extra" else "none")
    # Rounding noise in the share of a small row would count as a large coefficient.
    sizes = magnitude(shares) / whole.row_scale[rows]
    shares[sizes < 16 * EPS * sizes.max(1, keepdims=True)] = 0
    k = np.zeros((len(whole.m), len(rows)), whole.dtype)
    k[rows, np.arange(len(rows))], k[rest] = 1, shares
    return stable(Basis(k.T, True, whole.dtype))


def _solver(a: Array, dtype: DType, tol: float, refine: Refine) -> _Solver:
    m, n = a.shape

    def zeros(rows: Array) -> Array:
        return np.zeros((len(rows), n), dtype)

    if a.size == 0:
        return _Solver([zeros], 0, 1.0)
    if m == n and (square := _square_solver(a, dtype, tol, refine)):
        return square
    tall = m >= n
    basis = whole = Basis(a.T if tall else a, tall, dtype)
    if not whole.is_finite:
        raise _NotFinite
    rank, rcond, bases = min(m, n), whole.rcond, []
    if not is_independent(rcond, tol):
        rows, rcond = independent_rows(whole, tol)
        rank = len(rows)
        if rank == 0:
            return _Solver([zeros], 0, rcond)
        basis = stable(whole if rank == min(m, n) else Basis(whole.m[rows], tall, dtype))
        bases = [_dependence(whole, basis, rows, refine)] if rank < min(m, n) else []
    fits, spreads = ([basis], bases) if tall else (bases, [basis])
    methods = [each.least_squares for each in fits] + [each.least_norm for each in spreads]
    return _Solver([partial(method, refine=refine) for method in methods], rank, rcond)


def _squared_residuals(a: Array, b: Array, x: Array, dtype: DType, refine: Refine) -> Array:
    """For the rows b^H and x^H."""
    scaled = Scaled(a, False, padded_scales(len(a)), padded_scales(a.shape[1]))
    r, _ = scaled.residuals(padded(b, dtype), padded(x, dtype), doubled=refine == "extra")
    squares: Array = np.square(r.view(np.float64)).sum(1)
    return np.where(np.isnan(squares), np.inf, squares)


def _fit_the_rest(a: Array, b: Array, result: LstsqResult, tol: float, refine: Refine) -> None:
    """Fill in the problems whose rcond is still zero."""
    dtype, reduced = result.x.dtype, None
    for index in map(tuple, np.argwhere(result.rcond == 0).tolist()):
        place = own_index(index, a)
        try:
            if place != reduced:
                solver, reduced = _solver(a[place], dtype, tol, refine), place
            rows = target = b[own_index(index, b)].conj().T
            if not np.isfinite(rows).all():
                raise _NotFinite
            for step in solver.steps:
                rows = step(rows)
        except Stalled as stall:
            raise stalled(stall.args[0], tol, index or None) from None
        result.x[index] = rows.conj().T + 0
        result.residuals[index] = _squared_residuals(a[place], target, rows, dtype, refine)
        result.rank[index], result.rcond[index] = solver.rank, solver.rcond


@overload
def lstsq(
    a: NDArray[Number], b: NDArray[Number], *, tol: float | None = ..., refine: Refine = ...
) -> LstsqResult[Number]: ...
@overload
def lstsq(
    a: ArrayLike, b: ArrayLike, *, tol: float | None = ..., refine: Refine = ...
) -> LstsqResult: ...
@quietly
def lstsq(a: Any, b: Any, *, tol: float | None = None, refine: Refine = "auto") -> LstsqResult:
    """Find the shortest `x` that minimises the norm of ``b - a @ x``.

    Parameters
    ----------
    a : (..., m, n) array_like
        Of any shape and rank.
    b : (m,) or (..., m, k) array_like
    tol : float, optional
        The rcond, after scaling, under which the rank drops; by default max(m, n) eps.
    refine : {"auto", "none", "extra"}
        Refine solution and residual together, in doubled precision: if rcond is under
        0.001; never; or always.

    Returns
    -------
    LstsqResult
        A named tuple ``(x, residuals, rank, rcond)``.

    Examples
    --------
    >>> fit = householder.lstsq([[1, 0], [1, 1], [1, 2]], [1, 2, 6])
    >>> fit.x, fit.residuals, fit.rank
    (array([0.5, 2.5]), array([1.5]), 2)
    """
    check_choice("refine", refine)
    matrices, given = as_matrix(a, square=False), as_array(b, "b")
    stack, (m, n) = stack_shape(matrices.shape, given.shape), matrices.shape[-2:]
    dtype = np.promote_types(matrices.dtype, given.dtype)
    threshold = tolerance(tol, dtype, max(m, n))
    sides = given[:, None] if given.ndim == 1 else given
    result = LstsqResult(
        new_result((*stack, n, sides.shape[-1]), widened(dtype)),
        new_result((*stack, sides.shape[-1]), np.dtype(np.float64)),
        np.full(stack, min(m, n)),
        np.zeros(stack),
    )
    if result.x.size and 0 < m * n <= _SMALL and refine != "extra":
        floor = max(REFINE_BELOW, 2 * threshold)
        kernels.fit_stack(matrices, sides, *result[:2], result.rcond, floor)
    try:
        if not result.rcond.all():
            _fit_the_rest(matrices, sides, result, threshold, refine)
    except _NotFinite:
        require_finite("a", matrices)
        require_finite("b", given)
        raise
    x = result.x.astype(dtype, copy=False)
    if not np.isfinite(x).all():
        index = np.argwhere(~np.isfinite(x))[0, :-2]
        raise overflow(dtype, tuple(index.tolist()) or None)
    return LstsqResult(
        like(b, x[..., 0] if given.ndim == 1 else x),
        result.residuals.astype(np.finfo(dtype).dtype, copy=False),
        result.rank if stack else int(result.rank),
        result.rcond if stack else float(result.rcond),
    )
