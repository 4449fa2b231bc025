"""Independent measures of an answer: exact arithmetic, and extended precision."""

from fractions import Fraction

import numpy as np


def eps(dtype):
    return float(np.finfo(dtype).eps)


def extended(values):
    values = np.asarray(values)
    return values.astype(np.clongdouble if values.dtype.kind == "c" else np.longdouble)


def backward_error(a, b, x, underflow=False):
    """Componentwise, in units of the eps of x. With `underflow`, subnormal errors are allowed."""
    unit = eps(x.dtype)
    a, b, x = extended(a), extended(b), extended(x)
    if b.ndim == 1:
        b, x = b[:, None], x[..., None]
    sizes = abs(x) + underflow * np.finfo(float).tiny / unit
    residual, bound = abs(b - a @ x), abs(a) @ sizes + abs(b)
    return float((residual / np.where(bound > 0, bound, 1)).max(initial=0)) / unit


def relative_error(x, exact):
    """The worst column's error, relative to its largest component."""
    axis = 0 if np.ndim(exact) == 1 else -2
    difference = abs(extended(x) - extended(exact)).max(axis)
    return float((difference / abs(extended(exact)).max(axis)).max())


def _fractions(values):
    return np.array([Fraction(float(v)) for v in np.ravel(values)]).reshape(np.shape(values))


def _eliminate(a, b):
    rows = np.column_stack([a, b])
    for k in range(len(rows)):
        pivot = next(i for i in range(k, len(rows)) if rows[i, k])
        rows[[k, pivot]] = rows[[pivot, k]]
        rows[k] = rows[k] / rows[k, k]
        for i in range(len(rows)):
            if i != k and rows[i, k]:
                rows[i] = rows[i] - rows[i, k] * rows[k]
    return rows[:, -1]


def _rounded(fractions):
    high = [float(f) for f in fractions]
    low = [float(f - Fraction(h)) for f, h in zip(fractions, high, strict=True)]
    return extended(high) + extended(low)


def exact_solution(a, b):
    """For one right side, by rational elimination; rounded to long double."""
    a, b = np.asarray(a), np.asarray(b)
    if np.iscomplexobj(a) or np.iscomplexobj(b):
        x = exact_solution(np.block([[a.real, -a.imag], [a.imag, a.real]]), [*b.real, *b.imag])
        return x[: len(a)] + 1j * x[len(a) :]
    return _rounded(_eliminate(_fractions(a), _fractions(b)))


def exact_least_squares(left, right, b):
    """The minimum-norm solution for the real matrix left @ right, both of full rank."""
    left, right, b = _fractions(left), _fractions(right), _fractions(b)
    z = _eliminate(left.T @ left, left.T @ b)
    return _rounded(right.T @ _eliminate(right @ right.T, z))
