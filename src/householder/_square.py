"""`inv`, `det` and `slogdet`."""

from typing import Any, NamedTuple, overload

import numpy as np
from numpy.typing import ArrayLike, NDArray

from ._build import kernels
from ._errors import not_finite, out_of_memory
from ._inputs import as_matrix, like, new_result
from ._reduction import quietly, widened
from ._solve import solve_arrays
from ._types import Array, DType, Errors, Number, Shape


class SlogdetResult(NamedTuple):
    sign: Any
    logabsdet: Any


def identity(n: int, dtype: DType) -> Array:
    """The identity matrix, as a view of 2n numbers."""
    line = np.zeros(2 * n + 1, dtype)
    line[n] = 1
    return np.ndarray((n, n), dtype, line, n * dtype.itemsize, (dtype.itemsize, -dtype.itemsize))


@overload
def inv(
    a: NDArray[Number], *, tol: float | None = ..., errors: Errors = ...
) -> NDArray[Number]: ...
@overload
def inv(a: ArrayLike, *, tol: float | None = ..., errors: Errors = ...) -> Array: ...
def inv(a: Any, *, tol: float | None = None, errors: Errors = "raise") -> Any:
    """Invert a matrix, or each of a stack.

    Parameters
    ----------
    a : (..., n, n) array_like
    tol, errors
        As for `solve`.

    Returns
    -------
    (..., n, n) ndarray

    Examples
    --------
    >>> householder.inv([[4, 1], [2, 3]])
    array([[ 0.3, -0.1],
           [-0.2,  0.4]])
    """
    matrix = as_matrix(a, square=True)
    x, _ = solve_arrays(matrix, identity(matrix.shape[-1], matrix.dtype), "inverse", tol, errors)
    return like(a, x)


def new_determinants(stack: Shape, dtype: DType) -> Array:
    """Room for the kernels' two figures for each matrix, set for an empty one."""
    out = new_result((*stack, 2), widened(dtype))
    out[..., 0], out[..., 1] = 1, 0
    return out


@quietly
def as_det(out: Array, dtype: DType) -> Any:
    return out[..., 0].astype(dtype)[()]


def as_slogdet(out: Array, dtype: DType) -> SlogdetResult:
    return SlogdetResult(as_det(out, dtype), out[..., 1].real.astype(np.finfo(dtype).dtype)[()])


def _determinants(a: ArrayLike, goal: str) -> tuple[Array, DType]:
    matrix = as_matrix(a, square=True)
    out = new_determinants(matrix.shape[:-2], matrix.dtype)
    if matrix.size and (failure := kernels.determinants(matrix, out, goal)):
        error = None if failure[0] == "memory" else not_finite("a", matrix)
        raise error or out_of_memory(failure[-1])
    return out, matrix.dtype


def det(a: ArrayLike) -> Any:
    """The determinant of a matrix, or of each of a stack. A singular one is not refused.

    Parameters
    ----------
    a : (..., n, n) array_like

    Returns
    -------
    scalar or (...) ndarray
        Infinite or zero if out of range; `slogdet` never is.

    Examples
    --------
    >>> print(householder.det([[4, 1], [2, 3]]).round(12))
    10.0
    """
    return as_det(*_determinants(a, "det"))


def slogdet(a: ArrayLike) -> SlogdetResult:
    """The sign of the determinant and the natural logarithm of its size.

    Parameters
    ----------
    a : (..., n, n) array_like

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
    return as_slogdet(*_determinants(a, "slogdet"))
