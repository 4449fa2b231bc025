"""The floating-point numbers nearest to a solution, at sizes where elimination takes too long.

LU is refined on residuals in integer arithmetic, and the corrections are added up exactly.
"""

import numpy as np
import scipy.linalg

# The solution is found to this many bits below its largest entry.
BITS = 320


def _whole(values):
    """Python's integers, and the power of two that they are to be multiplied by."""
    mantissas, powers = np.frexp(np.asarray(values, float))
    least = int(powers.min()) - 53
    whole = np.ldexp(mantissas, 53).astype(np.int64).astype(object)
    return whole << (powers - 53 - least).astype(object), least


def _floats(whole, power):
    return (whole / 2**-power if power < 0 else whole * 2**power).astype(float)


def _refined(a, b):
    """For a real system with one right-hand side: integers, and their power of two."""
    factors = scipy.linalg.lu_factor(a)
    (table, a_power), (side, b_power) = _whole(a), _whole(b)
    step = scipy.linalg.lu_solve(factors, b)
    power = min(int(np.frexp(abs(step).max())[1]) - BITS, b_power - a_power)
    x, rest = np.zeros(len(a), object), side << (b_power - a_power - power)
    for _ in range(BITS):
        whole, shift = _whole(step)
        whole = whole << (shift - power) if shift >= power else whole >> (power - shift)
        x, rest = x + whole, rest - table @ whole
        if abs(whole).max() < 2**48:
            return x, power
        step = scipy.linalg.lu_solve(factors, _floats(rest, a_power + power))
    raise ArithmeticError("LU is too inaccurate to be refined.")


def nearest(a, b):
    """Ties go to even. Also says which entries neither cancel nor lie beyond the oracle's reach."""
    x, power = _refined(a.astype(float), b.astype(float))
    # Rounding off the oracle's own error makes a tie exact.
    x, power = (x + 2**63) >> 64, power + 64
    values = _floats(x, power)
    sensitivity = abs(np.linalg.inv(a.astype(float))) @ (abs(a) @ abs(values))
    eps = np.finfo(a.dtype).eps
    counted = abs(values) >= np.maximum(1000 * eps * sensitivity, 1e-45 * abs(values).max())
    return values.astype(a.dtype), counted & (abs(values) >= np.finfo(a.dtype).tiny)
