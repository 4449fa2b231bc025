"""Solutions and determinants in integer arithmetic, and the promise of the last bit."""

from fractions import Fraction

import numpy as np

from support.oracles.measures import eps


def _integers(rows):
    """Each row times the power of two that clears its fractions; and those powers."""
    ratios = [[float(value).as_integer_ratio() for value in row] for row in rows]
    scales = [max(bottom for _, bottom in row) for row in ratios]
    table = [[top * (s // bottom) for top, bottom in row] for row, s in zip(ratios, scales)]
    return np.array(table, object), scales


def _eliminate(table):
    """Fraction-free elimination of the leading square, in place. Returns its determinant."""
    last, sign = 1, 1
    for k in range(len(table)):
        row = next((i for i in range(k, len(table)) if table[i, k]), None)
        if row is None:
            return 0
        if row != k:
            table[[k, row]], sign = table[[row, k]], -sign
        pivot, below = table[k, k], table[k + 1 :, k:]
        below[:] = (below * pivot - np.outer(below[:, 0], table[k, k:])) // last
        last = pivot
    return sign * last


def determinant(a):
    """Of a real matrix, as a Fraction."""
    table, scales = _integers(a)
    return Fraction(_eliminate(table), np.prod(np.array(scales, object)))


def _as_real(a):
    return np.block([[a.real, -a.imag], [a.imag, a.real]])


def _stacked(x):
    return np.concatenate([x.real, x.imag])


class Exact:
    """The solution of a x = b, as integers over one denominator; 0 if a is singular.

    A complex system is solved as a real one, with the imaginary parts below the real ones.
    """

    def __init__(self, a, b):
        self.is_complex = np.iscomplexobj(a) or np.iscomplexobj(b)
        b = np.reshape(b, (len(b), -1))
        a, b = (_as_real(a), _stacked(b)) if self.is_complex else (np.asarray(a), b)
        n = len(a)
        table, _ = _integers(np.column_stack([a, b, np.eye(n)]))
        self.bottom = _eliminate(table)
        if not self.bottom:
            return
        tops = table[:, n:] * self.bottom
        for i in reversed(range(n)):
            tops[i] = (tops[i] - table[i, i + 1 : n] @ tops[i + 1 :]) // table[i, i]
        self.tops = tops[:, :-n]
        values = (tops / self.bottom).astype(float)
        self.x, inverse = values[:, :-n], values[:, -n:]
        self.sizes = abs(inverse) @ (abs(a.astype(float)) @ abs(self.x))
        if self.is_complex:
            self.sizes += np.roll(self.sizes, n // 2, 0)

    def misses(self, x):
        """Each entry's error over what the last bit allows: an ulp, or 8 eps^2 |A^-1||A||x|.

        Where a whole column can be represented, any error at all counts as infinite.
        """
        x = np.reshape(x, (len(x), -1))
        x = _stacked(x) if self.is_complex else x
        nearest = self.x.astype(x.dtype)
        errors, rounding = self._errors(x), self._errors(nearest)
        cancelled = abs(self.x) < 8 * eps(x.dtype) * self.sizes
        allowed = np.maximum(
            np.spacing(abs(nearest)), cancelled * 8 * eps(x.dtype) ** 2 * self.sizes
        )
        representable = ~rounding.any(0) & ~(cancelled & (self.x != 0)).any(0)
        return np.where(representable & (errors > 0), np.inf, errors / allowed)

    def _errors(self, x):
        def error(value, top):
            given, bottom = float(value).as_integer_ratio()
            return abs((given * self.bottom - top * bottom) / (bottom * self.bottom))

        return np.vectorize(error, [float])(x, self.tops)


def reduced_echelon(rows):
    """The nonzero rows of the reduced echelon form, and the columns of their pivots."""
    rows, pivots = rows.copy(), []
    for column in range(rows.shape[1]):
        k = len(pivots)
        row = next((i for i in range(k, len(rows)) if rows[i, column]), None)
        if row is not None:
            rows[[k, row]] = rows[[row, k]]
            pivot = rows[k] / rows[k, column]
            rows -= np.outer(rows[:, column], pivot)
            rows[k] = pivot
            pivots.append(column)
    return rows[: len(pivots)], pivots


class exact_fit:
    """The shortest weighted least-squares solution of a real problem, in rational arithmetic."""

    def __init__(self, a, b, weights=None):
        rational = np.vectorize(lambda value: Fraction(float(value)), [object])
        self.a, self.b = rational(a), rational(b)
        self.weights = rational(np.ones(len(a)) if weights is None else weights)
        weighted = self.a.T * self.weights
        rows, pivots = reduced_echelon(np.column_stack([weighted @ self.a, weighted @ self.b]))
        g, z = rows[:, :-1], rows[:, -1]
        x = g.T @ reduced_echelon(np.column_stack([g @ g.T, z]))[0][:, -1]
        self.x, self.rank, self.residual = x.astype(float), len(pivots), self.residual_of(x)

    def residual_of(self, x):
        rest = self.b - self.a @ np.array([Fraction(value) for value in x])
        return float(self.weights @ rest**2)

    def is_matched_by(self, x):
        """Whether x fits as well as the exact answer does, once rounded, and is as short."""
        terms = np.hypot.reduce(abs(self.a.astype(float)) @ abs(self.x))
        fits = self.residual_of(x) <= self.residual * (1 + 1e-9) + (1e-14 * terms) ** 2
        return fits and np.hypot.reduce(x) <= np.hypot.reduce(self.x) * (1 + 1e-5)
