"""Solutions, inverses and determinants to 120 digits, for sizes where exact.py takes too long.

They come from FLINT's floating point, which has no limit of range.
"""

from functools import cached_property

import numpy as np
from flint import acb_mat, arb_mat, ctx

BITS = 400
# A matrix whose condition takes half of the digits may as well be singular.
HOPELESS = 1e60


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

    @ctx.workprec(BITS)
    def __init__(self, a, b):
        self.a, self.b, self.condition = a, b, np.inf
        self.sides = np.column_stack([b, np.eye(len(a), dtype=b.dtype)])
        matrix, number = (acb_mat, complex) if np.iscomplexobj(a) else (arb_mat, float)

        def floats(values):
            return np.reshape(list(map(number, values.entries())), self.sides.shape)

        self._matrix = matrix(a.tolist())
        try:
            x = self._matrix.solve(matrix(self.sides.tolist()), algorithm="approx")
        except ZeroDivisionError:
            return
        self.x = floats(x)
        with np.errstate(all="ignore"):
            amplifier = abs(self.x[:, -len(a) :]) @ abs(a).astype(float)
            condition = _spectral_radius(amplifier)
        if not condition < HOPELESS:
            return
        self.condition, self.rest = condition, floats(x - matrix(self.x.tolist()))
        # What a relative change of 1 in every entry of a does to each entry of x, to first order.
        self.sensitivity = amplifier @ abs(self.x)

    @cached_property
    def slogdet(self):
        for bits in 128, BITS, 4 * BITS:
            with ctx.workprec(bits):
                value = self._matrix.det()
                if value.rel_accuracy_bits() > 64:
                    return complex(value / abs(value)), float(abs(value).log())
        raise ArithmeticError("The determinant is out of reach.")

    def errors(self, x, columns):
        return abs(x - self.x[:, columns] - self.rest[:, columns])
