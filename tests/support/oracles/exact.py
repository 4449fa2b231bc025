"""Solutions, determinants and fits in FLINT's rational arithmetic, and the last bit."""

from fractions import Fraction
from functools import cached_property

import numpy as np
from flint import fmpq_mat

from support.oracles.measures import eps
from support.oracles.rational import as_real, rational, rounded, with_remainder


def _fraction(value):
    return Fraction(int(value.p), int(value.q))


def determinant(a):
    """Of a real matrix, as a Fraction."""
    return _fraction(rational(a).det())


class Exact:
    """The solution of a regular system, rounded to double in `x`, and what that took off.

    A complex system is solved as a real one, with the imaginary parts below the real ones.
    """

    def __init__(self, a, b):
        self.is_complex = np.iscomplexobj(a) or np.iscomplexobj(b)
        self.a, b = as_real(a, b)
        self.x, self.rest = with_remainder(rational(self.a).solve(rational(b)))

    @cached_property
    def sizes(self):
        """|A⁻¹||A||x|"""
        inverse = rounded(rational(self.a).inv().entries()).reshape(self.a.shape)
        sizes = abs(inverse) @ (abs(self.a.astype(float)) @ abs(self.x))
        return sizes + np.roll(sizes, len(sizes) // 2, 0) if self.is_complex else sizes

    def misses(self, x):
        """Each entry's error over what the last bit allows: half an ulp and 16 eps² |A⁻¹||A||x|.

        Only an entry that cancels may be off by over an ulp. Where a whole column can be
        represented, any error at all counts as infinite.
        """
        x = np.reshape(x, (len(x), -1))
        x = np.concatenate([x.real, x.imag]) if self.is_complex else x
        nearest = self.x.astype(x.dtype)
        errors, rounding = (abs(each - self.x - self.rest) for each in (x, nearest))
        cancelled = abs(self.x) < 8 * eps(x.dtype) * self.sizes
        ulp, doubt = np.spacing(abs(nearest)).astype(float), 8 * eps(x.dtype) ** 2 * self.sizes
        allowed = np.maximum(np.minimum(ulp, ulp - ulp / 2 + 2 * doubt), cancelled * doubt)
        representable = ~rounding.any(0) & ~(cancelled & (self.x != 0)).any(0)
        return np.where(representable & (errors > 0), np.inf, errors / allowed)


def reduced_echelon(rows):
    """The nonzero rows of the reduced echelon form, as Fractions, and their pivots' columns."""
    form, rank = rational(rows).rref()
    form = np.vectorize(_fraction, [object])(np.array(form.tolist(), object))[:rank]
    return form, [int(np.flatnonzero(row)[0]) for row in form]


class exact_fit:
    """The shortest weighted least-squares solution of a real problem, in rational arithmetic."""

    def __init__(self, a, b, weights=None):
        self.a, self._a, self._b = np.asarray(a, float), rational(a), rational(b)
        self._weights = rational(np.ones(len(a)) if weights is None else weights).entries()
        n, both = self.a.shape[1], rational(np.column_stack([a, b]))
        weighted = [[w * value for value in row] for w, row in zip(self._weights, both.tolist())]
        form, self.rank = (self._a.transpose() * fmpq_mat(weighted)).rref()
        rows = form.tolist()[: self.rank]
        g = fmpq_mat(self.rank, n, [value for row in rows for value in row[:-1]])
        z = fmpq_mat(self.rank, 1, [row[-1] for row in rows])
        x = g.transpose() * (g * g.transpose()).solve(z)
        self.x, self.residual = rounded(x.entries()), self._squares(x)

    def _squares(self, x):
        rest = (self._b - self._a * x).entries()
        return float(rounded([sum(w * r * r for w, r in zip(self._weights, rest))])[0])

    def residual_of(self, x):
        return self._squares(rational(x))

    def is_matched_by(self, x):
        """Whether x fits as well as the exact answer does, once rounded, and is as short."""
        terms = np.hypot.reduce(abs(self.a) @ abs(self.x))
        fits = self.residual_of(x) <= self.residual * (1 + 1e-9) + (1e-14 * terms) ** 2
        return fits and np.hypot.reduce(x) <= np.hypot.reduce(self.x) * (1 + 1e-5)
