"""`lstsq`, `lstsq_report` and `pinv`."""

import math
import numbers
from typing import Any, Generic, NamedTuple, TypedDict, Unpack, overload

import numpy as np
from numpy import ndarray
from numpy.typing import ArrayLike, NDArray

from ._call import Call
from ._compiled import driver
from ._inputs import check_matrix, new_result
from ._types import Array, Entry, Errors, Number, Options, Real, Refine

_lstsq, _pinv = driver.lstsq, driver.pinv
# None is a value that NumPy gives a meaning.
NOT_GIVEN: Any = np._NoValue


class _FitOptions(Options, total=False):
    weights: ArrayLike | None


class _PinvOptions(TypedDict, total=False):
    rtol: ArrayLike | None
    tol: Real | None
    errors: Errors


class LstsqResult(NamedTuple, Generic[Entry]):
    """What `lstsq` returns.

    Attributes
    ----------
    x : (..., n) or (..., n, k) ndarray
        The shortest of the solutions that have the least residual.
    residuals : (..., 1) or (..., k) ndarray
        The squared norm of each column of ``b - a @ x``, weighted if there are weights.
    rank : int or (...) ndarray
        The rank of `a`, decided after scaling.
    rcond : float or (...) ndarray
        The estimated distance from the scaled matrix to one without full rank.

    Examples
    --------
    >>> x, residuals, rank, rcond = householder.lstsq([[1, 0], [1, 1], [1, 2]], [1, 2, 6])
    >>> x, residuals, rank
    (array([0.5, 2.5]), array([1.5]), 2)
    """

    x: NDArray[Entry]
    residuals: Array
    rank: Any
    rcond: Any


class FitReport(NamedTuple):
    """What `lstsq_report` returns. Its first four fields are those of `LstsqResult`.

    Attributes
    ----------
    degrees_of_freedom : int or (...) ndarray
        The rows of nonzero weight, less the rank.
    variance : (..., 1) or (..., k) ndarray
        ``residuals / degrees_of_freedom``, or NaN if there are none.
    unscaled_covariance : (..., n, n) ndarray
        The pseudoinverse of ``a.conj().T @ diag(weights) @ a``. It is the covariance of `x` if
        the weights are inverse variances; otherwise multiply it by `variance`.
    standard_errors : ndarray
        The roots of its diagonal times `variance`, in the shape of `x`.
    dependent : (..., n) ndarray of bool
        Whether each column is, at this tolerance, a combination of those before it.

    Examples
    --------
    >>> fit = householder.lstsq_report([[1, 2], [2, 4], [3, 6]], [1, 2, 4])
    >>> fit.rank, fit.degrees_of_freedom, fit.dependent
    (1, 2, array([False,  True]))
    """

    x: Array
    residuals: Array
    rank: Any
    rcond: Any
    degrees_of_freedom: Any
    variance: Array
    unscaled_covariance: Array
    standard_errors: Array
    dependent: Array


LstsqResult.__module__ = FitReport.__module__ = "householder"


def _cutoff(rcond: Any, tol: Any, name: str = "rcond") -> Any:
    """As the kernels take it: NaN for NumPy's default, a float or an array."""
    if tol is not None:
        raise TypeError(f"Give {name} or tol, not both: either decides the rank.")
    if rcond is None or (type(rcond) is float and math.isfinite(rcond)):
        return math.nan if rcond is None else rcond
    is_number = not isinstance(rcond, bool) and isinstance(rcond, numbers.Real)
    values = np.asarray(float(rcond) if is_number else rcond)
    if values.dtype.kind not in "iuf" or not np.isfinite(values).all():
        raise ValueError(
            f"{name} must be None, a finite number or an array of them, not {rcond!r}."
        )
    return values.astype(float) if values.ndim else float(values)


def _for_each_matrix(call: Call, a: Array, cutoff: Any) -> tuple[Array, Any]:
    """The matrices and cut-offs. An array of cut-offs needs a matrix for each."""
    if not isinstance(cutoff, ndarray):
        return a, cutoff
    try:
        call.stack = np.broadcast_shapes(call.stack, cutoff.shape)
    except ValueError:
        raise ValueError(
            f"rcond has shape {cutoff.shape}, which does not broadcast with the stack {call.stack}."
        ) from None
    a = np.broadcast_to(a, call.stack + a.shape[-2:])
    return a.copy() if 0 in a.strides else a, np.broadcast_to(cutoff, call.stack).flatten()


def _from_lower_triangle(a: Array) -> Array:
    """The Hermitian matrix, whose diagonal is real."""
    below = np.where(np.tri(a.shape[-1], k=-1, dtype=bool), a, a.real)
    return np.where(np.tri(a.shape[-1], dtype=bool), below, a.mT.conj().astype(a.dtype))


def _at_least_one(array: Array, axes: int) -> Array:
    """Zeros in place of an array that is empty in one of its last axes, which changes no fit."""
    if all(array.shape[-axes:]):
        return array
    return np.zeros(array.shape[:-axes] + tuple(n or 1 for n in array.shape[-axes:]), array.dtype)


def _fit(
    outcome: Any, a: Any, b: Any, cutoff: Any, weights: Any, options: Any, report: bool
) -> list[Any]:
    """The fields of the result, from the `outcome` of a first try; or if that is None, a second."""
    tol, refine, errors = options
    call = Call(
        a, b, square=False, weights=weights, rcond=cutoff, tol=tol, refine=refine, errors=errors
    )
    matrices, cutoff = _for_each_matrix(call, _at_least_one(call.a, 2), cutoff)
    stack, (m, n), b, units = call.stack, call.a.shape[-2:], call.b, call.units
    rhs = b[:, None] if b.ndim == 1 else b
    k, weights = rhs.shape[-1], call.weights if m else np.zeros(1)
    if matrices.shape[:-2] != stack and call.weights is not None:
        matrices = np.broadcast_to(matrices, stack + matrices.shape[-2:])
    given = matrices, _at_least_one(rhs, 2), weights, call.options["tol"], cutoff
    if 0 in stack:
        one = np.ones((1, 1, 1), call.dtype)
        sample: Any = _lstsq(one, one, None, None, None, refine, errors, report)
        shapes = (n, k or 1), (k,), (), (), (), (k,), (n, n), (n, k or 1), (n,)
        outcome = [np.empty(stack + s, f.dtype) for s, f in zip(shapes, sample, strict=False)]
    if not (outcome := outcome or _lstsq(*given, refine, errors, report)):
        raise driver.memory_error(math.prod(stack) * n * k * call.dtype.itemsize)
    if refine == "extra" and errors == "raise" and (failure := getattr(outcome, "failure", None)):
        # A fit that fails without refining has to be told another remedy.
        unrefined = getattr(_lstsq(*given, "none", errors), "failure", None)
        call.options["refine"] = "none" if unrefined and unrefined[:2] == failure[:2] else refine
    x, residuals, rank, rcond, *further = call.conclude(outcome)
    failed = np.isnan(residuals).any(-1) if errors == "nan" else False

    def like_x(field: Array) -> Any:
        field = field[..., None] if field.ndim == len(stack) + 1 else field
        field[failed] = np.nan
        return call.solution(field[..., :n, 0] if b.ndim == 1 else field[..., :n, :k])

    def like_residuals(field: Array) -> Any:
        field[failed] = np.nan
        return units.give(field[..., :k], b=2, weights=1)

    fields = [like_x(x), like_residuals(residuals), rank, rcond if m * n else rcond * 0 + 1]
    if report:
        freedom, variance, covariance, standard_errors, dependent = further
        covariance = units.give(covariance[..., :n, :n], a=-2, weights=-1)
        fields += freedom, like_residuals(variance), covariance
        fields += like_x(standard_errors), dependent[..., :n]
    return fields


@overload
def lstsq(
    a: NDArray[Number],
    b: NDArray[Number],
    rcond: ArrayLike | None = ...,
    **options: Unpack[_FitOptions],
) -> LstsqResult[Number]: ...
@overload
def lstsq(
    a: ArrayLike, b: ArrayLike, rcond: ArrayLike | None = ..., **options: Unpack[_FitOptions]
) -> LstsqResult: ...
def lstsq(
    a: Any,
    b: Any,
    rcond: Any = NOT_GIVEN,
    *,
    tol: Real | None = None,
    refine: Refine = "auto",
    weights: Any = None,
    errors: Errors = "raise",
) -> LstsqResult:
    """Find the shortest `x` that minimises the norm of ``b - a @ x``.

    Parameters
    ----------
    a : (..., m, n) array_like
        A matrix of any shape and rank, or a stack of them.
    b : (m,) or (..., m, k) array_like
        Right-hand sides. Leading dimensions broadcast against those of `a`.
    rcond : float, array_like or None, optional
        Leave it out to decide the rank after scaling, so that columns in small units are kept.
        Pass None if `a` may have a row or column of rounding noise, which is then cut off.
        Pass a number to cut off the singular values up to that share of the largest, as NumPy
        does. An array broadcasts with the stack.

        None stands for NumPy's default, max(m, n) eps. Up to that size `rcond` serves as `tol`;
        but with such noise, or a column whose norm is under `rcond` times the largest, the
        singular values are cut off at that default.
    tol : float, optional
        The rank drops if the rcond of the scaled matrix is under this. The default is max(m, n)
        eps of float64, and at least n eps of the result. It cannot be given with `rcond`.
    refine : {"auto", "none", "extra"}
        "auto", the default, refines a fit of up to 16 columns, and any that may have lost digits.
        It solves a square system of full rank as exactly as `solve` does. "extra" always refines,
        and "none" never.
    weights : (..., m) array_like, optional
        Minimise ``sum(weights * abs(b - a @ x)**2)``. A row of weight zero may hold NaN.
    errors : {"raise", "nan", "warn"}
        By default an entry that is not finite raises. With "nan" its whole fit is NaN, and with
        "warn" only the columns of `x` that it spoils.

    Returns
    -------
    LstsqResult
        A named tuple ``(x, residuals, rank, rcond)``.

    Warns
    -----
    IllConditionedWarning
        If the rank depends on a row or column that may be rounding noise, and neither `rcond`
        nor `tol` is given.

    Examples
    --------
    >>> fit = householder.lstsq([[1, 0], [1, 1], [1, 2]], [1, 2, 6])
    >>> fit.x, fit.residuals, fit.rank
    (array([0.5, 2.5]), array([1.5]), 2)
    """
    cutoff = None if rcond is NOT_GIVEN else _cutoff(rcond, tol)
    plain = weights is None and (cutoff is None or type(cutoff) is float)
    fields = _lstsq(a, b, None, tol, cutoff, refine, errors) if plain else None
    if type(fields) is not list:
        fields = _fit(fields, a, b, cutoff, weights, (tol, refine, errors), report=False)
    return tuple.__new__(LstsqResult, fields)


def lstsq_report(
    a: ArrayLike,
    b: ArrayLike,
    rcond: ArrayLike | None = NOT_GIVEN,
    *,
    tol: Real | None = None,
    refine: Refine = "auto",
    weights: ArrayLike | None = None,
    errors: Errors = "raise",
) -> FitReport:
    """`lstsq`, with the covariance and standard errors of `x`, and the dependent columns.

    Parameters
    ----------
    a : (..., m, n) array_like
    b : (m,) or (..., m, k) array_like
    rcond, tol, refine, weights, errors
        As for `lstsq`. With `rcond`, the report describes the truncated fit.

    Returns
    -------
    FitReport
        A named tuple of what `lstsq` returns, then `degrees_of_freedom`, `variance`,
        `unscaled_covariance`, `standard_errors` and `dependent`.

    Examples
    --------
    >>> fit = householder.lstsq_report([[1, 0], [1, 1], [1, 2]], [1, 2, 6])
    >>> fit.x, fit.standard_errors.round(3), fit.degrees_of_freedom
    (array([0.5, 2.5]), array([1.118, 0.866]), 1)
    """
    cutoff = None if rcond is NOT_GIVEN else _cutoff(rcond, tol)
    plain = weights is None and (cutoff is None or type(cutoff) is float)
    fields = _lstsq(a, b, None, tol, cutoff, refine, errors, True) if plain else None
    if type(fields) is not list:
        fields = _fit(fields, a, b, cutoff, weights, (tol, refine, errors), report=True)
    return tuple.__new__(FitReport, fields)


@overload
def pinv(
    a: NDArray[Number],
    rcond: ArrayLike | None = ...,
    hermitian: bool = ...,
    **options: Unpack[_PinvOptions],
) -> NDArray[Number]: ...
@overload
def pinv(
    a: ArrayLike,
    rcond: ArrayLike | None = ...,
    hermitian: bool = ...,
    **options: Unpack[_PinvOptions],
) -> Array: ...
def pinv(
    a: Any,
    rcond: Any = NOT_GIVEN,
    hermitian: bool = False,
    *,
    rtol: Any = NOT_GIVEN,
    tol: Real | None = None,
    errors: Errors = "raise",
) -> Any:
    """The pseudoinverse: the matrix that takes `b` to ``lstsq(a, b).x``.

    Parameters
    ----------
    a : (..., m, n) array_like
        A matrix of any shape and rank, or a stack of them.
    rcond, tol, errors
        As for `lstsq`. Pass ``rcond=None`` if `a` may have a row or column of rounding noise.
    hermitian : bool, optional
        Read only the lower triangle of `a`.
    rtol : float, array_like or None, optional
        Another name for `rcond`, with None for max(m, n) eps of the result.

    Returns
    -------
    (..., n, m) ndarray
        Exactly Hermitian if `a` is.

    Examples
    --------
    >>> householder.pinv([[1, 1], [1, 1], [0, 0]])
    array([[0.25, 0.25, 0.  ],
           [0.25, 0.25, 0.  ]])
    """
    if rtol is NOT_GIVEN:
        cutoff = None if rcond is NOT_GIVEN else _cutoff(rcond, tol)
    elif rcond is None or rcond is NOT_GIVEN:
        cutoff = _cutoff(rtol, tol, "rtol")
    else:
        raise ValueError("Give rcond or rtol, not both.")
    plain = not (hermitian or rtol is None or type(cutoff) is ndarray)
    outcome: Any = _pinv(a, tol, cutoff, errors) if plain else None
    if type(outcome) is ndarray:
        return outcome
    call = Call(a, square=False, rcond=cutoff, tol=tol, errors=errors)
    check_matrix(call.a.shape, square=hermitian)
    if rtol is None:
        cutoff = max(call.a.shape[-2:]) * float(np.finfo(call.dtype).eps)
    matrices = _from_lower_triangle(call.a) if hermitian else call.a
    call.a, cutoff = _for_each_matrix(call, matrices, cutoff)
    x = new_result(call.a.mT.shape, call.dtype)
    if x.size:
        x = call.conclude(outcome or _pinv(call.a, call.options["tol"], cutoff, errors))
    if errors == "nan":
        x[np.isnan(x).any((-2, -1))] = np.nan
    return call.solution(x)
