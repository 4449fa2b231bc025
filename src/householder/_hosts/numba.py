"""Calls on one matrix inside `numba.njit`. Numba calls `register` through an entry point."""

import functools
from collections.abc import Callable
from typing import Any

import numpy as np
from llvmlite.binding import add_symbol
from numba import extending, types
from numba.core.errors import TypingError
from numba.np.numpy_support import as_dtype
from numpy.linalg import LinAlgError

from .._compiled import driver
from .._errors import IllConditionedError
from .._inputs import result_dtype
from .._lstsq import LstsqResult, lstsq, pinv
from .._square import SlogdetResult, det, inv, slogdet, solve

# As in householder.h, whose numbers never change.
_ILL_CONDITIONED, _NOT_FINITE, _OVERFLOW, _NO_MEMORY = range(1, 5)
# A caller's fastmath would be inherited, and would compile away the check of rcond.
_jitable: Callable[[Any], Any] = extending.register_jitable(fastmath=False)
_overload: Any = functools.partial(
    extending.overload, jit_options={"fastmath": False}, strict=False
)


def _external(name: str, *parameters: Any) -> Any:
    """Called by name and not by address, so that Numba can cache its callers."""
    add_symbol(f"householder_table_{name}", driver.ADDRESSES[name])
    return types.ExternalFunction(f"householder_table_{name}", types.intc(types.intc, *parameters))


# The parameters after the type's number, as in src/native/entry/table.pxi and numba.pxi.
_SIZE, _OUT = types.intp, types.uintp
_IN = types.uintp, types.intp, types.intp
_CUTOFF = types.intc, types.float64
_solve = _external("solve", _SIZE, _SIZE, *_IN, *_IN, _OUT)
_inv = _external("inv", _SIZE, *_IN, _OUT)
_det = _external("det", _SIZE, *_IN, _OUT)
_slogdet = _external("slogdet", _SIZE, *_IN, _OUT, _OUT)
_lstsq = _external("lstsq", _SIZE, _SIZE, _SIZE, *_IN, *_IN, *_CUTOFF, _OUT, _OUT, _OUT)
_pinv = _external("pinv", _SIZE, _SIZE, *_IN, *_CUTOFF, _OUT)


@_jitable
def _order(a: Any) -> Any:
    if a.shape[0] != a.shape[1]:
        raise LinAlgError("a must be square.")
    return a.shape[0]


@_jitable
def _sides(a: Any, b: Any) -> Any:
    if len(b) != len(a):
        raise LinAlgError("b must have as many rows as a.")
    return b.shape[-1] if b.ndim == 2 else 1


@_jitable
def _at_least_one(array: Any, rows: int, columns: int) -> Any:
    """Zeros in place of an empty array, which changes no fit."""
    if array.size:
        return array
    return np.zeros((max(rows, 1), max(columns, 1))[: array.ndim], array.dtype)


@_jitable
def _strided(a: Any) -> Any:
    return a.ctypes.data, a.strides[0] // a.itemsize, a.strides[-1] // a.itemsize


@_jitable
def _checked(status: int, x: Any, *_inputs: Any) -> Any:
    """The inputs are passed so that Numba frees no converted copy before the call."""
    if status == 0:
        return x
    if status == _ILL_CONDITIONED:
        raise IllConditionedError("Matrix is singular or ill-conditioned. Check the model.")
    if status == _NOT_FINITE:
        raise LinAlgError("Every entry must be finite.")
    if status == _OVERFLOW:
        raise LinAlgError("The solution is too large for its dtype (overflow).")
    if status == _NO_MEMORY:
        raise MemoryError("Unable to allocate a workspace.")
    raise LinAlgError("The matrix is too large.")


def _prepared(array: Any, a: Any, b: Any) -> Any:
    """In compiled code: the C table's number for the type of x in a x = b, and the array in it."""


def _prepared_by_types(array: Any, a: Any, b: Any) -> Any:
    if not (
        isinstance(a, types.Array) and isinstance(b, types.Array) and a.ndim == 2 >= b.ndim > 0
    ):
        raise TypingError("householder takes a 2-D array a, and a 1-D or 2-D array b.")
    dtype = result_dtype(as_dtype(a.dtype), as_dtype(b.dtype))
    scalar, code = dtype.type, "fdFD".index(dtype.char)
    if as_dtype(array.dtype) != dtype:
        return lambda array, a, b: (code, array.astype(scalar))

    def in_place(array: Any, a: Any, b: Any) -> Any:
        # The table counts strides in items, and those of a record's field need not be whole.
        offsets = np.intp(array.ctypes.data) | array.strides[0] | array.strides[-1]
        return code, array.astype(scalar) if offsets % array.itemsize else array

    return in_place


def _cutoff(rcond: Any) -> Any:
    """In compiled code: whether it is given, and its value or NaN for None."""


def _cutoff_by_type(rcond: Any) -> Any:
    def given(rcond: Any) -> Any:
        if rcond is None:
            return 1, np.nan
        if not np.isfinite(1.0 * rcond):
            raise ValueError("rcond must be None or a finite number.")
        return 1, 1.0 * rcond

    kind = rcond.type if isinstance(rcond, types.Optional) else rcond
    if isinstance(kind, types.Omitted | types.EllipsisType):
        return lambda rcond: (0, 0.0)
    if not isinstance(kind, types.NoneType | types.Integer | types.Float):
        raise TypingError("householder takes None or a real number for rcond.")
    return given


def _compiled_solve(a: Any, b: Any) -> Any:
    (code, matrix), (_, rhs) = _prepared(a, a, b), _prepared(b, a, b)
    sizes, x = (_order(a), _sides(a, b)), np.empty(b.shape, matrix.dtype)
    status = _solve(code, *sizes, *_strided(matrix), *_strided(rhs), x.ctypes.data)
    return _checked(status, x, matrix, rhs)


def _compiled_inv(a: Any) -> Any:
    code, matrix = _prepared(a, a, a)
    n, x = _order(a), np.empty(a.shape, matrix.dtype)
    return _checked(_inv(code, n, *_strided(matrix), x.ctypes.data), x, matrix)


def _compiled_det(a: Any) -> Any:
    code, matrix = _prepared(a, a, a)
    x = np.empty(1, matrix.dtype)
    return _checked(_det(code, _order(a), *_strided(matrix), x.ctypes.data), x, matrix)[0]


def _compiled_slogdet(a: Any) -> Any:
    code, matrix = _prepared(a, a, a)
    sign, size = np.empty(1, matrix.dtype), np.zeros(1, matrix.real.dtype)
    status = _slogdet(code, _order(a), *_strided(matrix), sign.ctypes.data, size.ctypes.data)
    return SlogdetResult(_checked(status, sign, matrix)[0], size[0])


def _compiled_lstsq(a: Any, b: Any, rcond: Any = ...) -> Any:
    (code, matrix), (_, rhs) = _prepared(a, a, b), _prepared(b, a, b)
    cutoff, (m, n), k = _cutoff(rcond), a.shape, _sides(a, b)
    full, sides = _at_least_one(matrix, m, n), _at_least_one(rhs, m, k)
    sizes = max(m, 1), max(n, 1), max(k, 1)
    x, figures = np.empty(sizes[1:], full.dtype), np.empty(2)
    residuals = np.empty(sizes[2], x.real.dtype)
    results = x.ctypes.data, residuals.ctypes.data, figures.ctypes.data
    status = _lstsq(code, *sizes, *_strided(full), *_strided(sides), *cutoff, *results)
    x = _checked(status, x, full, sides).ravel()[: n * k].reshape((n, k)[: b.ndim])
    return LstsqResult(x, residuals[:k], int(figures[0]), figures[1] if a.size else 1.0)


def _compiled_pinv(a: Any, rcond: Any = ...) -> Any:
    code, matrix = _prepared(a, a, a)
    cutoff, x = _cutoff(rcond), np.empty(a.shape[::-1], matrix.dtype)
    status = _pinv(code, *a.shape, *_strided(matrix), *cutoff, x.ctypes.data) if x.size else 0
    return _checked(status, x, matrix)


@functools.cache
def register() -> None:
    _overload(_prepared)(_prepared_by_types)
    _overload(_cutoff)(_cutoff_by_type)
    _overload(solve)(lambda a, b: _compiled_solve)
    _overload(inv)(lambda a: _compiled_inv)
    _overload(det)(lambda a: _compiled_det)
    _overload(slogdet)(lambda a: _compiled_slogdet)
    _overload(lstsq)(lambda a, b, rcond=...: _compiled_lstsq)
    _overload(pinv)(lambda a, rcond=...: _compiled_pinv)
