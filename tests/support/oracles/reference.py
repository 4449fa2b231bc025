"""Solutions, inverses and determinants to 120 digits, for sizes where exact.py takes too long.

Elimination in decimal floating point, which has no limit of range. test_promises.py checks it
against integer arithmetic. An array of numbers has its parts along the first axis: one if it is
real, and two if it is complex.
"""

import decimal
from decimal import Decimal

import numpy as np

DIGITS = 120
# A matrix whose condition takes half of the digits may as well be singular.
HOPELESS = 1e60


def _parts(values, is_complex):
    parts = [values.real, values.imag] if is_complex else [values]
    return np.frompyfunc(Decimal, 1, 1)(np.array(parts, float))


def _times(u, v):
    if len(u) == 1:
        return u * v
    return np.array([u[0] * v[0] - u[1] * v[1], u[0] * v[1] + u[1] * v[0]])


def _reciprocal(u):
    return np.array([u[0], *-u[1:]]) / (u * u).sum(0)


def _floats(parts):
    values = parts.astype(float)
    return values[0] if len(values) == 1 else values[0] + 1j * values[1]


def _clear(table, k, rows):
    """Subtract multiples of row k, whose pivot is 1, from those of `rows` that need it."""
    rows = rows[(table[:, rows, k] != 0).any(0)]
    columns = np.flatnonzero((table[:, k] != 0).any(0))
    update = _times(table[:, rows, k, None], table[:, None, k, columns])
    table[:, rows[:, None], columns] -= update


def _eliminate(table):
    """Turn the leading square into the identity. Returns its determinant, or None for zero."""
    n = table.shape[1]
    determinant = _parts(np.ones((1,)), len(table) == 2)
    for k in range(n):
        row = k + abs(table[:, k:, k]).sum(0).argmax()
        if not table[:, row, k].any():
            return None
        if row != k:
            table[:, [k, row]], determinant = table[:, [row, k]], -determinant
        pivot = table[:, k, k, None].copy()
        determinant = _times(determinant, pivot)
        table[:, k] = _times(table[:, k], _reciprocal(pivot))
        table[:, k, k] = _parts(np.array(1.0), len(table) == 2)
        _clear(table, k, np.arange(k + 1, n))
    for k in reversed(range(n)):
        _clear(table, k, np.arange(k))
    return determinant[:, 0]


def _spectral_radius(matrix):
    """Of a nonnegative matrix with a diagonal of at least 1; from above, by Collatz's bound."""
    v = np.ones(len(matrix))
    for _ in range(40):
        v = matrix @ v
        v = np.maximum(v / v.max(), 1e-300)
    return float((matrix @ v / v).max())


class Reference:
    """The truth about a x = b. `x` is the solution beside the inverse, and `rest` its rounding.

    `condition` is the spectral radius of |A⁻¹||A|: the least that any choice of units for the
    equations and the unknowns can make it (Bauer, 1963). If it is infinite, there is nothing else.
    """

    def __init__(self, a, b):
        self.a, self.b, self.condition = a, b, np.inf
        n, is_complex = len(a), np.iscomplexobj(a)
        self.sides = np.column_stack([b, np.eye(n, dtype=b.dtype)])
        with decimal.localcontext(prec=DIGITS):
            table = _parts(np.column_stack([a, self.sides]), is_complex)
            determinant = _eliminate(table)
            if determinant is None:
                return
            self.x = _floats(table[..., n:])
            with np.errstate(all="ignore"):
                amplifier = abs(self.x[:, -n:]) @ abs(a).astype(float)
                condition = _spectral_radius(amplifier)
            if not condition < HOPELESS:
                return
            self.condition = condition
            self.rest = _floats(table[..., n:] - _parts(self.x, is_complex))
            size = (determinant * determinant).sum().sqrt()
            self.sign, self.logabsdet = _floats(determinant / size), float(size.ln())
        # What a relative change of 1 in every entry of a does to each entry of x, to first order.
        self.sensitivity = amplifier @ abs(self.x)

    def errors(self, x, columns):
        return abs(x - self.x[:, columns] - self.rest[:, columns])
