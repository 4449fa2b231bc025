"""Least squares and least norm for a matrix M whose rows are independent.

Both are cases of one system, in rows:  s + t M = f,  s M^H = g.
With g = 0, t is the least-squares solution of t M = f and s is its residual. With f = 0,
s is the shortest solution of s M^H = g. Refinement corrects s and t together.
"""

import numpy as np

from ._build import kernels
from ._reduction import (
    EPS,
    Reduction,
    Scaled,
    blank_rows,
    exponent,
    load,
    magnitude,
    normalized,
    padded_scales,
    shifted,
)
from ._tree import Tree
from ._types import Array, DType

# Under this rcond, refine="auto" finds it worth refining.
REFINE_BELOW = 1e-3
_MAX_STEPS = 40


class Stalled(Exception):
    """refine="extra" did not converge. The argument is rcond."""


class Basis:
    """M, or its conjugate, reduced with its rows scaled; which changes neither answer."""

    def __init__(self, m: Array, conjugated: bool, dtype: DType) -> None:
        self._tree = Tree(m, conjugated, dtype)
        self.is_finite = self._tree.is_finite
        self._adopt(m, conjugated, self._tree.root, self._tree.row_scale)

    def _adopt(self, m: Array, conjugated: bool, root: Reduction, row_scale: Array) -> None:
        self.m, self.conjugated, self.root, self.row_scale = m, conjugated, root, row_scale
        self.dtype, self.rcond = root.factors.dtype, root.estimate()[0]
        self._scaled = Scaled(
            m, conjugated, padded_scales(len(m), row_scale), padded_scales(m.shape[1])
        )

    def least_squares(self, rows: Array, refine: str) -> Array:
        """For each row f, the t that brings t M closest to it."""
        f, shift = normalized(rows, self._scaled.column_scale, self.dtype)
        g = blank_rows(len(rows), len(self.m), self.dtype)
        t = self._refined(f, g, refine, want_t=True)[:, : len(self.m)]
        return shifted(t, exponent(self.row_scale) + shift)

    def least_norm(self, rows: Array, refine: str) -> Array:
        """For each row g, the shortest s with s M^H = g."""
        g, shift = normalized(rows, self.row_scale, self.dtype)
        f = blank_rows(len(rows), self.m.shape[1], self.dtype)
        return shifted(self._refined(f, g, refine, want_t=False)[:, : self.m.shape[1]], shift)

    def _reflect(self, rows: Array, backward: bool) -> None:
        self._tree.reflect(rows, backward)

    def _substitute(self, f: Array, g: Array, need_s: bool) -> tuple[Array, Array]:
        """s and t, made in the memory of f and g."""
        count = len(self.m)
        if g.any():
            kernels.divide(g, self.root, False, False)
        if f.any():
            self._reflect(f, False)
        f[:, :count], g[:, :count] = g[:, :count].copy(), f[:, :count] - g[:, :count]
        kernels.divide(g, self.root, True, False)
        if need_s:
            self._reflect(f, True)
        return f, g

    def _refined(self, f: Array, g: Array, refine: str, want_t: bool) -> Array:
        if refine == "none" or (refine == "auto" and self.rcond >= REFINE_BELOW):
            return self._substitute(f, g, not want_t)[want_t]
        s, t = pair = self._substitute(f.copy(), g.copy(), True)
        answer = pair[want_t]
        # An answer of zero has converged once it is far below the rounding of its data.
        floor = EPS * np.maximum(magnitude(f).max(1), magnitude(g).max(1))
        going, before = np.ones(len(f), bool), np.full(len(f), np.inf)
        for _ in range(_MAX_STEPS):
            f_rest, _bounds = self._scaled.adjoint().residuals(f, t, b_low=-s)
            g_rest, _bounds = self._scaled.residuals(g, s)
            s_step, t_step = steps = self._substitute(f_rest, g_rest, True)
            size = magnitude(steps[want_t]).max(1)
            going &= size < before
            s[going] += s_step[going]
            t[going] += t_step[going]
            unit = EPS * np.maximum(magnitude(answer).max(1), floor)
            going &= (size > unit) & (size < 0.75 * before)
            before = size
            if not going.any():
                break
        if refine == "extra" and (size > 2 * np.maximum(unit, floor)).any():
            raise Stalled(self.rcond)
        return answer


class PivotedBasis(Basis):
    """A basis for columns of very different sizes, which may not be scaled away.

    With the largest columns first and the rows pivoted, the reduction's rounding errors
    are small beside each column, not only beside the largest.
    """

    def __init__(self, basis: Basis) -> None:
        sizes = (magnitude(basis.m) * basis.row_scale[:, None]).max(0)
        self._columns = np.argsort(-sizes, kind="stable")
        self._rows = np.arange(len(basis.m))
        m = basis.m[:, self._columns]
        root, row_scale, _ = load(m, basis.dtype, conjugated=basis.conjugated)
        kernels.reduce_pivoted(root, self._rows)
        self._adopt(m[self._rows], basis.conjugated, root, row_scale[self._rows])

    def _reflect(self, rows: Array, backward: bool) -> None:
        kernels.reflect(rows, self.root.columns, [self.root], backward, False)

    def least_squares(self, rows: Array, refine: str) -> Array:
        return super().least_squares(rows[:, self._columns], refine)[:, self._rows.argsort()]

    def least_norm(self, rows: Array, refine: str) -> Array:
        return super().least_norm(rows[:, self._rows], refine)[:, self._columns.argsort()]


def stable(basis: Basis) -> Basis:
    """The basis, pivoted if its rows are independent only through small columns."""
    return basis if basis.rcond > EPS**0.5 else PivotedBasis(basis)
