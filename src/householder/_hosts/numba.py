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
from .._lstsq import _NOT_GIVEN, LstsqResult, lstsq, pinv
from .._solve import solve
from .._square import SlogdetResult, det, inv, slogdet

_ILL_CONDITIONED, _NOT_FINITE, _OVERFLOW, _NO_MEMORY = driver.STATUSES
_jitable: Callable[[Callable[..., Any]], Callable[..., Any]] = extending.register_jitable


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
        raise IllConditionedError("Matrix is singular or ill-conditioned.")
    if status == _NOT_FINITE:
        raise LinAlgError("Every entry must be finite.")
    if status == _OVERFLOW:
        raise LinAlgError("The solution is too large for its dtype (overflow).")
    if status == _NO_MEMORY:
        raise MemoryError("Unable to allocate a workspace.")
    raise LinAlgError("The matrix is too large.")


def _prepared(a: Any, b: Any) -> tuple[Any, int, Any, Any]:
    """The result's type, its number in the C table, and what converts each array to it."""
    if not (
        isinstance(a, types.Array) and isinstance(b, types.Array) and a.ndim == 2 >= b.ndim > 0
    ):
        raise TypingError("householder takes a 2-D array a, and a 1-D or 2-D array b.")
    dtype = result_dtype(as_dtype(a.dtype), as_dtype(b.dtype))
    scalar = dtype.type

    def in_place(array: Any) -> Any:
        # The table counts strides in items, and those of a record's field need not be whole.
        offsets = np.intp(array.ctypes.data) | array.strides[0] | array.strides[-1]
        return array.astype(scalar) if offsets % array.itemsize else array

    def converted(array: Any) -> Any:
        return array.astype(scalar)

    converters = [_jitable(in_place if as_dtype(v.dtype) == dtype else converted) for v in (a, b)]
    return scalar, "fdFD".index(dtype.char), converters[0], converters[1]


def _cutoff_reader(rcond: Any) -> Any:
    """What turns `rcond` into a flag for whether it is given, and its value or NaN for None."""

    def absent(rcond: Any) -> Any:
        return 0, 0.0

    def given(rcond: Any) -> Any:
        if rcond is None:
            return 1, np.nan
        cutoff = 1.0 * rcond
        if not np.isfinite(cutoff):
            raise ValueError("rcond must be None or a finite number.")
        return 1, cutoff

    if rcond is _NOT_GIVEN or isinstance(rcond, types.Omitted):
        return _jitable(absent)
    kind = rcond.type if isinstance(rcond, types.Optional) else rcond
    if not isinstance(kind, (types.NoneType, types.Integer, types.Float)):
        raise TypingError("householder takes None or a real number for rcond.")
    return _jitable(given)


def _overload_solve(a: Any, b: Any) -> Callable[..., Any]:
    scalar, code, convert_a, convert_b = _prepared(a, b)

    def compiled(a: Any, b: Any) -> Any:
        n, matrix, rhs = _order(a), convert_a(a), convert_b(b)
        k = _sides(a, b)
        x = np.empty(b.shape, scalar)
        status = _solve(code, n, k, *(_strided(matrix) + _strided(rhs) + (x.ctypes.data,)))
        return _checked(status, x, matrix, rhs)

    return compiled


def _overload_inv(a: Any) -> Callable[..., Any]:
    scalar, code, convert, _ = _prepared(a, a)

    def compiled(a: Any) -> Any:
        n, matrix, x = _order(a), convert(a), np.empty(a.shape, scalar)
        address, down, across = _strided(matrix)
        return _checked(_inv(code, n, address, down, across, x.ctypes.data), x, matrix)

    return compiled


def _overload_det(a: Any) -> Callable[..., Any]:
    scalar, code, convert, _ = _prepared(a, a)

    def compiled(a: Any) -> Any:
        n, matrix, x = _order(a), convert(a), np.empty(1, scalar)
        address, down, across = _strided(matrix)
        return _checked(_det(code, n, address, down, across, x.ctypes.data), x, matrix)[0]

    return compiled


def _overload_slogdet(a: Any) -> Callable[..., Any]:
    scalar, code, convert, _ = _prepared(a, a)
    real = np.finfo(scalar).dtype.type

    def compiled(a: Any) -> Any:
        n, matrix = _order(a), convert(a)
        sign, size = np.empty(1, scalar), np.zeros(1, real)
        address, down, across = _strided(matrix)
        status = _slogdet(code, n, address, down, across, sign.ctypes.data, size.ctypes.data)
        return SlogdetResult(_checked(status, sign, matrix)[0], size[0])

    return compiled


def _overload_lstsq(a: Any, b: Any, rcond: Any = _NOT_GIVEN) -> Callable[..., Any]:
    scalar, code, convert_a, convert_b = _prepared(a, b)
    real = np.finfo(scalar).dtype.type
    read_cutoff = _cutoff_reader(rcond)

    def compiled(a: Any, b: Any, rcond: Any = _NOT_GIVEN) -> Any:
        cutoff = read_cutoff(rcond)
        m, n = a.shape
        k = _sides(a, b)
        matrix = _at_least_one(convert_a(a), m, n)
        rhs = _at_least_one(convert_b(b), m, k)
        sizes = max(m, 1), max(n, 1), max(k, 1)
        x = np.empty(sizes[1:], scalar)
        residuals = np.empty(sizes[2], real)
        figures = np.empty(2)
        results = x.ctypes.data, residuals.ctypes.data, figures.ctypes.data
        status = _lstsq(code, *(sizes + _strided(matrix) + _strided(rhs) + cutoff + results))
        x = _checked(status, x, matrix, rhs).ravel()[: n * k].reshape((n, k)[: b.ndim])
        return LstsqResult(x, residuals[:k], int(figures[0]), figures[1] if a.size else 1.0)

    return compiled


def _overload_pinv(a: Any, rcond: Any = _NOT_GIVEN) -> Callable[..., Any]:
    scalar, code, convert, _ = _prepared(a, a)
    read_cutoff = _cutoff_reader(rcond)

    def compiled(a: Any, rcond: Any = _NOT_GIVEN) -> Any:
        cutoff = read_cutoff(rcond)
        matrix = convert(a)
        x = np.empty(a.shape[::-1], scalar)
        if x.size == 0:
            return x
        status = _pinv(code, *(a.shape + _strided(matrix) + cutoff + (x.ctypes.data,)))
        return _checked(status, x, matrix)

    return compiled


@functools.cache
def register() -> None:
    extending.overload(solve)(_overload_solve)
    extending.overload(inv)(_overload_inv)
    extending.overload(det)(_overload_det)
    extending.overload(slogdet)(_overload_slogdet)
    extending.overload(lstsq)(_overload_lstsq)
    extending.overload(pinv)(_overload_pinv)
