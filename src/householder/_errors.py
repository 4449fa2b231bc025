"""The wording of every failure that a kernel reports."""

from typing import Any, TypeAlias

import numpy as np
from numpy.linalg import LinAlgError

from ._types import Array, DType, Shape

# reason, flat index of the system, rcond, dependent row or -1, bytes that were wanted
Failure: TypeAlias = tuple[str, int, float, int, float]


class IllConditionedError(LinAlgError):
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


def _at(index: Shape | None) -> str:
    return "" if index is None else f" at index {index}"


def ill_conditioned(
    rcond: float, tol: float, row: int | None, index: Shape | None = None
) -> IllConditionedError:
    cause = f"rcond {rcond:.2g} is below tol {tol:.2g}" if tol else "a row norm is exactly zero"
    if row is not None:
        cause += f"; row {row} " + ("depends on the rows before it" if row else "is zero")
    remedy = "Use lstsq() for a least-squares answer" + (", or tol=0 to solve anyway" * (tol > 0))
    message = f"Matrix{_at(index)} is singular or ill-conditioned: {cause}. {remedy}."
    return IllConditionedError(message, rcond, tol, row, index)


def stalled(rcond: float, tol: float, index: Shape | None = None) -> IllConditionedError:
    message = (
        f"Matrix{_at(index)} is too ill-conditioned or badly scaled: refinement stalled short of "
        f'the promised accuracy (rcond {rcond:.2g}). Use refine="auto" with tol=0 for the best '
        "answer found."
    )
    return IllConditionedError(message, rcond, tol, None, index)


def overflow(dtype: DType, index: Shape | None = None, what: str = "solution") -> LinAlgError:
    return LinAlgError(
        f"The {what}{_at(index)} is too large for {dtype} (overflow). Rescale the problem."
    )


def out_of_memory(size: float) -> MemoryError:
    return MemoryError(f"Unable to allocate {size / 2**30:.3g} GiB ({size:.0f} bytes).")


def position(name: str, index: Shape) -> str:
    return f"{name}[{', '.join(map(str, index))}]" if index else name


def not_finite(
    name: str, array: Array, system: Shape = (), first_row: int = 0
) -> ValueError | None:
    """The error for the first NaN or infinity in array[system], if there is one.

    `first_row` is where the array starts within the one that the caller knows by `name`.
    """
    part = array[system] if system else array
    finite = np.isfinite(part)
    if finite.all():
        return None
    index = tuple(int(i) for i in np.unravel_index(finite.argmin(), part.shape))
    shown = (*system, index[0] + first_row, *index[1:]) if index else system
    return ValueError(f"{position(name, shown)} is {part[index]}; every entry must be finite.")


def require_finite(name: str, array: Array, first_row: int = 0) -> None:
    if error := not_finite(name, array, (), first_row):
        raise error


def own_index(index: Shape, array: Array) -> Shape:
    """Where a system of the broadcast stack lies in one of the arrays."""
    stack: Any = array.shape[:-2]
    return tuple(i % size for i, size in zip(index[len(index) - len(stack) :], stack, strict=True))


def explain(
    failure: Failure, a: Array, b: Array, stack: Shape, dtype: DType, tol: float
) -> Exception:
    """The exception for a kernel's failure on a stack of this shape."""
    reason, system, rcond, row, size = failure
    if reason == "memory":
        return out_of_memory(size)
    place = tuple(int(i) for i in np.unravel_index(system, stack)) if stack else ()
    index = place or None
    for name, array in ("a", a), ("b", b):
        if error := not_finite(name, array, own_index(place, array)):
            return error
    if reason == "overflow":
        return overflow(dtype, index)
    if reason == "stalled":
        return stalled(rcond, tol, index)
    return ill_conditioned(rcond, tol, row if row >= 0 else None, index)
