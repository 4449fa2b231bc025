"""`inv`, `det` and `slogdet`."""

from typing import TYPE_CHECKING, Any, NamedTuple, Unpack, overload

import numpy as np
from numpy import ndarray
from numpy.typing import ArrayLike, NDArray

from ._compiled import driver
from ._errors import Call, conclude
from ._inputs import as_square, check_choice, kernel_dtype, like
from ._inputs.units import Units
from ._solve import solve_checked
from ._types import Array, Errors, Number, Options, Refine

if TYPE_CHECKING:
    from ._driver import Factors

_invert, _determinant = driver.invert, driver.determinant


class SlogdetResult(NamedTuple):
    """What `slogdet` returns. The determinant is ``sign * exp(logabsdet)``."""

    sign: Any
    logabsdet: Any


@overload
def inv(a: NDArray[Number], **options: Unpack[Options]) -> NDArray[Number]: ...
@overload
def inv(a: ArrayLike, **options: Unpack[Options]) -> Array: ...
def inv(
    a: Any, *, tol: float | None = None, refine: Refine = "auto", errors: Errors = "raise"
) -> Any:
    """Invert a matrix, or each of a stack.

    Parameters
    ----------
    a : (..., n, n) array_like
        A matrix, or a stack of them.
    tol, refine, errors
        As for `solve`. Up to n = 16 the default gives the exact inverse, rounded to nearest.
        Beyond that it refines only where it sees a need, and "extra" gives the exact inverse.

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
    x: Any = _invert(a, None, refine, tol, errors)
    if type(x) is ndarray:
        return x
    units = Units(a=a)
    (a,) = units.bare
    x = solve_checked(as_square(a), None, refine, tol, errors, outcome=x)
    return units.give(like(a, x), a=-1)


def determinant_checked(
    a: Array,
    logarithm: bool,
    errors: Errors = "raise",
    outcome: Any = None,
    factors: "Factors | None" = None,
) -> Any:
    """The determinants, or their signs and logarithms; as `solve_checked` is for solutions."""
    check_choice("errors", errors)
    dtype = kernel_dtype(a.dtype, "a")
    outcome = outcome or _determinant(a, logarithm, errors, factors)
    if outcome is None:
        ones = np.ones(a.shape[:-2], dtype)
        return [ones[()], np.zeros_like(ones.real)[()]]
    return conclude(outcome, Call(a, None, (), dtype, 0, errors), "determinant")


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
    units = Units(a=a)
    matrix = as_square(*units.bare)
    return units.give(determinant_checked(matrix, False, errors, values)[0], a=matrix.shape[-1])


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
        values = determinant_checked(as_square(a), True, errors, values)
    return tuple.__new__(SlogdetResult, values)
