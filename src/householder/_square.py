"""`solve`, `inv`, `det` and `slogdet`."""

from typing import Any, NamedTuple, Unpack, overload

import numpy as np
from numpy import ndarray
from numpy.typing import ArrayLike, NDArray

from ._call import IDENTITY, Call
from ._compiled import driver
from ._inputs import as_numbers, new_result
from ._types import Array, Errors, Number, Options, Real, Refine

_solve, _determinant = driver.solve, driver.determinant


def solve_checked(
    call: Call, outcome: Any, reports: Array | None = None, factors: driver.Factors | None = None
) -> Any:
    """The solution in the `outcome` of a first try; or if that is None, of a second."""
    a, b, options = call.a, call.b, call.options
    x = new_result(call.stack + (a if b is IDENTITY else b).shape[-2:], call.dtype)
    if b is not IDENTITY and b.ndim > 1 and b.shape[-1] == 0:
        # With no right-hand sides, the matrices still get their verdict.
        a, b = np.broadcast_to(a, call.stack + a.shape[-2:]), np.zeros(a.shape[-1], call.dtype)
        solve_checked(Call(a, b, **options | {"tol": call.tol}), None, reports, factors)
    if not x.size:
        return x
    refine, errors, trans = options["refine"], call.errors or "raise", options.get("trans", "N")
    x = call.conclude(outcome or _solve(a, b, x, refine, call.tol, errors, reports, factors, trans))
    if errors == "nan":
        # The driver marks only the first entry of each column that has failed.
        vectors = b is not IDENTITY and b.ndim == 1
        x[np.isnan(x[..., 0]) if vectors else np.isnan(x[..., 0, :]).any(-1)] = np.nan
    return x


@overload
def solve(
    a: NDArray[Number], b: NDArray[Number], **options: Unpack[Options]
) -> NDArray[Number]: ...
@overload
def solve(a: ArrayLike, b: ArrayLike, **options: Unpack[Options]) -> Array: ...
def solve(
    a: Any, b: Any, *, tol: Real | None = None, refine: Refine = "auto", errors: Errors = "raise"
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
    call = Call(a, b, tol=tol, refine=refine, errors=errors)
    return call.solution(solve_checked(call, x))


class SlogdetResult(NamedTuple):
    """What `slogdet` returns. The determinant is ``sign * exp(logabsdet)``."""

    sign: Any
    logabsdet: Any


@overload
def inv(a: NDArray[Number], **options: Unpack[Options]) -> NDArray[Number]: ...
@overload
def inv(a: ArrayLike, **options: Unpack[Options]) -> Array: ...
def inv(
    a: Any, *, tol: Real | None = None, refine: Refine = "auto", errors: Errors = "raise"
) -> Any:
    """Invert a matrix, or each of a stack.

    Parameters
    ----------
    a : (..., n, n) array_like
        A matrix, or a stack of them.
    tol, refine, errors
        As for `solve`. "extra" gives the exact inverse, rounded to nearest. The default nearly
        always does up to n = 16, and beyond that refines only where it sees a need.

    Returns
    -------
    (..., n, n) ndarray
        Exactly symmetric or Hermitian, if the matrix is.

    Examples
    --------
    >>> householder.inv([[4, 1], [2, 3]])
    array([[ 0.3, -0.1],
           [-0.2,  0.4]])
    """
    x: Any = _solve(a, IDENTITY, None, refine, tol, errors)
    if type(x) is ndarray:
        return x
    call = Call(a, tol=tol, refine=refine, errors=errors)
    return call.solution(solve_checked(call, x))


def determinant_checked(call: Call, outcome: Any, logarithm: bool) -> Any:
    """The determinants, or their signs and logarithms; as `solve_checked` is for solutions."""
    if not call.a.size:
        ones = np.ones(call.stack, call.dtype)
        return [ones[()], np.zeros_like(ones.real)[()]]
    call.stack = ()  # The driver does not say which matrix has failed.
    outcome = outcome or _determinant(call.a, logarithm, call.errors or "raise")
    return call.conclude(outcome, "determinant")


def det(a: ArrayLike, *, errors: Errors = "raise") -> Any:
    """The determinant of a matrix, or of each of a stack. A singular one is not refused.

    Parameters
    ----------
    a : (..., n, n) array_like
        A matrix, or a stack of them.
    errors : {"raise", "nan", "warn"}
        Unless "raise", a matrix that is not finite gives NaN. "warn" also warns of overflow.

    Returns
    -------
    scalar or (...) ndarray
        Infinite or zero if out of range; `slogdet` never is.

    Examples
    --------
    >>> print(householder.det([[4, 1], [2, 3]]))
    10.0
    """
    values: Any = _determinant(a, False, errors)
    if type(values) is list:
        return values[0]
    call = Call(a, errors=errors)
    return call.units.give(determinant_checked(call, values, False)[0], a=call.a.shape[-1])


def slogdet(a: ArrayLike, *, errors: Errors = "raise") -> SlogdetResult:
    """The sign of the determinant and the natural logarithm of its size.

    Parameters
    ----------
    a : (..., n, n) array_like
        A matrix, or a stack of them.
    errors
        As for `det`.

    Returns
    -------
    sign, logabsdet : scalar or (...) ndarray
        A named tuple. A determinant of zero gives ``(0, -inf)``.

    Examples
    --------
    >>> sign, size = householder.slogdet(-1e200 * np.eye(3))
    >>> print(sign, size.round(2))
    -1.0 1381.55
    """
    values: Any = _determinant(a, True, errors)
    if type(values) is not list:
        values = determinant_checked(Call(as_numbers(a, "a"), errors=errors), values, True)
    return tuple.__new__(SlogdetResult, values)
