"""`lstsq`.

Let M be whichever of A and A^H is no taller than wide. If its rows are not independent,
M = K M1, where M1 is a choice of rows that are, and K expresses every row in those. Both
factors have full rank, so the minimum-norm solution is two full-rank solves in turn.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from ._basis import Basis, Stalled, stable
from ._errors import IllConditionedError, overflow, own_index, require_finite, stalled
from ._factorization import factor
from ._inputs import as_array, as_matrix, check_choice, like, new_result, stack_shape, tolerance
from ._rank import independent_rows, is_independent
from ._reduction import EPS, Scaled, magnitude, padded, padded_scales, quietly, widened
from ._types import Array, DType, Refine


class LstsqResult(NamedTuple):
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

    x: Array
    residuals: Array
    rank: Any
    rcond: Any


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
        f = factor(a.astype(dtype, copy=False), tol=tol)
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


@quietly
def lstsq(
    a: ArrayLike, b: ArrayLike, *, tol: float | None = None, refine: Refine = "auto"
) -> LstsqResult:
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
    threshold, working = tolerance(tol, dtype, max(m, n)), widened(dtype)
    sides = given[:, None] if given.ndim == 1 else given
    x = new_result((*stack, n, sides.shape[-1]), dtype)
    residuals = new_result((*stack, sides.shape[-1]), np.finfo(dtype).dtype)
    rank, rcond = np.zeros(stack, np.intp), np.zeros(stack)
    reduced = None
    for index in np.ndindex(stack):
        place = own_index(index, matrices)
        try:
            if place != reduced:
                solver, reduced = _solver(matrices[place], working, threshold, refine), place
            rows = target = sides[own_index(index, sides)].conj().T
            if not np.isfinite(rows).all():
                raise _NotFinite
            for step in solver.steps:
                rows = step(rows)
        except _NotFinite:
            require_finite("a", matrices)
            require_finite("b", given)
            raise
        except Stalled as stall:
            raise stalled(stall.args[0], threshold, index or None) from None
        x[index] = rows.conj().T + 0
        if not np.isfinite(x[index]).all():
            raise overflow(dtype, index or None)
        residuals[index] = _squared_residuals(matrices[place], target, rows, working, refine)
        rank[index], rcond[index] = solver.rank, solver.rcond
    x = like(b, x[..., 0] if given.ndim == 1 else x)
    return LstsqResult(x, residuals, *((rank, rcond) if stack else (int(rank), float(rcond))))
