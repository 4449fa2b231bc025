"""`solve`, and the checked route into the driver that the square solvers share.

Each public call first offers its arguments to the driver as they are. Only what that
declines, or fails on, comes through the checks here.
"""

from typing import TYPE_CHECKING, Any, Unpack, overload

import numpy as np
from numpy import ndarray
from numpy.typing import ArrayLike, NDArray

from ._compiled import driver
from ._errors import Call, conclude
from ._inputs import (
    as_numbers,
    as_square,
    check_choice,
    default_tolerance,
    like,
    new_result,
    result_dtype,
    stack_shape,
    tolerance,
)
from ._inputs.units import Units
from ._types import Array, Errors, Number, Options, Refine

if TYPE_CHECKING:
    from ._driver import Factors

_solve = driver.solve


def solve_checked(
    a: Array,
    b: Array | None,
    refine: Refine,
    tol: float | None,
    errors: Errors,
    *,
    outcome: Any = None,
    reports: Array | None = None,
    factors: "Factors | None" = None,
    trans: str = "N",
) -> Array:
    """Solve, or invert if b is None; or word an `outcome` that the driver has given."""
    check_choice("refine", refine)
    check_choice("errors", errors)
    rhs = a if b is None else b
    dtype = result_dtype(a.dtype, rhs.dtype)
    threshold, stack = tolerance(tol, default_tolerance(dtype)), stack_shape(a.shape, rhs.shape)
    call = Call(a, b, stack, dtype, threshold, errors)
    x = new_result(stack + rhs.shape[-2:], dtype)
    if b is not None and b.ndim > 1 and b.shape[-1] == 0:
        # With no right-hand sides, the matrices still get their verdict.
        a, b = np.broadcast_to(a, stack + a.shape[-2:]), np.zeros(a.shape[-1], dtype)
        solve_checked(a, b, refine, tol, errors, reports=reports, factors=factors)
    elif x.size and not outcome:
        if b is None:
            outcome = driver.invert(a, x, refine, threshold, errors, factors)
        else:
            outcome = _solve(a, b, x, refine, threshold, errors, reports, factors, trans)
    return x if outcome is None else conclude(outcome, call)


@overload
def solve(
    a: NDArray[Number], b: NDArray[Number], **options: Unpack[Options]
) -> NDArray[Number]: ...
@overload
def solve(a: ArrayLike, b: ArrayLike, **options: Unpack[Options]) -> Array: ...
def solve(
    a: Any, b: Any, *, tol: float | None = None, refine: Refine = "auto", errors: Errors = "raise"
) -> Any:
    """Solve ``a @ x = b``, in place of `numpy.linalg.solve`.

    For one matrix and one right-hand side, `x` is the exact solution rounded to nearest, with
    ties to even. So it has the same bits on every machine. Stacks and several right-hand sides
    get that with ``refine="extra"``.

    Parameters
    ----------
    a : (..., n, n) array_like
        A matrix, or a stack of them.
    b : (n,) or (..., n, k) array_like
        Right-hand sides. Leading dimensions broadcast against those of `a`.
    tol : float, optional
        Refuse a matrix whose rcond, its estimated distance from a singular one after scaling,
        is below this. The default is 8 eps. With 0, refuse only if a row norm is exactly zero.
    refine : {"auto", "none", "extra"}
        "auto", the default, gives one system the exact answer, and others what the Notes say.
        "extra" gives the exact answer or an error. "none" does not refine.
    errors : {"raise", "nan", "warn"}
        By default a system that fails raises. With "nan" it gives NaN, and the others are
        solved. "warn" gives the best answer with an `IllConditionedWarning`, lets NaN and
        overflow through, and raises only for an exactly singular matrix.

    Returns
    -------
    x : (..., n) or (..., n, k) ndarray
        The solution, in the common dtype of `a` and `b`. Integers count as float64.

    Raises
    ------
    IllConditionedError
        If a matrix is singular, or the accuracy asked for cannot be reached.
    LinAlgError
        If `a` is not square, or the solution overflows.
    ValueError
        If an entry is not finite, or the shapes do not fit.

    Notes
    -----
    By default, stacks and up to 16 right-hand sides are nearly always exact too; and so is any
    number of them up to n = 16. But an entry that cancels to below eps times
    ``abs(inv(a)) @ abs(a) @ abs(x)`` is right only to a small multiple of eps squared times that.
    Other calls have a componentwise backward error of 4 eps, but for entries under 1e-50 of their
    column's largest, which may come back as zero. If rcond is under about 100 eps, "auto" promises
    only that backward error.

    Examples
    --------
    >>> householder.solve([[4, 1], [2, 3]], [6, 8])
    array([1., 2.])
    >>> householder.solve([[[2, 0], [0, 4]], [[1, 2], [2, 4]]], [6, 8], errors="nan")
    array([[ 3.,  2.],
           [nan, nan]])
    """
    x: Any = _solve(a, b, None, refine, tol, errors)
    if type(x) is ndarray:
        return x
    units = Units(a=a, b=b)
    a, b = units.bare
    x = solve_checked(as_square(a), as_numbers(b, "b"), refine, tol, errors, outcome=x)
    return units.give(like(b, x), b=1, a=-1)
