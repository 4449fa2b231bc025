"""The wording of every failure that a kernel reports."""

import sys
import warnings
from typing import Any, NamedTuple

import numpy as np
from numpy.linalg import LinAlgError

from ._driver import Diagnosis, Outcome, memory_error
from ._types import Array, DType, Errors, Shape

_STALL = "too ill-conditioned or badly scaled: refinement stalled short of the promised accuracy"


class _Figures(Exception):
    def __init__(
        self,
        message: str = "",
        rcond: float = float("nan"),
        tol: float = float("nan"),
        row: int | None = None,
        index: Shape | None = None,
    ) -> None:
        super().__init__(message)
        self.rcond, self.tol, self.row, self.index = rcond, tol, row, index


class IllConditionedError(_Figures, LinAlgError):
    """The matrix is singular, or too close to it for an answer that can be trusted.

    Attributes
    ----------
    rcond : float
        The estimated distance from the scaled matrix to a singular one.
    tol : float
        The threshold that was in force.
    row : int or None
        The first equation whose remaining norm fell under the tolerance, if one did.
    index : tuple of int or None
        The position of the first failing system in a stack.

    Examples
    --------
    >>> try:
    ...     householder.solve([[1, 2], [2, 4]], [1, 1])
    ... except householder.IllConditionedError as error:
    ...     print(error.row, error.rcond < error.tol)
    1 True
    """

    __module__ = "householder"


class IllConditionedWarning(_Figures, RuntimeWarning):
    """What ``errors="warn"`` gives in place of `IllConditionedError`.

    A fit also gives it if its rank depends on a row or column that may be rounding noise.

    Attributes
    ----------
    rcond, tol, row, index
        As for `IllConditionedError`.

    Examples
    --------
    >>> import warnings
    >>> with warnings.catch_warnings(record=True, action="always") as caught:
    ...     x = householder.solve([[1, 1], [1, 1 + 2**-52]], [1, 1], errors="warn")
    >>> warning = caught[0].message
    >>> print(type(warning).__name__, warning.rcond < warning.tol)
    IllConditionedWarning True
    """

    __module__ = "householder"


def _at(index: Shape | None) -> str:
    return "" if index is None else f" at index {index}"


def _dependence(row: int) -> str:
    return f"row {row} " + ("depends on the rows before it" if row else "is zero")


def _shortfall(rcond: float, tol: float, row: int | None) -> str:
    cause = f"rcond {rcond:.2g} is below tol {tol:.2g}" if tol else "a row norm is exactly zero"
    return cause if row is None else f"{cause}; {_dependence(row)}"


def ill_conditioned(
    rcond: float, tol: float, row: int | None, index: Shape | None = None
) -> IllConditionedError:
    cause = _shortfall(rcond, tol, row)
    remedy = "Use lstsq() for a least-squares answer" + (", or tol=0 to solve anyway" * (tol > 0))
    message = f"Matrix{_at(index)} is singular or ill-conditioned: {cause}. {remedy}."
    return IllConditionedError(message, rcond, tol, row, index)


def singular(rcond: float, tol: float, row: int, index: Shape | None) -> IllConditionedError:
    cause = _dependence(row)
    message = f"Matrix{_at(index)} is singular: {cause}. Use lstsq() for a least-squares answer."
    return IllConditionedError(message, rcond, tol, row, index)


def stalled(rcond: float, tol: float, index: Shape | None = None) -> IllConditionedError:
    remedy = 'Use refine="auto" with tol=0 for the best answer found'
    message = f"Matrix{_at(index)} is {_STALL} (rcond {rcond:.2g}). {remedy}."
    return IllConditionedError(message, rcond, tol, None, index)


def _doubt(reason: str, error: Any) -> IllConditionedWarning:
    """The warning that takes the place of this error."""
    cause = f"ill-conditioned: {_shortfall(error.rcond, error.tol, error.row)}"
    if reason == "stalled":
        cause = f"{_STALL} (rcond {error.rcond:.2g})"
    message = f"Matrix{_at(error.index)} is {cause}. The result may have no correct digit."
    return IllConditionedWarning(message, error.rcond, error.tol, error.row, error.index)


def _suspect(found: Diagnosis, index: Shape | None, tol: float) -> IllConditionedWarning:
    """For a fit whose rank depends on a row, a column or some entries."""
    what = f"{found.reason} {found.row}, whose norm is only {found.size:.2g}"
    if found.reason == "entries":
        what = f"entries of only {found.size:.2g} or less"
    message = (
        f"The rank of the matrix{_at(index)} depends on {what}. Pass rcond=None if that is "
        f"rounding noise, or tol={tol:.2g} if it is real."
    )
    row = found.row if found.reason == "row" else None
    return IllConditionedWarning(message, found.rcond, tol, row, index)


def dependent_equation(reason: str, rcond: float, tol: float, row: int) -> IllConditionedError:
    verdict = {
        "redundant": "depends on the equations before it {} and is redundant: they already "
        "imply it",
        "contradicts": "depends on the equations before it {} and contradicts them: no solution "
        "meets them all",
        "indistinct": "is so close to the equations before it {} that it cannot be told apart "
        "from them at this tolerance",
    }[reason].format(f"(rcond {rcond:.2g}, tol {tol:.2g})")
    return IllConditionedError(f"Equation {row} {verdict}. Nothing was added.", rcond, tol, row)


def overflow(dtype: DType, index: Shape | None = None, what: str = "solution") -> LinAlgError:
    return LinAlgError(
        f"The {what}{_at(index)} is too large for {dtype} (overflow). Rescale the problem."
    )


def position(name: str, index: Shape) -> str:
    return f"{name}[{', '.join(map(str, index))}]" if index else name


def not_finite(
    name: str, array: Array, system: Shape = (), first_row: int = 0, weights: Array | None = None
) -> ValueError | None:
    """The error for the first NaN or infinity in array[system], if there is one.

    `first_row` is where the array starts within the one that the caller knows by `name`.
    Rows of weight zero do not count.
    """
    part = array[system] if system else array
    finite = np.isfinite(part)
    if weights is not None:
        finite[weights == 0] = True
    if finite.all():
        return None
    index = tuple(int(i) for i in np.unravel_index(finite.argmin(), part.shape))
    shown = (*system, index[0] + first_row, *index[1:]) if index else system
    return ValueError(f"{position(name, shown)} is {part[index]}; every entry must be finite.")


def require_finite(
    name: str, array: Array, first_row: int = 0, weights: Array | None = None
) -> None:
    if error := not_finite(name, array, (), first_row, weights):
        raise error


def own_index(index: Shape, stack: Shape) -> Shape:
    """Where a system of the broadcast stack lies in the stack of one of the arrays."""
    return tuple(i % size for i, size in zip(index[len(index) - len(stack) :], stack, strict=False))


class Call(NamedTuple):
    """What it takes to word a failure."""

    a: Array
    b: Array | None
    stack: Shape
    dtype: DType
    tol: float
    errors: Errors = "raise"
    weights: Array | None = None


def _place(system: int, stack: Shape) -> Shape:
    return tuple(int(i) for i in np.unravel_index(system, stack)) if stack else ()


def _explain(failure: Diagnosis, call: Call, what: str = "solution") -> Exception:
    """The exception for a kernel's failure."""
    reason, system, rcond, row, size = failure
    if reason == "memory":
        return memory_error(size)
    place = _place(system, call.stack)
    index, weights = place or None, call.weights
    if weights is not None:
        weights = weights[own_index(place, weights.shape[:-1])]
    for name, array in ("a", call.a), ("b", call.b):
        if (
            array is not None
            and call.errors != "warn"
            and (error := not_finite(name, array, own_index(place, array.shape[:-2]), 0, weights))
        ):
            return error
    if reason in ("overflow", "not finite"):
        return overflow(call.dtype, index, what)
    if reason == "singular":
        return singular(rcond, call.tol, row, index)
    if reason == "stalled":
        return stalled(rcond, call.tol, index)
    if reason == "ill-conditioned":
        return ill_conditioned(rcond, call.tol, row if row >= 0 else None, index)
    return dependent_equation(reason, rcond, call.tol, row)


def conclude(outcome: Any, call: Call, what: str = "solution") -> Any:
    """The result in a kernel's outcome, once what it reports has been raised or warned of."""
    if type(outcome) is not Outcome:
        return outcome
    result, failure, warning, overflowed = outcome
    if failure and (call.errors != "nan" or failure.reason == "memory"):
        raise _explain(failure, call, what)
    if warning and warning.reason in ("row", "column", "entries"):
        _warn(_suspect(warning, _place(warning.system, call.stack) or None, call.tol))
    elif warning:
        _warn(_doubt(warning.reason, _explain(warning, call, what)))
    if overflowed:
        _warn(RuntimeWarning(*overflow(call.dtype, None, what).args))
    return result


def _warn(warning: Warning) -> None:
    """Point at the first line outside this package."""
    frame, level = sys._getframe(), 1
    while frame.f_back and frame.f_globals.get("__name__", "").startswith("householder._"):
        frame, level = frame.f_back, level + 1
    warnings.warn(warning, stacklevel=level)
