"""The tasks that substitute, refine and judge, on a distributed reduction.

A second attempt runs only if the first leaves doubt, with the precision or the scaling that
the in-memory solver would try next.
"""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ._build import kernels
from ._dask_reduce import Plan, Scales, task
from ._errors import ill_conditioned, overflow, require_finite, stalled
from ._inputs import as_array
from ._reduction import (
    EPS,
    Reduction,
    Scaled,
    blank_rows,
    exponent,
    magnitude,
    normalized,
    padded,
    padded_scales,
    shifted,
    unit_scale,
    widened,
)
from ._types import Array, DType, Shape


@dataclass(frozen=True)
class State:
    """An attempt's progress. Right sides, solutions and the probe are padded rows."""

    scales: Scales
    row: int | None
    exactly_singular: bool
    first_norms: Array
    b: Array
    shift: Array
    # What the next sweep substitutes, and what it takes through inverse iteration.
    work: Array
    work_scale: Array
    probe: Array
    sweeping: bool = True
    estimating: bool = True
    rcond: float = 1.0
    y: Any = None
    y_low: Any = None
    probe_solution: Any = None
    # For each side: the last correction relative to x, and whether it has met its goal.
    change: Any = np.inf
    finished: Any = False
    # Whether uneven scales leave its equations with nonzero right sides nearly exact.
    plausible: Any = True

    @property
    def plan(self) -> Plan:
        return self.scales.plan

    @property
    def refused(self) -> bool:
        return self.exactly_singular or self.rcond < self.plan.tol

    @property
    def settled(self) -> Any:
        unit = np.finfo(self.plan.result).eps
        limit = unit / 2 if self.plan.refine == "extra" else 4 * unit
        return self.finished | (self.plausible & (self.change <= limit))


def _as_work(rows: Array, dtype: DType) -> dict[str, Any]:
    """Rows rounded to the reduction's precision, from a size that it can hold."""
    scale = np.ones((len(rows), 1))
    if dtype != rows.dtype:
        scale = unit_scale(magnitude(rows).max(1, keepdims=True) / 2**20)
    return {"work": (rows * scale).astype(dtype), "work_scale": scale}


@task
def begin(scales: Scales, b: Any, summaries: list[Reduction]) -> State:
    plan, sides = scales.plan, as_array(b, "b")
    require_finite("b", sides)
    rows, shift = normalized(np.atleast_2d(sides.conj().T), scales.rows, widened(plan.result))
    probe = blank_rows(1, plan.n, np.dtype(np.float64))
    kernels.probes(0, probe[0, : plan.n])
    norms = padded_scales(plan.n, np.concatenate([each.first_norms for each in summaries]))
    dependent = (each.dependent_row(plan.tol) for each in summaries)
    return State(
        scales,
        next((row for row in dependent if row is not None), None),
        not all(each.pivots.all() for each in summaries),
        norms,
        rows,
        shift,
        probe=(probe * norms).astype(plan.dtype),
        **_as_work(np.concatenate([rows, probe]), plan.dtype),
    )


@task
def forward(state: State, panel: Reduction) -> State:
    if not state.sweeping:
        return state
    work, probe = state.work.copy(), state.probe.copy()
    kernels.divide(work, panel, False, True)
    if state.estimating:
        kernels.divide(probe, panel, False, True)
        if panel.offset + len(panel.pivots) == panel.columns:
            probe /= _norm(probe)
    return replace(state, work=work, probe=probe)


@task
def backward(state: State, panel: Reduction) -> State:
    if not state.sweeping:
        return state
    work, probe = state.work.copy(), state.probe.copy()
    kernels.reflect(work, panel.columns, [panel], True, True)
    if state.estimating:
        kernels.divide(probe, panel, True, True)
    return replace(state, work=work, probe=probe)


def _norm(values: Array) -> float:
    return float(np.sqrt(np.square(abs(values), dtype=np.float64).sum()))


def _estimated(state: State) -> State:
    """Take in a round of inverse iteration."""
    plan, probe = state.plan, state.probe * state.first_norms
    growth = _norm(probe)
    rcond = min(1 / growth, 1.0) if 0 < growth < np.inf else 0.0
    return replace(
        state,
        rcond=rcond,
        probe=(probe * rcond * state.first_norms).astype(plan.dtype),
        estimating=0 < rcond < min(0.95 * state.rcond, 100 * plan.floor),
    )


@task
def correct(state: State) -> State:
    """Take in what a sweep has found: the first solution, or a correction."""
    if not state.sweeping:
        return state
    state = _estimated(state) if state.estimating else state
    plan, step = state.plan, state.work / state.work_scale
    if state.y is None:
        y = step[:-1]
        state = replace(state, y=y, y_low=np.zeros_like(y), probe_solution=step[-1])
    elif plan.refine != "none":
        step[state.finished] = 0
        term = state.y_low + step
        y = state.y + term
        taken = y - state.y
        y_low = (state.y - (y - taken)) + (term - taken)
        # What has no digit above the correction's own error is an exact zero.
        level = min(8 * np.finfo(plan.dtype).eps / max(state.rcond, EPS), 1 / 64)
        size = magnitude(step)
        noise = magnitude(y) <= np.minimum(level * size.max(1, keepdims=True), 4 * size)
        y[noise] = y_low[noise] = 0
        weights = state.scales.columns / state.scales.columns[: plan.n].max()
        change = np.nan_to_num(
            (size * weights).max(1) / (magnitude(y) * weights).max(1), nan=np.inf
        )
        state = replace(state, y=y, y_low=y_low, change=np.where(step.any(1), change, 0))
    if plan.refine == "none":
        return replace(state, finished=np.True_, sweeping=state.estimating)
    return state


@task
def residual(state: State, block: Any, index: int) -> tuple[Array, Array] | None:
    if not state.sweeping:
        return None
    scales, rows = state.scales, state.plan.rows(index)
    a = Scaled(as_array(block, "a"), False, scales.rows[rows], scales.columns)
    r, bounds = a.residuals(padded(state.b[:, rows]), state.y, y_low=state.y_low, serial=True)
    return r[:, : len(a.a)], bounds.real[:, : len(a.a)]


@task
def review(state: State, parts: list[tuple[Array, Array]]) -> State:
    if not state.sweeping:
        return state
    plan, eps = state.plan, np.finfo(state.plan.result).eps
    r, bounds = (np.concatenate(pieces, 1) for pieces in zip(*parts, strict=True))
    finished = (abs(r) <= eps * bounds).all(1)
    # A single-precision result must also match one computed in double precision.
    if plan.refine == "extra" or eps > EPS:
        finished &= state.change <= eps / 8
    finished |= state.finished
    if state.scales.uneven:
        holds = (abs(r) <= 64 * eps * bounds) | (state.b[:, : plan.n] == 0)
        state = replace(state, plausible=holds.all(1))
    hopeless = state.refused or (plan.dtype != plan.result and state.rcond < plan.floor)
    sweeping = state.estimating or not (finished.all() or hopeless)
    return replace(state, finished=finished, sweeping=sweeping, **_as_work(padded(r), plan.dtype))


def _is_doubtful(state: State) -> bool:
    return state.rcond < state.plan.default_tol and state.scales.uneven


def _is_superseded(state: State) -> bool:
    """Whether a single-precision attempt has left the verdict and the answer open."""
    plan = state.plan
    return plan.dtype != plan.result and (state.rcond < plan.floor or not np.all(state.settled))


@task
def second_plan(state: State) -> Plan | None:
    scales, n = state.scales, state.plan.n
    plan = replace(state.plan, dtype=widened(state.plan.dtype), try_single=False)
    if _is_superseded(state):
        return plan
    if _is_doubtful(state):
        if scales.unscaled_sizes is not None:
            guide = padded_scales(n, unit_scale(scales.unscaled_sizes))
            return replace(plan, row_scale=np.ones(n), guide=guide)
        y = state.probe_solution
    elif state.refused or np.all(state.finished):
        return None
    elif plan.dtype != state.plan.dtype and not np.all(state.settled):
        return plan
    else:
        y = state.y[np.argmin(state.settled * 1 + state.finished)]
    if not np.isfinite(y).all():
        return None
    shares = np.maximum(abs(y) * unit_scale(abs(y).max()), 1e-36)
    return replace(plan, row_scale=scales.rows, guide=scales.columns * shares)


def _unscaled(state: State) -> Array:
    n = state.plan.n
    return shifted(state.y[:, :n], exponent(state.scales.columns[:n]) + state.shift)


@task
def finish(first: State, second: State | None, shape: Shape) -> Array:
    plan = first.plan
    if second and _is_superseded(first):
        first, second = second, None
    elif second and _is_doubtful(first):
        better = second.rcond >= max(kernels.UNEVEN_SCALES * first.rcond, 8 * plan.default_tol)
        first, second = second if better else first, None
    if first.refused:
        raise ill_conditioned(first.rcond, plan.tol, first.row)
    x, settled = _unscaled(first), first.settled
    if second and second.rcond >= kernels.DEFAULT_TOL_EPS * EPS:
        improved = ~first.finished & (second.finished | (second.settled & ~settled))
        x[improved] = _unscaled(second)[improved]
        settled = settled | improved
    x = np.add(x.conj().T, 0, order="C").astype(plan.result)
    if not np.isfinite(x).all():
        raise overflow(plan.result)
    lenient = plan.refine != "extra" and (plan.tol == 0 or first.rcond < plan.default_tol)
    if not (lenient or np.all(settled)):
        raise stalled(first.rcond, plan.tol)
    return x.reshape(shape)
