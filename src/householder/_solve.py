"""`solve`, and the call into the kernels that other square solvers share."""

from typing import TYPE_CHECKING, Any, overload

import numpy as np
from numpy.typing import ArrayLike, NDArray

from ._build import kernels
from ._errors import explain
from ._inputs import as_array, as_matrix, check_choice, like, new_result, stack_shape, tolerance
from ._types import Array, Errors, Number, Refine

if TYPE_CHECKING:
    from ._factorization import Factored

_solve_plain = kernels.solve_plain
# The shortcut in `solve` recognises its default options by identity, which is cheapest.
_AUTO: Refine = "auto"
_RAISE: Errors = "raise"


def solve_arrays(
    a: Array,
    b: Array,
    goal: str,
    tol: float | None,
    errors: Errors = "raise",
    *,
    report: bool = False,
    factored: "Factored | None" = None,
    trans: str = "N",
) -> tuple[Array, Array | None]:
    """Solve converted arrays. The report has four figures for each column of x."""
    check_choice("errors", errors)
    dtype = np.promote_types(a.dtype, b.dtype)
    threshold = tolerance(tol, dtype)
    stack = stack_shape(a.shape, b.shape)
    x = new_result(stack + b.shape[-2:], dtype)
    sides = b.shape[-1] if b.ndim > 1 else 1
    if sides == 0:
        # The matrices still get their verdict.
        zeros = np.zeros(a.shape[-1], dtype)
        a = np.broadcast_to(a, stack + a.shape[-2:])
        return x, solve_arrays(a, zeros, goal, tol, errors, report=report, factored=factored)[1]
    reports = None
    if report:
        reports = new_result((*stack, sides, 4), np.dtype(np.float64))
        reports[...] = (np.nan, np.nan, np.nan, 0) if x.size else (1, 0, 0, 0)
    if x.size:
        failure = kernels.solve(a, b, x, goal, threshold, errors == "nan", reports, factored, trans)
        if failure and (errors == "raise" or failure[0] == "memory"):
            raise explain(failure, a, b, stack, dtype, threshold)
    return x, reports


@overload
def solve(
    a: NDArray[Number],
    b: NDArray[Number],
    *,
    tol: float | None = ...,
    refine: Refine = ...,
    errors: Errors = ...,
) -> NDArray[Number]: ...
@overload
def solve(
    a: ArrayLike,
    b: ArrayLike,
    *,
    tol: float | None = ...,
    refine: Refine = ...,
    errors: Errors = ...,
) -> Array: ...
def solve(
    a: Any, b: Any, *, tol: float | None = None, refine: Refine = _AUTO, errors: Errors = _RAISE
) -> Any:
    """Solve ``a @ x = b``, in place of `numpy.linalg.solve`.

    Parameters
    ----------
    a : (..., n, n) array_like
        A matrix, or a stack of them.
    b : (n,) or (..., n, k) array_like
        Right sides. Leading dimensions broadcast against those of `a`.
    tol : float, optional
        Refuse a matrix whose rcond is below this; by default 8 eps. With 0, refuse only
        if a row norm is exactly zero.
    refine : {"auto", "none", "extra"}
        Refine to a componentwise backward error of 4 eps; not at all; or to an error of
        2 eps of the largest component of `x`.
    errors : {"raise", "nan"}
        With "nan", a system that fails gives NaN and the others are solved.

    Returns
    -------
    x : (..., n) or (..., n, k) ndarray

    Raises
    ------
    IllConditionedError
        If a matrix is singular, or the accuracy asked for cannot be reached.
    LinAlgError
        If `a` is not square, or the solution overflows.
    ValueError
        If an entry is not finite, or the shapes do not fit.

    Examples
    --------
    >>> householder.solve([[4, 1], [2, 3]], [6, 8])
    array([1., 2.])
    """
    if tol is None and refine is _AUTO and errors is _RAISE:
        x = _solve_plain(a, b)
        if type(x) is np.ndarray:
            return x
        if isinstance(x, tuple):
            raise explain(x, a, b, (), a.dtype, tolerance(None, a.dtype))
    check_choice("refine", refine)
    x, _ = solve_arrays(as_matrix(a, square=True), as_array(b, "b"), refine, tol, errors)
    return like(b, x)
