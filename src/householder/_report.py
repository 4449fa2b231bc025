"""`solve_report` and `Report`."""

from dataclasses import dataclass
from typing import Any, Generic, Unpack, overload

import numpy as np
from numpy.typing import ArrayLike, NDArray

from ._call import Call
from ._inputs import new_result
from ._square import solve_checked
from ._types import Entry, Errors, Number, Options, Real, Refine


@dataclass(frozen=True, eq=False, repr=False)
class Report(Generic[Entry]):
    """A solution, and how far it can be trusted.

    The figures have the shape of the stack, and the worst column of `x` counts.

    Attributes
    ----------
    x : ndarray
        What `solve` returns.
    rcond : float or ndarray
        The estimated distance from the scaled matrix to a singular one.
    backward_error : float or ndarray
        The largest ``|b - a @ x| / (|a| @ |x| + |b|)``.
    error_bound : float or ndarray
        A bound on ``max|x - exact| / max|x|``; infinite if none can be given.
    refinements : int or ndarray
        The corrections that went into `x`.

    Examples
    --------
    >>> report = householder.solve_report([[4, 1], [2, 3]], [6, 8])
    >>> print(report.x, report.backward_error)
    [1. 2.] 0.0
    """

    __module__ = "householder"

    x: NDArray[Entry]
    rcond: Any
    backward_error: Any
    error_bound: Any
    refinements: Any

    def __repr__(self) -> str:
        summary = f"x: {self.x.dtype} {self.x.shape}"
        if np.size(self.rcond):
            summary += (
                f"{', worst' if np.ndim(self.rcond) else ','}"
                f" rcond={np.fmin.reduce(self.rcond, None):.2g},"
                f" backward_error={np.fmax.reduce(self.backward_error, None):.2g},"
                f" error_bound={np.fmax.reduce(self.error_bound, None):.2g},"
                f" refinements={np.max(self.refinements)}"
            )
        return f"Report({summary})"


@overload
def solve_report(
    a: NDArray[Number], b: NDArray[Number], **options: Unpack[Options]
) -> Report[Number]: ...
@overload
def solve_report(a: ArrayLike, b: ArrayLike, **options: Unpack[Options]) -> Report: ...
def solve_report(
    a: Any, b: Any, *, tol: Real | None = None, refine: Refine = "auto", errors: Errors = "raise"
) -> Report:
    """Solve ``a @ x = b``, and measure how far the answer can be trusted.

    Parameters
    ----------
    a : (..., n, n) array_like
    b : (n,) or (..., n, k) array_like
    tol, refine, errors
        As for `solve`.

    Returns
    -------
    Report
        The `x` that `solve` gives, with `rcond`, `backward_error`, `error_bound` and `refinements`.

    Examples
    --------
    >>> report = householder.solve_report([[4, 1], [2, 3]], [6, 8])
    >>> report.x, bool(report.error_bound < 1e-14)
    (array([1., 2.]), True)
    """
    call = Call(a, b, tol=tol, refine=refine, errors=errors)
    # Four figures for each column of x.
    columns = max(call.b.shape[-1], 1) if call.b.ndim > 1 else 1
    reports = new_result((*call.stack, columns, 4), np.dtype(np.float64))
    reports[...] = (np.nan, np.nan, np.nan, 0) if call.a.size else (1, 0, 0, 0)
    x = call.solution(solve_checked(call, None, reports))
    rcond, backward, bound, steps = np.moveaxis(reports, -1, 0)
    figures = np.fmin.reduce(rcond, -1), backward.max(-1), bound.max(-1)
    return Report(x, *figures, steps.max(-1).astype(np.intp))
