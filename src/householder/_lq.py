"""`lq`."""

from typing import Any, overload

import numpy as np
from numpy.typing import ArrayLike, NDArray

from ._compiled import driver
from ._errors import Call, conclude
from ._inputs import as_matrix, check_choice, kernel_dtype, like, new_result
from ._inputs.units import Units
from ._types import Array, Mode, Number


@overload
def lq(a: NDArray[Number], *, mode: Mode = ...) -> tuple[NDArray[Number], NDArray[Number]]: ...
@overload
def lq(a: ArrayLike, *, mode: Mode = ...) -> tuple[Array, Array]: ...
def lq(a: Any, *, mode: Mode = "reduced") -> tuple[Any, Any]:
    """Factor ``a = L @ Q``: `L` is lower triangular and `Q` has orthonormal rows.

    Parameters
    ----------
    a : (..., m, n) array_like
        A matrix, or a stack of them.
    mode : {"reduced", "complete"}
        By default the inner dimension k is min(m, n). With "complete" it is n, so `Q` is square.

    Returns
    -------
    L : (..., m, k) ndarray
        Its diagonal may have any sign or phase.
    Q : (..., k, n) ndarray

    Examples
    --------
    >>> L, Q = householder.lq([[3, 4]])
    >>> L, Q
    (array([[-5.]]), array([[-0.6, -0.8]]))
    """
    check_choice("mode", mode)
    units = Units(a=a)
    (a,) = units.bare
    matrix = as_matrix(a)
    stack, (m, n), dtype = matrix.shape[:-2], matrix.shape[-2:], kernel_dtype(matrix.dtype, "a")
    inner = n if mode == "complete" else min(m, n)
    lower, basis = new_result((*stack, m, inner), dtype), new_result((*stack, inner, n), dtype)
    if basis.size and not m:
        basis[...] = np.eye(n)
    elif basis.size:
        conclude(driver.lq(matrix, lower, basis), Call(matrix, None, stack, dtype, 0.0), "factor L")
    return units.give(like(a, lower), a=1), like(a, basis)
