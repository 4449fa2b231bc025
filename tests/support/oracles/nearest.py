"""The exact solution of a system as it is stored, rounded once.

Ball arithmetic encloses the solution ever more tightly, until both ends of every ball round to
the same number. Only a tie can stay open for ever, and rational arithmetic settles it.
"""

import itertools

import numpy as np
from flint import arb, arb_mat, ctx

from support.oracles.measures import exponents, scaled
from support.oracles.rational import as_complex, as_real, rational, rounded

# Up to this order, rational arithmetic is the quicker.
SMALL = 20
# The last is enough for a zero beside the largest number.
PRECISIONS = 128, 320, 1280, 2560


def _refined(a, b):
    """Balls for each precision, at n² operations a step. None unless NumPy can nearly invert a.

    If ‖I - R A‖ ≤ 1/2, then A is regular and the error of x is at most 2 ‖R (b - A x)‖.
    """
    n, powers = len(a), exponents(a)
    rows = -powers.max(1, keepdims=True)
    columns = -(powers + rows).max(0)
    balanced = scaled(a, rows + columns)
    with np.errstate(all="ignore"):
        try:
            inverse = np.linalg.inv(balanced)
        except np.linalg.LinAlgError:
            return
        rounding = (n + 2) * 2.0**-52 * (abs(inverse) @ abs(balanced))
        # Far under 1/2, so that each step gains digits.
        if not (abs(np.eye(n) - inverse @ balanced) + rounding).sum(1).max() < 0.01:
            return

    def diagonal(powers):
        matrix = arb_mat(n, n)
        for i, power in enumerate(powers.ravel().tolist()):
            matrix[i, i] = arb((1, power))
        return matrix

    a, b, inverse = (arb_mat(each.tolist()) for each in (a, b, inverse))
    rows, columns, x = diagonal(rows), diagonal(columns), 0 * b
    for precision in PRECISIONS:
        # The residual needs the bits that the condition takes, too.
        with ctx.workprec(precision + 128):
            while True:
                step = inverse * (rows * (b - a * (columns * x)))
                errors, sizes = (
                    [max(value.abs_upper() for value in side) for side in each.transpose().tolist()]
                    for each in (step, x)
                )
                if all(error <= size / 2**precision for error, size in zip(errors, sizes)):
                    break
                x = (x + step).mid()
            balls = columns * (x + arb_mat([[arb(0, 2 * error) for error in errors]] * n))
        yield balls


def _eliminated(a, b):
    """Balls for each precision that is enough for elimination, at n³ operations each."""
    a, b = arb_mat(a.tolist()), arb_mat(b.tolist())
    for precision in PRECISIONS:
        with ctx.workprec(4 * precision):
            balls = a.solve(b, nonstop=True, algorithm="lu")
        if balls[0, 0].is_finite():
            yield balls


def _certain(balls, dtype):
    """What every number in the balls rounds to, or None."""
    middles, radii = zip(*[(ball.mid().fmpq(), ball.rad().fmpq()) for ball in balls.entries()])
    low = rounded([middle - radius for middle, radius in zip(middles, radii)], dtype)
    high = rounded([middle + radius for middle, radius in zip(middles, radii)], dtype)
    return low if np.array_equal(low, high) else None


def _real_solution(a, b, dtype):
    enclosures = _refined(a, b) if len(a) > SMALL else iter([])
    if (first := next(enclosures, None)) is not None:
        enclosures = itertools.chain([first], enclosures)
    elif rational(a).numer_denom()[0].rank() < len(a):
        return None
    elif len(a) > SMALL:
        enclosures = _eliminated(a, b)
    for balls in enclosures:
        if (x := _certain(balls, dtype)) is not None:
            return x
    return rounded(rational(a).solve(rational(b)).entries(), dtype)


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
