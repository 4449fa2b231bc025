"""Checks and conversions: from what callers pass to what the kernels read."""

import math
import numbers
import sys
from typing import Any, Literal, get_args

import numpy as np
from numpy.linalg import LinAlgError

from ._build import kernels
from ._errors import out_of_memory, position
from ._types import Array, DType, Errors, Mode, Refine, Shape, Trans

_KERNEL_DTYPES = {"e": "f", "f": "f", "d": "d", "F": "F", "D": "D"}
_COPY_PIECE = 1 << 21
_CHOICES = {
    "refine": get_args(Refine),
    "errors": get_args(Errors),
    "trans": get_args(Trans),
    "mode": get_args(Mode),
}


def check_choice(name: str, value: object) -> None:
    if not (isinstance(value, str) and value in _CHOICES[name]):
        accepted = ", ".join(map(repr, _CHOICES[name]))
        raise ValueError(f"{name} must be one of {accepted}, not {value!r}.")


def tolerance(tol: Any, dtype: DType, default_eps: float = kernels.DEFAULT_TOL_EPS) -> float:
    if tol is None:
        return default_eps * float(np.finfo(dtype).eps)
    if isinstance(tol, np.ndarray) and tol.ndim == 0:
        tol = tol[()]
    if isinstance(tol, bool) or not isinstance(tol, numbers.Real) or not 0 <= float(tol) < math.inf:
        raise ValueError(f"tol must be None or a finite number that is 0 or more, not {tol!r}.")
    return float(tol)


def kernel_dtype(dtype: DType, name: str) -> DType:
    """The dtype in which entries of this one are solved."""
    if dtype.kind in "biu":
        return np.dtype(np.float64)
    if dtype.char in _KERNEL_DTYPES:
        return np.dtype(_KERNEL_DTYPES[dtype.char])
    if dtype.char in "gG":
        raise TypeError(
            f"{name} is long double, whose precision would be lost. "
            "Cast it to float64 (or complex128) first."
        )
    raise TypeError(f"{name} has dtype {dtype}; it must hold real or complex numbers.")


def _refuse_masked(value: object, name: str, masked: Any, index: Shape = ()) -> None:
    if isinstance(value, masked.MaskedArray):
        if value.dtype.names is None and masked.is_masked(value):
            index += tuple(int(i) for i in np.argwhere(masked.getmaskarray(value))[0])
            raise ValueError(f"{position(name, index)} is masked. Fill or drop masked entries.")
    elif (
        isinstance(value, list | tuple)
        and len(index) < 64
        and any(issubclass(kind, list | tuple | masked.MaskedArray) for kind in {*map(type, value)})
    ):
        for i, item in enumerate(value):
            _refuse_masked(item, name, masked, (*index, i))


def _from_objects(array: Array, name: str) -> Array:
    dtype: type = float
    for kind in {*map(type, array.flat)}:
        if issubclass(kind, np.generic):
            dtype = complex if kernel_dtype(np.dtype(kind), name).kind == "c" else dtype
        elif kind.__name__ == "NAType":
            raise ValueError(f"{name} has missing entries (<NA>). Fill or drop them.")
        elif not issubclass(kind, numbers.Number):
            raise TypeError(
                f"{name} holds a {kind.__name__}; it must hold real or complex numbers."
            )
        elif issubclass(kind, numbers.Complex) and not issubclass(kind, numbers.Real):
            dtype = complex
    try:
        return array.astype(dtype)
    except OverflowError:
        raise ValueError(f"{name} holds a number that is too large for float64.") from None


def copied(array: Array, dtype: DType, order: Literal["K", "C"] = "K") -> Array:
    """A large copy is made in pieces, between which Ctrl-C can stop it."""
    if array.size <= _COPY_PIECE:
        return array.astype(dtype, order)
    copy = np.empty_like(array, dtype, order)
    axis = max(range(copy.ndim), key=lambda i: (copy.shape[i] > 1, copy.strides[i]))
    source, target = array.swapaxes(0, axis), copy.swapaxes(0, axis)
    step = max(_COPY_PIECE * len(source) // array.size, 1)
    for start in range(0, len(source), step):
        target[start : start + step] = source[start : start + step]
    return copy


def as_array(value: Any, name: str) -> Array:
    """`value` as an aligned array of a kernel dtype, copied only if it must be."""
    array: Array = value
    if type(value) is not np.ndarray:
        if hasattr(type(value), "toarray"):
            raise TypeError(f"{name} is sparse, and this solver is dense. Pass {name}.toarray().")
        # NumPy loads its masked arrays lazily, and until then there can be none.
        if masked := sys.modules.get("numpy.ma"):
            _refuse_masked(value, name, masked)
        try:
            array = np.asarray(value)
        except ValueError as error:
            raise ValueError(f"{name} is not a rectangular array: {error}") from None
    if array.dtype.kind != "O":
        dtype = kernel_dtype(array.dtype, name)
        if dtype == array.dtype and array.flags.aligned:
            return array
    # Broadcast axes stay broadcast.
    compact = array[(*(slice(None if step else 1) for step in array.strides), ...)]
    compact = _from_objects(compact, name) if array.dtype.kind == "O" else copied(compact, dtype)
    require_addressable(array.size * compact.itemsize)
    return np.broadcast_to(compact, array.shape)


def require_addressable(size: int) -> None:
    """NumPy's own error for such a size is a ValueError."""
    if size > sys.maxsize // 2:
        raise out_of_memory(size)


def new_result(shape: Shape, dtype: DType) -> Array:
    require_addressable(math.prod(shape) * dtype.itemsize)
    return np.empty(shape, dtype)


def check_matrix(shape: Shape, *, square: bool, stacks: bool = True) -> None:
    if len(shape) < 2:
        raise LinAlgError(
            f"a has shape {shape}, but must have at least two dimensions. "
            "For one equation or one unknown, give lstsq() a 2-D row or column."
        )
    if square and shape[-1] != shape[-2]:
        raise LinAlgError(
            f"a has shape {shape}, but its last two dimensions must be square. "
            "Use lstsq() for a rectangular system."
        )
    if len(shape) > 2 and not stacks:
        raise LinAlgError(f"a has shape {shape}, but must be one matrix, not a stack.")


def as_matrix(value: Any, *, square: bool, stacks: bool = True) -> Array:
    a = as_array(value, "a")
    check_matrix(a.shape, square=square, stacks=stacks)
    return a


def stack_shape(a: Shape, b: Shape) -> Shape:
    """The shape of the stack of systems, given the shapes of a and b."""
    problem = None
    if not b or b[0 if len(b) == 1 else -2] != a[-2]:
        problem = f"b must have shape ({a[-2]},) or (..., {a[-2]}, k)"
    elif len(b) <= 2 or a[:-2] == b[:-2]:
        return a[:-2]
    else:
        depth = max(len(a), len(b))
        axes = list(zip(*((1,) * (depth - len(s)) + s[:-2] for s in (a, b)), strict=True))
        if all(i == j or 1 in (i, j) for i, j in axes):
            return tuple(j if i == 1 else i for i, j in axes)
        problem = "their leading dimensions do not broadcast"
    hint = " If b is a stack of vectors, pass b[..., None]." * (len(b) > 1 and b[-1] == a[-2])
    raise ValueError(f"a has shape {a} and b has shape {b}, which do not fit: {problem}.{hint}")


def like(original: Any, result: Array) -> Any:
    """`result` in the array subclass of `original`, as NumPy's own functions return it."""
    if type(original) is np.ndarray or not hasattr(original, "__array_wrap__"):
        return result
    return original.__array_wrap__(result)
