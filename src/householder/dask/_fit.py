"""The pure tasks of a distributed least-squares fit.

Each block of equations becomes a triangle, and triangles are merged until one is left. A round
of refinement sums the blocks' gradients, as src/kernels/jobs/fit_refinement.pxd describes.
"""

import functools
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

import numpy as np

from .._build import kernels
from .._errors import IllConditionedError, stalled
from .._reduction import Reduction, padded
from .._triangle import Triangle, rounded
from .._types import Array, Deficient, DType, Refine, Shape
from ._reduce import are_uneven
from ._rows import exponent, load, padded_scales, shifted
from ._tasks import Sized, task

if TYPE_CHECKING:
    from .._kernels import Condition, Progress


@dataclass(frozen=True)
class Fit(Sized):
    x: Array
    dtype: DType
    tol: float
    rcond: float
    uneven: bool
    # Whether it is an error if a side ends short of the last bit, and whether one has.
    strict: bool
    failed: bool = False
    # The sides being refined; the scaled triangle; and for each side, the kernels' `Iterate`.
    going: tuple[int, ...] = ()
    scales: Any = None
    lower: Any = None
    t: Any = None
    progress: "tuple[Progress, ...]" = ()

    @property
    def policy(self) -> "kernels.Policy":
        return kernels.Policy("extra", len(self.x), float(np.finfo(self.dtype).eps), 0)


@task
def compress(a: Array, b: Array, first_row: int, dtype: DType) -> Triangle:
    empty = Triangle.empty(a.shape[1], b.shape[1] if b.ndim == 2 else 1, dtype)
    return empty.absorb(a, b, first_row=first_row, serial=True)


@task
def merge(triangles: list[Triangle]) -> Triangle:
    return functools.reduce(Triangle.merge, triangles)


def _lacking_rank(lower: Reduction, rcond: float, tol: float) -> IllConditionedError:
    column = lower.dependent_row(tol)
    cause = "" if column is None else f"; column {column} depends on the columns before it"
    return IllConditionedError(
        f"Matrix lacks full rank or is ill-conditioned: rcond {rcond:.2g} against tol "
        f'{tol:.2g}{cause}. Use deficient="shortest" for the minimum-norm answer.',
        rcond,
        tol,
    )


@task
def solve(
    triangle: Triangle, tol: float, dtype: DType, refine: Refine, deficient: Deficient
) -> Fit:
    x, _, rank, rcond = triangle.fit(tol, dtype)
    n, sides = x.shape
    # The error bounds of refinement hold for rows of one size, which pivoting may have given up.
    lower, resized, _ = load(np.array(triangle.rows[:n]), x.dtype)
    scales = triangle.scales * np.append(resized, np.ones(sides))
    kernels.reduce(lower)
    if rank < n and deficient == "raise":
        raise _lacking_rank(lower, rcond, tol)
    fit = Fit(x, dtype, tol, rcond, are_uneven(triangle.levels), refine == "extra")
    policy = kernels.Policy(refine, n, float(np.finfo(dtype).eps), 0)
    if rank < n or not policy.refines_fit(rcond, fit.uneven, True):
        return fit
    rcond = kernels.estimate_rcond(lower)
    if policy.fit_step(rcond, 1, False, False) != "correct" or not np.isfinite(x).all():
        return replace(fit, failed=True)
    t = np.zeros((sides, 3, kernels.padded_length(n)), x.dtype)
    t[:, 0, :n] = shifted(x.conj().T, exponent(scales[n:, None]) - exponent(scales[:n]))
    progress = (fit.policy.no_progress(),) * sides
    fit = replace(fit, rcond=rcond, going=tuple(range(sides)), progress=progress)
    return replace(fit, scales=scales, lower=lower, t=t)


@task
def gradient(fit: Fit, a: Array, b: Array) -> Array | None:
    """The two halves of minus the block's gradient, and its bounds."""
    n, parts, step = len(fit.x), [], kernels.SIDES_PER_SWEEP
    for start in range(0, len(fit.t) if fit.going else 0, step):
        high, low = (padded(fit.t[start : start + step, half, :n]) for half in (0, 1))
        scales = np.concatenate([fit.scales[:n], fit.scales[n + start :][:step]])
        sides = b.reshape(len(b), -1)[:, start : start + step]
        parts.append(kernels.gradients(a, sides, scales, high, low))
    return np.concatenate(parts, 1) if parts else None


def _summed(parts: list[Array]) -> tuple[Array, Array]:
    """The blocks' gradients cancel, so their sum too is in doubled precision."""
    high, low, bounds = np.zeros_like(parts[0])
    for term, rest, size in parts:
        before, high = high, high + term
        taken = high - before
        low, bounds = low + ((before - (high - taken)) + (term - taken)) + rest, bounds + size
    return padded(high + low), padded(bounds)


@task
def correct(fit: Fit, parts: list[Array]) -> Fit:
    if not fit.going:
        return fit
    n, policy, t, progress = len(fit.x), fit.policy, fit.t.copy(), list(fit.progress)
    normal: Condition = {
        "rcond": fit.rcond**2, "singular": False, "narrow": False, "uneven": False, "rescales": 0,
    }  # fmt: skip
    last_word = normal.copy()
    last_word["rescales"] = 0 if fit.uneven else kernels.MAX_RESCALES
    (g, bounds), units, going, failed = _summed(parts), padded_scales(n, fit.scales), [], fit.failed
    for side in fit.going:
        d, step = g[side : side + 1], "correct"
        progress[side] = policy.measure(normal, progress[side], d, bounds[side], d)
        if progress[side]["corrections"] or not np.isfinite(d).all():
            step = policy.next_step(last_word, progress[side])
        if step == "correct":
            kernels.divide(d, fit.lower, False)
            kernels.divide(d, fit.lower, True)
            progress[side] = policy.correct(normal, progress[side], t[side], -d, units)
            step = policy.next_step(last_word, progress[side])
        going += [side] * (step == "measure")
        # An answer of zero has converged once it is under the rounding of its data.
        failed |= (
            step in ("refuse", "rescale") and not abs(t[side, 0]).max() <= np.finfo(fit.dtype).eps
        )
    return replace(fit, t=t, progress=tuple(progress), going=tuple(going), failed=failed)


@task
def finish(fit: Fit, shape: Shape) -> Array:
    x, n = fit.x, len(fit.x)
    # On equations of very different weight, the pivoted answer is better than an unfinished one.
    if fit.t is not None and not (fit.uneven and (fit.failed or fit.going)):
        x = shifted(fit.t[:, 0, :n], exponent(fit.scales[:n]) - exponent(fit.scales[n:, None]))
        x = x.conj().T + 0
    x = rounded(x, fit.dtype, shape)
    if fit.strict and (fit.failed or fit.going):
        raise stalled(fit.rcond, fit.tol)
    return x
