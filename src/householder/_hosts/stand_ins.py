"""What the patch computes in place of each function of `numpy.linalg`.

Each takes NumPy's parameters, and returns what NumPy would, but more exactly. Where that is not
plain it returns None, and NumPy answers: for input that is empty, malformed or not finite, a
result that overflows, and a fit that lacks rank. So it does for arrays of any other class.
"""

import math
from typing import Any

import numpy as np
from numpy import ndarray
from numpy.linalg._linalg import SlogdetResult

from .._call import IDENTITY, Call
from .._compiled import driver
from .._errors import IllConditionedError
from .._inputs import insulated

_solve, _determinant = driver.solve, driver.determinant
_AS_NUMPY, _EPS = driver.AS_NUMPY, 2.0**-52
_lstsq, _pinv = driver.lstsq, driver.pinv
_NOT_GIVEN, _NUMBERS = np._NoValue, (float, int, np.floating)


def _ill_conditioned(outcome: Any, a: Any, b: Any = IDENTITY) -> Any:
    """The answer with a warning; or for a matrix that is exactly singular, NumPy's error."""
    if outcome is None:
        return None
    call = Call(a, b, refine="auto")
    call.errors = "warn"
    try:
        return call.conclude(outcome)
    except IllConditionedError as error:
        # Programs test for NumPy's very words.
        error.add_note(str(error))
        error.args = ("Singular matrix",)
        raise


def solve(a: Any, b: Any) -> Any:
    x = _solve(a, b, None, "auto", None, _AS_NUMPY)
    return x if type(x) is ndarray else _ill_conditioned(x, a, b)


def inv(a: Any) -> Any:
    x = _solve(a, IDENTITY, None, "auto", None, _AS_NUMPY)
    return x if type(x) is ndarray else _ill_conditioned(x, a)


def det(a: Any) -> Any:
    values = _determinant(a, False, _AS_NUMPY)
    return values[0] if type(values) is list else None


def slogdet(a: Any) -> Any:
    values = _determinant(a, True, _AS_NUMPY)
    return tuple.__new__(SlogdetResult, values) if type(values) is list else None


@insulated
def _condition(a: Any, inverse: Any, p: Any) -> Any:
    """None if a norm leaves the range of the dtype."""
    product = np.linalg.norm(a, p, axis=(-2, -1)) * np.linalg.norm(inverse, p, axis=(-2, -1))
    return product if ((product > 0) & (product < math.inf)).all() else None


def cond(x: Any, p: Any = None) -> Any:
    """In the 2-norm it takes singular values, and no inverse."""
    inverse = None if p in (None, 2, -2) else _solve(x, IDENTITY, None, "auto", None, _AS_NUMPY)
    return _condition(x, inverse, p) if type(inverse) is ndarray else None


def _is_plain(array: Any) -> bool:
    return type(array) is ndarray and array.dtype.char != "e"


def lstsq(a: Any, b: Any, rcond: Any = None) -> Any:
    if not (_is_plain(a) and _is_plain(b) and a.ndim == 2 >= b.ndim):
        return None
    m, n = a.shape
    s, rounding = np.empty(min(m, n)), max(m, n) * _EPS
    cutoff = rounding if rcond is None else rcond
    fit = _lstsq(a, b, None, None, None, "auto", "raise", False, s)
    if type(fit) is not list or fit[2] < len(s) or not isinstance(cutoff, _NUMBERS):
        return None
    s.sort()
    if not s.item(0) > (max(float(cutoff), _EPS) + rounding) * s.item(-1):
        return None
    x, residuals = fit[0], fit[1] if m > n else fit[1][:0]
    if math.inf in residuals.tolist():
        return None
    return x, residuals, np.intc(len(s)), s[::-1].astype(residuals.dtype)


def pinv(a: Any, rcond: Any = None, hermitian: Any = False, *, rtol: Any = _NOT_GIVEN) -> Any:
    if not (_is_plain(a) and a.ndim >= 2) or (hermitian and not np.array_equal(a, a.mT.conj())):
        return None
    if rtol is _NOT_GIVEN:
        cutoff = 1e-15 if rcond is None else rcond
    elif rcond is None:
        cutoff = max(a.shape[-2:]) * np.finfo(a.dtype).eps if rtol is None else rtol
    else:
        return None
    if not isinstance(cutoff, _NUMBERS):
        return None
    margin = max(float(cutoff), 0) + max(a.shape[-2:]) * _EPS
    x = _pinv(a, None, margin, "raise", full_rank_only=True) if margin < 1 else None
    return x if type(x) is ndarray else None
