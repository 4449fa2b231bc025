"""`lq`."""

from typing import Any, overload

import numpy as np
from numpy.typing import ArrayLike, NDArray

from ._build import kernels
from ._errors import overflow, require_finite
from ._inputs import as_matrix, check_choice, like, new_result
from ._reduction import blank_rows, load, quietly
from ._types import Array, Mode, Number


@overload
def lq(a: NDArray[Number], *, mode: Mode = ...) -> tuple[NDArray[Number], NDArray[Number]]: ...
@overload
def lq(a: ArrayLike, *, mode: Mode = ...) -> tuple[Array, Array]: ...
@quietly
def lq(a: Any, *, mode: Mode = "reduced") -> tuple[Any, Any]:
    """Factor ``a = L @ Q``: `L` is lower triangular and `Q` has orthonormal rows.

    Parameters
    ----------
    a : (..., m, n) array_like
    mode : {"reduced", "complete"}
        Whether the inner dimension k is min(m, n), or n.

    Returns
    -------
    L : (..., m, k) ndarray
    Q : (..., k, n) ndarray

    Examples
    --------
    >>> L, Q = householder.lq([[3, 4]])
    >>> L, Q
    (array([[-5.]]), array([[-0.6, -0.8]]))
    """
    check_choice("mode", mode)
    matrix = as_matrix(a, square=False)
    stack, (m, n), dtype = matrix.shape[:-2], matrix.shape[-2:], matrix.dtype
    inner = n if mode == "complete" else min(m, n)
    lower, basis = new_result((*stack, m, inner), dtype), new_result((*stack, inner, n), dtype)
    for index in np.ndindex(stack) if inner else ():
        reduction, row_scale, _ = loaded = load(matrix[index], dtype)
        if not loaded.is_finite:
            require_finite("a", matrix)
        kernels.reduce(reduction, False)
        lower[index] = 0
        lower[index][:, : min(m, n)] = reduction.lower() * (1 / row_scale[:, None])
        if not np.isfinite(lower[index]).all():
            raise overflow(dtype, index or None, "factor L")
        rows = blank_rows(inner, n, dtype)
        np.fill_diagonal(rows, 1)
        kernels.reflect(rows, n, [reduction], True, False)
        basis[index] = rows[:, :n]
    return like(a, lower), like(a, basis)
