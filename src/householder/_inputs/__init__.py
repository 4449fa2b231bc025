"""Checks and conversions: from what callers pass to what the kernels read."""

import math
import numbers
import sys
from collections.abc import Callable
from contextlib import suppress
from functools import lru_cache, wraps
from typing import Any, TypeVar, cast, get_args

import numpy as np
from numpy.linalg import LinAlgError

from .._compiled import driver
from .._errors import position
from .._types import Array, Deficient, DType, Errors, Mode, Refine, Shape, Trans
from .wrappers import unwrapped

_KERNEL_DTYPES = {"e": "f", "f": "f", "d": "d", "F": "F", "D": "D"}
_CHOICES = {
    "refine": get_args(Refine),
    "errors": get_args(Errors),
    "deficient": get_args(Deficient),
    "trans": get_args(Trans),
    "mode": get_args(Mode),
}
_Function = TypeVar("_Function", bound=Callable[..., Any])


def insulated(function: _Function) -> _Function:
    """For arithmetic in NumPy, whatever the host's floating-point mode and `numpy.seterr`."""
    quiet = np.errstate(all="ignore")(function)

    @wraps(function)
    def run(*arguments: Any, **options: Any) -> Any:
        return driver.in_standard_mode(quiet, *arguments, **options)

    return cast(_Function, run)


def check_options(options: dict[str, Any]) -> dict[str, Any]:
    """The same keywords, with any `tol` turned into a float."""
    for name, value in options.items():
        if name in _CHOICES and not (isinstance(value, str) and value in _CHOICES[name]):
            accepted = ", ".join(map(repr, _CHOICES[name]))
            raise ValueError(f"{name} must be one of {accepted}, not {value!r}.")
    if "tol" in options:
        options["tol"] = tolerance(options["tol"])
    return options


def tolerance(tol: Any) -> float | None:
    if tol is None:
        return None
    if isinstance(tol, np.ndarray) and tol.ndim == 0:
        tol = tol[()]
    with suppress(OverflowError):
        is_real = not isinstance(tol, bool) and isinstance(tol, numbers.Real)
        if is_real and 0 <= float(tol) < math.inf:
            return float(tol)
    raise ValueError(f"tol must be None or a finite number that is 0 or more, not {tol!r}.")


# Where long double has 64 bits, only its type tells its dtype from float64.
@lru_cache(typed=True)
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


@insulated
def _from_objects(array: Array, name: str) -> Array:
    dtype: type = float
    for kind in {*map(type, array.flat)}:
        if issubclass(kind, np.generic):
            dtype = complex if kernel_dtype(np.dtype(kind), name).kind == "c" else dtype
        elif kind.__name__ == "NAType":
            place = [*map(type, array.flat)].index(kind)
            index = tuple(map(int, np.unravel_index(place, array.shape)))
            raise ValueError(
                f"{position(name, index)} is missing (<NA>). Fill or drop missing entries."
            )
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


def as_numbers(value: Any, name: str) -> Array:
    """`value` as an array that the kernels can read: of any dtype that holds numbers."""
    array: Array = value
    if type(value) is not np.ndarray:
        if hasattr(type(value), "toarray"):
            raise TypeError(f"{name} is sparse, and this solver is dense. Pass {name}.toarray().")
        array = unwrapped(value, name)
    if array.dtype.kind == "O":
        # Broadcast axes stay broadcast.
        compact = array[(*(slice(None if step else 1) for step in array.strides), ...)]
        require_addressable(array.size * 16)
        return np.broadcast_to(_from_objects(compact, name), array.shape)
    kernel_dtype(array.dtype, name)
    return array


@lru_cache(typed=True)
def result_dtype(a: DType, b: DType) -> DType:
    return np.promote_types(kernel_dtype(a, "a"), kernel_dtype(b, "b"))


def require_addressable(size: int) -> None:
    """NumPy's own error for such a size is a ValueError."""
    if size > sys.maxsize // 2:
        raise driver.memory_error(size)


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
            "Only lstsq(), pinv() and lq() take a rectangular matrix."
        )
    if len(shape) > 2 and not stacks:
        raise LinAlgError(f"a has shape {shape}, but must be one matrix, not a stack.")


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


@insulated
def as_weights(value: Any, rows: int, stack: Shape | None) -> tuple[Array, Shape]:
    """Weights for this many rows, and the stack that they broadcast with, unless that is None."""
    weights = as_numbers(value, "weights")
    if weights.dtype.kind == "c":
        raise TypeError("weights is complex, but must be real.")
    shape = weights.shape or (rows,) * (stack is None)
    try:
        whole = np.broadcast_shapes(shape[:-1], stack or ())
    except ValueError:
        shape = ()
    if shape[-1:] != (rows,) or (stack is None and whole):
        wanted = f"({rows},)" if stack is None else f"(..., {rows}) and broadcast with {stack}"
        raise ValueError(f"weights has shape {weights.shape}, but must have shape {wanted}.")
    if weights.size and not 0 <= weights.min() <= weights.max() < math.inf:
        index = tuple(np.argwhere(~((weights >= 0) & (weights < math.inf)))[0].tolist())
        raise ValueError(
            f"{position('weights', index)} is {weights[index]}; "
            "every weight must be finite and 0 or more."
        )
    return weights if weights.ndim else np.broadcast_to(weights, shape), whole
