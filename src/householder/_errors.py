"""The wording of every failure: its cause, and a remedy that the call at hand has."""

import functools
from typing import Any

import numpy as np
from numpy.linalg import LinAlgError

from ._driver import DEFAULT_TOL_EPS, Diagnosis
from ._types import Array, DType, Shape

# The keywords that a call takes, with their values. No remedy names any other.
Options = dict[str, Any]

_CHECK = "Check the model first: an equation may be missing or repeated."
_ONLY_THEN = "Use lstsq() or pinv() only if the shortest least-squares answer is what you want."
_WARN = 'Pass errors="warn" for the best answer found, which may have no correct digit.'
_EXACT = "for the exact answer to the numbers as stored, if that is within reach."
_EQUATION = {
    "redundant": "depends on the equations before it {} and is redundant: they already imply it. "
    "Leave it out",
    "contradicts": "depends on the equations before it {} and contradicts them: no solution meets "
    "them all. Check the model; or if they are measurements, use StreamingFit",
    "indistinct": "is so close to the equations before it {} that it cannot be told apart from "
    "them at this tolerance. Check the model, and bring the unknowns to similar sizes",
}


class _Figures(Exception):
    def __init__(
        self,
        message: str = "",
        rcond: float = float("nan"),
        tol: float = float("nan"),
        row: int | None = None,
        index: Shape | None = None,
    ) -> None:
        super().__init__(message)
        self.rcond, self.tol, self.row, self.index = rcond, tol, row, index


class IllConditionedError(_Figures, LinAlgError):
    """The matrix is singular, or too close to it for an answer that can be trusted.

    Attributes
    ----------
    rcond : float
        The estimated distance from the scaled matrix to a singular one.
    tol : float
        The threshold that was in force.
    row : int or None
        The first equation whose remaining norm fell under the tolerance, if one did.
    index : tuple of int or None
        The position of the first failing system in a stack.

    Examples
    --------
    >>> try:
    ...     householder.solve([[1, 2], [2, 4]], [1, 1])
    ... except householder.IllConditionedError as error:
    ...     print(error.row, error.rcond < error.tol)
    1 True
    """

    __module__ = "householder"


class IllConditionedWarning(_Figures, RuntimeWarning):
    """What ``errors="warn"`` gives in place of `IllConditionedError`.

    A fit also gives it if its rank depends on a row or column that may be rounding noise.

    Attributes
    ----------
    rcond, tol, row, index
        As for `IllConditionedError`.

    Examples
    --------
    >>> import warnings
    >>> with warnings.catch_warnings(record=True, action="always") as caught:
    ...     x = householder.solve([[1, 1], [1, 1 + 2**-52]], [1, 1], errors="warn")
    >>> warning = caught[0].message
    >>> print(type(warning).__name__, warning.rcond < warning.tol)
    IllConditionedWarning True
    """

    __module__ = "householder"


@functools.cache
def default_tolerance(dtype: DType) -> float:
    """For square systems."""
    return DEFAULT_TOL_EPS * float(np.finfo(dtype).eps)


def _at(index: Shape | None) -> str:
    return "" if index is None else f" at index {index}"


def _is_out_of_range(found: Diagnosis, options: Options) -> bool:
    """That is why a fit stalls, unless it has to refine to the last bit."""
    is_fit = "rcond" in options or "refine" not in options
    return found.reason == "stalled" and is_fit and options.get("refine") != "extra"


def _cause(found: Diagnosis, tol: float, options: Options) -> str:
    if _is_out_of_range(found, options):
        return "too badly scaled: its rank rests on rows under 1e-290 of the largest"
    if found.reason == "stalled":
        return (
            "too ill-conditioned or badly scaled: refinement stalled short of the promised "
            f"accuracy (rcond {found.rcond:.2g})"
        )
    row = f"row {found.row} " + ("depends on the rows before it" if found.row else "is zero")
    if found.reason == "singular":
        return f"singular: {row}"
    cause = f"rcond {found.rcond:.2g} is below tol {tol:.2g}"
    cause = cause if tol else "a row norm is exactly zero"
    return f"singular or ill-conditioned: {cause}" + f"; {row}" * (found.row >= 0)


def _way_to_solve(rcond: float, dtype: DType, options: Options, regular: bool) -> str:
    """For a matrix under `tol`, which is `regular` as stored, or else may be."""
    double = np.promote_types(dtype, float)
    if rcond >= default_tolerance(dtype):
        return "The default, tol=None, accepts it."
    # Where there is no `errors`, the factors are in single precision and can show no lower rcond.
    if dtype != double and (rcond >= default_tolerance(double) or "errors" not in options):
        warn = '; or pass errors="warn" to solve it as it is' * ("errors" in options)
        given = "If it is right" if regular else "Unless it is singular"
        return f"{given}, cast it to {double}{warn}."
    if not regular:
        return "In memory, solve() can tell whether it is exactly singular."
    if "errors" in options:
        return f'If it is right, pass tol=0, refine="extra" {_EXACT}' if rcond else _WARN
    return f'If it is right, pass tol=0, then solve with refine="extra" {_EXACT}' if rcond else ""


def _remedy(found: Diagnosis, dtype: DType, options: Options, regular: bool | None) -> str:
    if _is_out_of_range(found, options):
        cut = " If they are noise, pass rcond=None in place of any tol." * ("rcond" in options)
        return f"Bring the rows to similar sizes.{cut}"
    if found.reason == "stalled":
        if "errors" in options and "rcond" not in options:
            return _WARN
        lower = "tol=0, " * ("tol" in options and "rcond" not in options)
        helps = lower or options["refine"] == "extra"
        return f'Pass {lower}refine="auto" for the best answer found.' if helps else ""
    if found.reason == "singular" or regular is False:
        return f"{'It is exactly singular. ' * (regular is False)}{_CHECK} {_ONLY_THEN}"
    return f"{_CHECK} {_way_to_solve(found.rcond, dtype, options, bool(regular))}"


def refusal(
    found: Diagnosis,
    dtype: DType,
    tol: float,
    options: Options,
    index: Shape | None = None,
    regular: bool | None = None,
    what: str = "solution",
) -> Exception:
    """`regular` is whether the matrix is so in exact arithmetic, if that is known."""
    if found.reason in ("overflow", "not finite"):
        return overflow(dtype, index, what)
    if found.reason in _EQUATION:
        verdict = _EQUATION[found.reason].format(f"(rcond {found.rcond:.2g}, tol {tol:.2g})")
        message = f"Equation {found.row} {verdict}. Nothing was added."
    else:
        remedy = _remedy(found, dtype, options, regular)
        message = f"Matrix{_at(index)} is {_cause(found, tol, options)}. {remedy}".rstrip()
    row = found.row if found.row >= 0 else None
    return IllConditionedError(message, found.rcond, tol, row, index)


def doubt(
    found: Diagnosis, tol: float, options: Options, index: Shape | None
) -> IllConditionedWarning:
    """In place of a refusal; or for a fit whose rank depends on a row, a column or some entries."""
    row = found.row if found.row >= 0 and found.reason not in ("column", "entries") else None
    if found.reason in ("row", "column", "entries"):
        what = f"{found.reason} {found.row}, whose norm is only {found.size:.2g}"
        if found.reason == "entries":
            what = f"entries of only {found.size:.2g} or less"
        message = (
            f"The rank of the matrix{_at(index)} depends on {what}. Pass rcond=None if that is "
            f"rounding noise, or tol={tol:.2g} if it is real."
        )
    else:
        cause = _cause(found, tol, options).removeprefix("singular or ")
        message = f"Matrix{_at(index)} is {cause}. The result may have no correct digit."
    return IllConditionedWarning(message, found.rcond, tol, row, index)


def overflow(dtype: DType, index: Shape | None = None, what: str = "solution") -> LinAlgError:
    return LinAlgError(
        f"The {what}{_at(index)} is too large for {dtype} (overflow). Rescale the problem."
    )


def position(name: str, index: Shape) -> str:
    return f"{name}[{', '.join(map(str, index))}]" if index else name


def not_finite(
    name: str, array: Array, system: Shape = (), first_row: int = 0, weights: Array | None = None
) -> ValueError | None:
    """The error for the first NaN or infinity in array[system], if there is one.

    `first_row` is where the array starts within the one that the caller knows by `name`.
    Rows of weight zero do not count.
    """
    part = array[system] if system else array
    finite = np.isfinite(part)
    if weights is not None:
        finite[weights == 0] = True
    if finite.all():
        return None
    index = tuple(int(i) for i in np.unravel_index(finite.argmin(), part.shape))
    shown = (*system, index[0] + first_row, *index[1:]) if index else system
    return ValueError(f"{position(name, shown)} is {part[index]}; every entry must be finite.")


def require_finite(
    name: str, array: Array, first_row: int = 0, weights: Array | None = None
) -> None:
    if error := not_finite(name, array, (), first_row, weights):
        raise error
