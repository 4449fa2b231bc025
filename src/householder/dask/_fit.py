"""The pure tasks of a distributed least-squares fit.

Each block of equations becomes a triangle, and triangles are merged until one is left. A round
of refinement sums the blocks' gradients. src/native/entry/dask/fits.pxi does the rest.
"""

import functools
import math
from dataclasses import dataclass, replace

import numpy as np

from .._compiled import driver
from .._errors import IllConditionedError, refusal
from .._streams.storage import Record, as_solution, blank_rows, copied, widened
from .._streams.triangle import Triangle
from .._types import Array, Deficient, DType, Refine, Shape


@dataclass
class Fit(Record):
    triangle: Triangle
    result: DType
    tol: float
    refine: Refine
    # The driver's part. Its first blocks of rows are the answers, the gradients and their bounds.
    rows: Array
    scales: Array
    progresses: Array
    standing: str = "converged"
    rcond: float = math.nan

    def advanced(self, sums: Array | None) -> "Fit":
        """After the driver's first step; or its next, given the gradients and their bounds."""
        fit = replace(self, rows=copied(self.rows))
        fit.scales, fit.progresses = self.scales.copy(), self.progresses.copy()
        if sums is not None:
            fit.rows[1:3] = sums
        fit.standing, fit.rcond = driver.advance_fit(fit, starting=sums is None)
        return fit


def compress(a: Array, b: Array, first_row: int, dtype: DType) -> Triangle:
    empty = Triangle.empty(a.shape[1], b.shape[1] if b.ndim == 2 else 1, dtype)
    return empty.absorb(a, b, first_row=first_row, serial=True)


def merge(triangles: list[Triangle]) -> Triangle:
    return functools.reduce(Triangle.merge, triangles)


def solve(
    triangle: Triangle, tol: float, dtype: DType, refine: Refine, deficient: Deficient
) -> Fit:
    n, k, working = len(triangle.levels), len(triangle.rss), widened(dtype)
    x, _, rank, rcond = triangle.fit(tol, working, (k,), report=False)
    if rank < n and deficient == "raise":
        column = triangle.fit(tol, working, (k,), report=True)[-1].argmax()
        raise IllConditionedError(
            f"Matrix lacks full rank or is ill-conditioned: rcond {rcond:.2g} against tol "
            f"{tol:.2g}; column {column} depends on the columns before it. "
            'Check the model first. If the shortest fit will do, pass deficient="shortest".',
            rcond,
            tol,
        )
    rows = blank_rows(driver.REFINEMENT_ROWS, k, n, dtype=working)
    rows[0, :, :n] = x.conj().T
    progresses = np.zeros(k * driver.PROGRESS_SIZE)
    fit = Fit(triangle, dtype, tol, refine, rows, np.ones(n + k), progresses)
    return fit.advanced(None) if rank == n else fit


def gradient(fit: Fit, a: Array, b: Array) -> Array | None:
    """The two halves of minus the block's gradients, and their bounds."""
    if fit.standing != "going":
        return None
    rows = blank_rows(3, fit.rows.shape[1], a.shape[1], dtype=fit.rows.dtype)
    driver.fit_gradients(fit, a, b.reshape(len(b), -1), rows)
    return rows


def correct(fit: Fit, parts: list[Array]) -> Fit:
    if fit.standing != "going":
        return fit
    # The blocks' gradients cancel, so their sum is rounded only once.
    halves = np.concatenate([part[:2] for part in parts]).view(float)
    total = np.apply_along_axis(math.fsum, 0, halves).view(parts[0].dtype)
    return fit.advanced(np.stack([total, sum(part[2] for part in parts)]))


def finish(fit: Fit, shape: Shape) -> Array:
    if fit.standing != "converged" and fit.refine == "extra":
        found = driver.Diagnosis("stalled", 0, fit.rcond, -1, 0)
        raise refusal(found, fit.result, fit.tol, {"refine": fit.refine})
    return as_solution(fit.rows[0], shape, fit.result)
