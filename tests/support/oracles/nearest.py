"""The exact solution of a system as it is stored, rounded once.

Ball arithmetic encloses the solution ever more tightly, until both ends of every ball round to
the same number. Only a tie can stay open for ever, and rational arithmetic settles it.
"""

import math
from functools import partial

import numpy as np
from flint import arb, arb_mat, ctx

from support.oracles.measures import exponents, scaled
from support.oracles.rational import as_complex, as_real, rational, rounded

# Up to this order, rational arithmetic is the quicker.
SMALL = 12
# The third tells a zero from the least subnormal number.
PRECISIONS = 128, 320, 1200, 4800


def _times_powers(rows, powers):
    return arb_mat([[arb((1, int(p))) * value for value in row] for p, row in zip(powers, rows)])


def _by_refinement(a):
    """An enclosure at n² operations a step; or None, unless NumPy can nearly invert a.

    If ‖I - R A‖ ≤ 1/2, then A is regular and the error of x is at most 2 ‖R (b - A x)‖.
    """
    n, powers = len(a), exponents(a)
    # Entries near 2^64 leave the subnormal ones room to be scaled exactly.
    rows = 64 - powers.max(1)
    columns = 64 - (powers + rows[:, None]).max(0)
    shifts = rows[:, None] + columns
    balanced = scaled(a, shifts)
    try:
        inverse = np.linalg.inv(balanced)
    except np.linalg.LinAlgError:
        return None
    with np.errstate(all="ignore"):
        defect = abs(np.eye(n) - inverse @ balanced).sum(1).max()
        rounding = (n + 2) * 2.0**-52 * (abs(inverse) @ abs(balanced)).sum(1).max()
    if not (defect + rounding < 0.25 and np.array_equal(scaled(balanced, -shifts), a)):
        return None
    gain = -math.log2(defect + 2.0**-52)
    a, inverse = arb_mat(balanced.tolist()), arb_mat(inverse.tolist())

    def enclose(b, precision):
        b = _times_powers(b.tolist(), rows)
        x = step = 0 * b
        for count in range(math.ceil(precision / gain) + 1):
            with ctx.workprec(int(count * gain) + 192):
                x = (x + step).mid()
                rest = b - a * x
            with ctx.workprec(64):
                step = inverse * rest
        errors = [max(value.abs_upper() for value in side) for side in step.transpose().tolist()]
        with ctx.workprec(precision + 192):
            balls = x + arb_mat([[arb(0, 2 * error) for error in errors]] * n)
            return _times_powers(balls.tolist(), columns)

    return enclose


def _by_elimination(a, b, precision):
    """An enclosure at n³ operations. Each step may widen the balls by a few bits."""
    with ctx.workprec(precision + 4 * len(a)):
        return arb_mat(a.tolist()).solve(arb_mat(b.tolist()), nonstop=True, algorithm="lu")


def _rounded_ends(balls, dtype):
    middles, radii = zip(*[(ball.mid().fmpq(), ball.rad().fmpq()) for ball in balls])
    low = rounded([middle - radius for middle, radius in zip(middles, radii)], dtype)
    high = rounded([middle + radius for middle, radius in zip(middles, radii)], dtype)
    return low, high


def _real_solution(a, b, dtype):
    enclose = _by_refinement(a) if len(a) > SMALL else None
    if not enclose and rational(a).numer_denom()[0].rank() < len(a):
        return None
    enclose = enclose or partial(_by_elimination, a)
    x, unsettled, tied = np.empty(b.shape, dtype), set(range(b.shape[1])), set()
    for precision in PRECISIONS if len(a) > SMALL else ():
        if not (sides := sorted(unsettled - tied)):
            break
        for j, balls in zip(sides, enclose(b[:, sides], precision).transpose().tolist()):
            if all(ball.is_finite() for ball in balls):
                x[:, j], high = _rounded_ends(balls, dtype)
                doubts = np.flatnonzero(x[:, j] != high)
                if not doubts.size:
                    unsettled.remove(j)
                elif any(balls[i].rel_accuracy_bits() > 1000 for i in doubts):
                    tied.add(j)
    if sides := sorted(unsettled):
        exact = rational(a).solve(rational(b[:, sides]))
        x[:, sides] = rounded(exact.entries(), dtype).reshape(len(a), -1)
    return x


def nearest(a, b):
    """In the shape of b and the dtype of both; or None if a is singular.

    Ties go to even, a zero is +0, and what overflows is infinite.
    """
    a, b = np.asarray(a), np.asarray(b)
    dtype = np.result_type(a, b, 1.0)
    x = _real_solution(*(each.astype(float) for each in as_real(a, b)), np.finfo(dtype).dtype)
    if x is None:
        return None
    return (as_complex(x) if dtype.kind == "c" else x).reshape(b.shape)
