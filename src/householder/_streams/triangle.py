"""The state of a fit whose equations come in parts, as dense/fitting/update.pxd has it."""

import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from .._compiled import driver
from .._errors import overflow, refusal, require_finite
from .._types import Array, DType, Shape
from .storage import Record, widened


def _faded_count(weights: Array | None, rows: int, forget: float) -> float:
    """The rows of nonzero weight, each counted as much as it is remembered."""
    if weights is None or weights.all():
        decay = math.log(forget)
        return math.expm1(rows * decay) / math.expm1(decay) if decay else rows
    with np.errstate(under="ignore"):
        return float((forget ** np.flatnonzero(weights[::-1])).sum())


@dataclass
class Triangle(Record):
    """n equations that stand for all that have come. No method changes it."""

    rows: Array
    scales: Array
    rss: Array
    levels: Array
    equations: int
    # As `_faded_count` has it; or NaN, if it is not known.
    observations: float

    @classmethod
    def empty(cls, n: int, nrhs: int, dtype: DType) -> "Triangle":
        scales, rows = np.ones(n + nrhs), np.zeros((n + nrhs, n), widened(dtype))
        return cls(rows, scales, np.zeros(nrhs), np.zeros(n), 0, 0.0)

    def absorb(
        self,
        a: Array,
        b: Array,
        weights: Array | None = None,
        forget: float = 1.0,
        *,
        name: str = "a",
        first_row: int = 0,
        serial: bool = False,
    ) -> "Triangle":
        """With more equations: `a` is a block of rows, and `b` has a number or a row for each."""
        if not len(a):
            return self
        rhs = b[:, None] if b.ndim == 1 else b
        arrays = driver.absorb_rows(self, a, rhs, weights, forget, serial)
        if arrays is None:
            require_finite(name, a, first_row, weights)
            require_finite("b", b, first_row, weights)
            raise overflow(np.dtype(np.float64), what="weighted equation")
        return self._followed_by(arrays, len(a), _faded_count(weights, len(a), forget), forget)

    def merge(self, other: "Triangle", forget: float = 1.0) -> "Triangle":
        arrays = driver.merge_triangles(self, other, forget)
        return self._followed_by(arrays, other.equations, other.observations, forget)

    def _followed_by(
        self, arrays: "driver._Arrays", rows: int, observations: float, forget: float
    ) -> "Triangle":
        observations += self.observations * forget**rows
        return Triangle(*arrays, self.equations + rows, observations)

    def fit(self, tol: float, dtype: DType, shape: Shape, report: bool, fades: bool = False) -> Any:
        """The fields of an `LstsqResult` or a `FitReport`, for rows of b that have this shape."""
        (n,), (k,), own = self.levels.shape, self.rss.shape, self
        if k == 0:
            rows = np.pad(self.rows, ((0, 1), (0, 0)))
            own = replace(self, rows=rows, scales=np.append(self.scales, 1), rss=np.zeros(1))
        outcome = driver.fit_triangle(own, dtype.char in "fF", tol, fades, report)
        if type(outcome) is driver.Outcome and outcome.failure:
            raise refusal(outcome.failure, dtype, tol, {})
        x, residuals, rank, rcond, *rest = outcome
        fields = [x[:, :k].reshape(n, *shape), residuals[:k], rank, rcond]
        if report:
            freedom, variance, covariance, errors, dependent = rest
            fields += freedom, variance[:k], covariance, errors[:, :k].reshape(n, *shape), dependent
        return fields
