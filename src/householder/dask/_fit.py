"""The pure tasks of a distributed least-squares fit.

Each block of equations becomes a triangle, and triangles are merged until one is left. A round
of refinement sums the blocks' gradients. src/native/entry/dask/fits.pxi does the rest.
"""

import functools
import math
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from .._compiled import driver
from .._errors import IllConditionedError, overflow, stalled
from .._streams.storage import aligned, as_columns, blank_rows, widened
from .._streams.triangle import Triangle
from .._types import Array, Deficient, DType, Refine, Shape
from ._tasks import Sized, task


class Refinement(NamedTuple):
    """The arrays of the driver's `Distributed`."""

    rows: Array
    scales: Array
    progresses: Array


@dataclass(frozen=True)
class Fit(Sized):
    triangle: Triangle
    dtype: DType
    tol: float
    refine: Refine
    state: Refinement
    standing: str = "converged"
    rcond: float = math.nan

    @property
    def nrhs(self) -> int:
        return len(self.triangle.rss)

    def advanced(self, sums: Array | None) -> "Fit":
        """After the driver's first step; or its next, given the gradients and their bounds."""
        state, eps = Refinement(*map(np.array, self.state)), float(np.finfo(self.dtype).eps)
        if sums is not None:
            state.rows[self.nrhs : 3 * self.nrhs] = sums
        triangle = self.triangle.aligned()
        standing, rcond = driver.advance_fit(triangle, state, self.refine, eps, sums is None)
        return replace(self, state=state, standing=standing, rcond=rcond)


@task
def compress(a: Array, b: Array, first_row: int, dtype: DType) -> Triangle:
    empty = Triangle.empty(a.shape[1], b.shape[1] if b.ndim == 2 else 1, dtype)
    return empty.absorb(a, b, first_row=first_row, serial=True)


@task
def merge(triangles: list[Triangle]) -> Triangle:
    return functools.reduce(Triangle.merge, triangles)


@task
def solve(
    triangle: Triangle, tol: float, dtype: DType, refine: Refine, deficient: Deficient
) -> Fit:
    n, k, working = len(triangle.levels), len(triangle.rss), widened(dtype)
    x, _, rank, rcond = triangle.fit(tol, working, (k,))
    if rank < n and deficient == "raise":
        column = triangle.fit(tol, working, (k,), report=True)[-1].argmax()
        raise IllConditionedError(
            f"Matrix lacks full rank or is ill-conditioned: rcond {rcond:.2g} against tol "
            f"{tol:.2g}; column {column} depends on the columns before it. "
            'Use deficient="shortest" for the minimum-norm answer.',
            rcond,
            tol,
        )
    rows = blank_rows(driver.REFINEMENT_ROWS * k, n, working)
    rows[:k, :n] = x.conj().T
    state = Refinement(rows, np.ones(n + k), np.zeros(k * driver.PROGRESS_SIZE))
    fit = Fit(triangle, dtype, tol, refine, state)
    return fit.advanced(None) if rank == n else fit


@task
def gradient(fit: Fit, a: Array, b: Array) -> Array | None:
    """The two halves of minus the block's gradients, and their bounds."""
    if fit.standing != "going":
        return None
    k, state = fit.nrhs, Refinement(*map(aligned, fit.state))
    rows = blank_rows(3 * k, a.shape[1], state.rows.dtype)
    driver.fit_gradients(fit.triangle.aligned(), state, a, b.reshape(len(b), k), rows)
    return rows.reshape(3, k, -1)


@task
def correct(fit: Fit, parts: list[Array]) -> Fit:
    if fit.standing != "going":
        return fit
    # The blocks' gradients cancel, so their sum is rounded only once.
    halves = np.concatenate([part[:2] for part in parts]).view(float)
    total = np.apply_along_axis(math.fsum, 0, halves).view(parts[0].dtype)
    return fit.advanced(np.vstack([total, sum(part[2] for part in parts)]))


@task
def finish(fit: Fit, shape: Shape) -> Array:
    if fit.standing != "converged" and fit.refine == "extra":
        raise stalled(fit.rcond, fit.tol)
    x = as_columns(fit.state.rows[: fit.nrhs], shape[0], fit.dtype)
    if not np.isfinite(x).all():
        raise overflow(fit.dtype)
    return x.reshape(shape)
