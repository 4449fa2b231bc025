"""The pure tasks of a distributed solve. None changes its inputs, and each uses one thread.

An *attempt* scales the matrix, reduces it and refines. The second attempt runs only if the
first leaves doubt, with the precision or scaling that the in-memory solver would try next.
A task that is given None, for an attempt that does not run, passes None on.
"""

import copy
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import wraps
from typing import Any, NamedTuple

import numpy as np

from ._build import kernels
from ._errors import ill_conditioned, not_finite, overflow, require_finite, stalled
from ._inputs import as_array
from ._reduction import (
    EPS,
    Reduction,
    Scaled,
    blank_rows,
    exponent,
    load,
    magnitude,
    normalized,
    padded,
    padded_scales,
    quietly,
    shifted,
    unit_scale,
    widened,
)
from ._types import Array, DType, Refine, Shape

# Under this, scaling the rows first has lost a column to underflow.
_VANISHING = 1e-270


def _task(function: Callable[..., Any]) -> Callable[..., Any]:
    @wraps(function)
    def run(first: Any, *rest: Any, **constants: Any) -> Any:
        return None if first is None else quietly(function)(first, *rest, **constants)

    return run


@dataclass(frozen=True)
class Plan:
    n: int
    height: int
    result: DType
    tol: float
    refine: Refine
    # The precision of the reduction.
    dtype: DType
    row_scale: Array | None = None
    guide: Array | None = None
    # Whether to reduce in single precision instead, if the column scales turn out even.
    try_single: bool = False

    def rows(self, index: int) -> slice:
        return slice(index * self.height, min((index + 1) * self.height, self.n))

    @property
    def default_tol(self) -> float:
        return kernels.DEFAULT_TOL_EPS * float(np.finfo(self.result).eps)

    @property
    def floor(self) -> float:
        """The rcond under which this reduction cannot answer for the matrix."""
        if self.dtype.itemsize < self.result.itemsize:
            return max(kernels.SINGLE_MARGIN_EPS * float(np.finfo(self.dtype).eps), 2 * self.tol)
        return max(self.tol, self.default_tol)


def first_plan(plan: Plan) -> Plan:
    return plan


class Measure(NamedTuple):
    row_scale: Array
    column_sizes: Array
    unscaled_sizes: Array | None


@_task
def measure(plan: Plan, block: Any, index: int) -> Measure | ValueError:
    """An error is returned, not raised, so that the first block's is the one that counts."""
    a, rows = as_array(block, "a"), plan.rows(index)
    scale = None if plan.row_scale is None else plan.row_scale[rows]
    loaded = load(a, plan.dtype, row_scale=scale, guide=plan.guide, serial=True)
    if not loaded.is_finite and (error := not_finite("a", a, first_row=rows.start)):
        return error
    vanishing = loaded.column_sizes.min() < _VANISHING
    return Measure(
        loaded.row_scale, loaded.column_sizes, magnitude(a).max(0) if vanishing else None
    )


@dataclass(frozen=True)
class Scales:
    plan: Plan
    rows: Array
    columns: Array
    # The largest entry of each column of a, if one has vanished.
    unscaled_sizes: Array | None

    @property
    def uneven(self) -> bool:
        columns = self.columns[: self.plan.n]
        spread = columns.max() >= kernels.UNEVEN_SCALES * columns.min()
        return bool(spread) or self.unscaled_sizes is not None


@_task
def choose_scales(plan: Plan, measures: list[Any]) -> Scales:
    for each in measures:
        if isinstance(each, ValueError):
            raise copy.copy(each)
    rows, sizes, unscaled = zip(*measures, strict=True)
    size = np.max(sizes, 0)
    scales = Scales(
        plan,
        np.concatenate(rows),
        padded_scales(plan.n, unit_scale(size)),
        np.max(unscaled, 0).astype(float) if size.min() < _VANISHING else None,
    )
    if plan.try_single and not scales.uneven:
        single = np.dtype(np.complex64 if plan.dtype.kind == "c" else np.float32)
        return replace(scales, plan=replace(plan, dtype=single))
    return scales


@_task
def scale_block(scales: Scales, block: Any, index: int) -> Reduction:
    rows = scales.plan.rows(index)
    return load(
        as_array(block, "a"),
        scales.plan.dtype,
        offset=rows.start,
        row_scale=scales.rows[rows],
        column_scale=scales.columns,
        serial=True,
    ).reduction


@_task
def apply_panel(block: Reduction, panel: Reduction) -> Reduction:
    factors = padded(block.factors[:, : block.columns])
    kernels.reflect(factors, block.columns, [panel], False, True)
    return block._replace(factors=factors)


@_task
def reduce_panel(block: Reduction) -> Reduction:
    panel = block._replace(
        factors=padded(block.factors[:, : block.columns]),
        pivots=block.pivots.copy(),
        weights=block.weights.copy(),
    )
    kernels.reduce(panel, True)
    return panel


@_task
def summarize(panel: Reduction) -> Reduction:
    """The panel without its rows."""
    return panel._replace(factors=np.empty((0, 0)))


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

    @property
    def plan(self) -> Plan:
        return self.scales.plan

    @property
    def refused(self) -> bool:
        return self.exactly_singular or self.rcond < self.plan.tol

    @property
    def settled(self) -> Any:
        unit = np.finfo(self.plan.result).eps
        return self.finished | (
            self.change <= (unit / 2 if self.plan.refine == "extra" else 4 * unit)
        )


def _as_work(rows: Array, dtype: DType) -> dict[str, Any]:
    """Rows rounded to the reduction's precision, from a size that it can hold."""
    scale = np.ones((len(rows), 1))
    if dtype != rows.dtype:
        scale = unit_scale(magnitude(rows).max(1, keepdims=True) / 2**20)
    return {"work": (rows * scale).astype(dtype), "work_scale": scale}


@_task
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


@_task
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


@_task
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


@_task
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


@_task
def residual(state: State, block: Any, index: int) -> tuple[Array, Array] | None:
    if not state.sweeping:
        return None
    scales, rows = state.scales, state.plan.rows(index)
    a = Scaled(as_array(block, "a"), False, scales.rows[rows], scales.columns)
    r, bounds = a.residuals(padded(state.b[:, rows]), state.y, y_low=state.y_low, serial=True)
    return r[:, : len(a.a)], bounds.real[:, : len(a.a)]


@_task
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
    sweeping = state.estimating or not (finished.all() or state.refused)
    return replace(state, finished=finished, sweeping=sweeping, **_as_work(padded(r), plan.dtype))


def _is_doubtful(state: State) -> bool:
    return state.rcond < state.plan.default_tol and state.scales.uneven


def _is_superseded(state: State) -> bool:
    """Whether a single-precision attempt has left the verdict and the answer open."""
    plan = state.plan
    return plan.dtype != plan.result and (state.rcond < plan.floor or not np.all(state.settled))


@_task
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


@_task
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
