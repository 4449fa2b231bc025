"""Between NumPy's arrays and FLINT's rational matrices: exactly one way, rounded once the other."""

import math

import numpy as np
from flint import fmpq, fmpq_mat


def rational(values):
    """Of real floats, integers or Fractions. A vector becomes a column."""
    values = np.asarray(values)
    entries = [fmpq(*value.as_integer_ratio()) for value in values.ravel().tolist()]
    return fmpq_mat(len(values), math.prod(values.shape[1:]), entries)


def as_real(a, b):
    """A real system for the columns of b. A complex x has its imaginary parts below the real."""
    a, b = np.asarray(a), np.reshape(b, (len(b), -1))
    if np.iscomplexobj(a) or np.iscomplexobj(b):
        return np.block([[a.real, -a.imag], [a.imag, a.real]]), np.concatenate([b.real, b.imag])
    return a, b


def as_complex(x):
    joined = x[: len(x) // 2].astype(np.result_type(x, np.complex64))
    joined.imag = x[len(x) // 2 :]
    return joined


def _double(top, bottom):
    """Python rounds a quotient of integers correctly, subnormal or not."""
    try:
        return top / bottom
    except OverflowError:
        return math.inf if top > 0 else -math.inf


def _odd_double(top, bottom):
    """Rounded to odd, which a second rounding to fewer bits cannot tell from the quotient."""
    value = _double(top, bottom)
    if math.isinf(value) or value / math.ulp(value) % 2:
        return value
    numerator, denominator = value.as_integer_ratio()
    excess = top * denominator - numerator * bottom
    return math.nextafter(value, math.inf if excess > 0 else -math.inf) if excess else value


def rounded(fractions, dtype=float):
    """A sequence of `fmpq`, to the nearest real numbers with ties to even. A zero is +0."""
    divide = _double if np.dtype(dtype) == float else _odd_double
    with np.errstate(over="ignore", under="ignore"):
        return np.array([divide(int(f.p), int(f.q)) for f in fractions]).astype(dtype) + 0


def with_remainder(matrix):
    """A rational matrix as two doubles, in an array of shape (2, rows, columns)."""
    shape = matrix.nrows(), matrix.ncols()
    high = rounded(matrix.entries()).reshape(shape)
    rest = matrix - rational(np.where(np.isfinite(high), high, 0))
    return np.array([high, rounded(rest.entries()).reshape(shape)])
