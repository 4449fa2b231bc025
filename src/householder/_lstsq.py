"""`lstsq` and `pinv`."""

import enum
import math
import numbers
from typing import Any, Generic, NamedTuple, overload

import numpy as np
from numpy import ndarray
from numpy.typing import ArrayLike, NDArray

from ._build import kernels
from ._errors import Call, conclude
from ._inputs import (
    as_matrix,
    as_numbers,
    as_weights,
    check_choice,
    kernel_dtype,
    like,
    new_result,
    result_dtype,
    stack_shape,
    tolerance,
)
from ._types import Array, DType, Entry, Errors, Number, Refine, Shape
from ._units import Units

_lstsq, _pinv = kernels.lstsq, kernels.pinv
_EPS = 2.0**-52


class _Default(enum.Enum):
    """None is a value that NumPy gives a meaning."""

    NOT_GIVEN = enum.auto()

    def __repr__(self) -> str:
        return "<not given>"


_NOT_GIVEN = _Default.NOT_GIVEN


class LstsqResult(NamedTuple, Generic[Entry]):
    """What `lstsq` returns.

    Attributes
    ----------
    x : (..., n) or (..., n, k) ndarray
        The shortest of the solutions that have the least residual.
    residuals : (..., 1) or (..., k) ndarray
        The squared norm of each column of ``b - a @ x``, weighted if there are weights.
    rank : int or (...) ndarray
    rcond : float or (...) ndarray
        The estimated distance from the scaled matrix to one without full rank.
    """

    x: NDArray[Entry]
    residuals: Array
    rank: Any
    rcond: Any


LstsqResult.__module__ = "householder"


def _thresholds(rcond: Any, tol: Any, dtype: DType, shape: Shape) -> tuple[float, float]:
    """The rcond under which the rank drops, and the share under which a column is zero."""
    if rcond is _NOT_GIVEN:
        return tolerance(tol, kernels.fit_tolerance(dtype, *shape[-2:])), 0.0
    if tol is not None:
        raise TypeError("Give rcond or tol, not both: rcond also serves as tol.")
    if isinstance(rcond, ndarray) and rcond.ndim == 0:
        rcond = rcond[()]
    if rcond is None:
        rcond = max(shape[-2:]) * _EPS
    if isinstance(rcond, bool) or not isinstance(rcond, numbers.Real) or not math.isfinite(rcond):
        raise ValueError(f"rcond must be None or a finite number, not {rcond!r}.")
    return (float(rcond),) * 2 if float(rcond) >= 0 else (float(np.finfo(dtype).eps),) * 2


def _at_least_one(array: Array, axes: int) -> Array:
    """Zeros in place of an array that is empty in one of its last axes, which changes no fit."""
    if all(array.shape[-axes:]):
        return array
    return np.zeros(array.shape[:-axes] + tuple(n or 1 for n in array.shape[-axes:]), array.dtype)


def _lstsq_checked(
    a: Any, b: Any, rcond: Any, tol: Any, refine: Refine, weights: Any, errors: Errors, outcome: Any
) -> list[Any]:
    check_choice("refine", refine)
    check_choice("errors", errors)
    a, b = as_matrix(a), as_numbers(b, "b")
    stack, (m, n) = stack_shape(a.shape, b.shape), a.shape[-2:]
    dtype, sides = result_dtype(a.dtype, b.dtype), b[:, None] if b.ndim == 1 else b
    tol, cutoff = _thresholds(rcond, tol, dtype, a.shape)
    if weights is not None:
        weights, stack = as_weights(weights, m, stack)
    k = sides.shape[-1]
    if outcome is None and 0 not in stack:
        matrices, sides = _at_least_one(a, 2), _at_least_one(sides, 2)
        if matrices.shape[:-2] != stack and weights is not None:
            matrices = np.broadcast_to(matrices, stack + matrices.shape[-2:])
        outcome = _lstsq(matrices, sides, weights if m else None, tol, cutoff, refine, errors)
    if outcome is None:
        # Either there are no fits, or they are too many to hold.
        x = new_result((*stack, n, k), dtype)
        outcome = [x, np.empty((*stack, k), x.real.dtype), np.empty(stack, int), np.empty(stack)]
    x, residuals, rank, figure = conclude(outcome, Call(a, b, stack, dtype, tol, errors, weights))
    x = x[..., None] if x.ndim == len(stack) + 1 else x
    if errors == "nan" and isinstance(outcome, tuple):
        failed = np.isnan(residuals).any(-1)
        x[failed] = residuals[failed] = np.nan
    x = x[..., :n, 0] if b.ndim == 1 else x[..., :n, :k]
    return [x, residuals[..., :k], rank, figure if m * n else figure * 0 + 1]


@overload
def lstsq(
    a: NDArray[Number],
    b: NDArray[Number],
    rcond: float | None = ...,
    *,
    tol: float | None = ...,
    refine: Refine = ...,
    weights: ArrayLike | None = ...,
    errors: Errors = ...,
) -> LstsqResult[Number]: ...
@overload
def lstsq(
    a: ArrayLike,
    b: ArrayLike,
    rcond: float | None = ...,
    *,
    tol: float | None = ...,
    refine: Refine = ...,
    weights: ArrayLike | None = ...,
    errors: Errors = ...,
) -> LstsqResult: ...
def lstsq(
    a: Any,
    b: Any,
    rcond: Any = _NOT_GIVEN,
    *,
    tol: float | None = None,
    refine: Refine = "auto",
    weights: Any = None,
    errors: Errors = "raise",
) -> LstsqResult:
    """Find the shortest `x` that minimises the norm of ``b - a @ x``.

    Parameters
    ----------
    a : (..., m, n) array_like
        Of any shape and rank.
    b : (m,) or (..., m, k) array_like
    rcond : float or None, optional
        As NumPy spells it. A column whose norm is under `rcond` times the largest counts as
        zero, and `rcond` then serves as `tol`. This is not a truncated SVD.
    tol : float, optional
        The rcond, after scaling, under which the rank drops; by default max(m, n) eps of
        float64, and at least n eps of the result.
    refine : {"auto", "none", "extra"}
        Refine with residuals in doubled precision: up to 16 columns, or if digits may have
        been lost; never; or always.
    weights : (..., m) array_like, optional
        Minimise ``sum(weights * abs(b - a @ x)**2)``. A row of weight zero may hold NaN.
    errors : {"raise", "nan", "warn"}
        If entries are not finite: raise; fill that fit with NaN; or only its spoilt columns.

    Returns
    -------
    LstsqResult
        A named tuple ``(x, residuals, rank, rcond)``.

    Examples
    --------
    >>> fit = householder.lstsq([[1, 0], [1, 1], [1, 2]], [1, 2, 6])
    >>> fit.x, fit.residuals, fit.rank
    (array([0.5, 2.5]), array([1.5]), 2)
    """
    values: Any = None
    if rcond is _NOT_GIVEN and weights is None:
        values = _lstsq(a, b, None, tol, 0.0, refine, errors)
    if type(values) is not list:
        units = Units(a=a, b=b, weights=weights)
        a, b, weights = units.bare
        values = _lstsq_checked(a, b, rcond, tol, refine, weights, errors, values)
        values[0] = units.give(like(b, values[0]), b=1, a=-1)
        values[1] = units.give(values[1], b=2, weights=1)
    return tuple.__new__(LstsqResult, values)


@overload
def pinv(
    a: NDArray[Number], rcond: float | None = ..., *, tol: float | None = ..., errors: Errors = ...
) -> NDArray[Number]: ...
@overload
def pinv(
    a: ArrayLike, rcond: float | None = ..., *, tol: float | None = ..., errors: Errors = ...
) -> Array: ...
def pinv(
    a: Any, rcond: Any = _NOT_GIVEN, *, tol: float | None = None, errors: Errors = "raise"
) -> Any:
    """The pseudoinverse: the matrix that takes `b` to ``lstsq(a, b).x``.

    Parameters
    ----------
    a : (..., m, n) array_like
        Of any shape and rank.
    rcond, tol, errors
        As for `lstsq`.

    Returns
    -------
    (..., n, m) ndarray

    Examples
    --------
    >>> householder.pinv([[1, 1], [1, 1], [0, 0]])
    array([[0.25, 0.25, 0.  ],
           [0.25, 0.25, 0.  ]])
    """
    outcome: Any = _pinv(a, tol, 0.0, errors) if rcond is _NOT_GIVEN else None
    if type(outcome) is ndarray:
        return outcome
    check_choice("errors", errors)
    units = Units(a=a)
    (a,) = units.bare
    matrix = as_matrix(a)
    stack, dtype = matrix.shape[:-2], kernel_dtype(matrix.dtype, "a")
    threshold, cutoff = _thresholds(rcond, tol, dtype, matrix.shape)
    outcome = outcome or _pinv(matrix, threshold, cutoff, errors)
    if outcome is None:
        outcome = new_result(matrix.mT.shape, dtype)
    x = conclude(outcome, Call(matrix, None, stack, dtype, threshold, errors))
    if errors == "nan" and isinstance(outcome, tuple):
        x[np.isnan(x).any((-2, -1))] = np.nan
    return units.give(like(a, x), a=-1)
