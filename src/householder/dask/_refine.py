"""The tasks that solve and refine with distributed factors.

They bring the solves and the residuals; the driver's own refinement takes them in.
"""

from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from .._compiled import driver
from .._errors import require_finite
from .._streams.storage import LQ, aligned, blank_rows, widened
from .._types import Array
from ._factor import Plan, Scales, Summary
from ._rows import magnitude, padded_scales, residuals, unit_scale
from ._tasks import Sized, task


class Rows(NamedTuple):
    """A padded row of each for every right-hand side, as in the driver's `Chunk`."""

    b: Array
    y: Array
    y_low: Array
    dropped: Array
    r: Array
    bounds: Array


@dataclass(frozen=True)
class State(Sized):
    """An attempt's progress."""

    scales: Scales
    # As in a `Summary`, for the whole matrix.
    row: int | None
    singular: bool
    row_norms: Array
    b: Array
    # The driver's part: the best answers so far; and the rows and the record of each right-hand
    # side, of which the first ones are still going.
    x: Array
    rows: Rows
    records: Array
    going: int
    # What inverse iteration has come to. Its estimate of rcond is from above.
    probe: Array
    rcond: float
    estimating: bool = True
    # The rows that the next sweep solves for, in the precision of the factors, and their scales.
    work: Any = None
    work_scale: Any = None
    # The solution for the first probe, which comes with those for b.
    probe_solution: Any = None

    @property
    def plan(self) -> Plan:
        return self.scales.plan

    @property
    def started(self) -> bool:
        return self.probe_solution is not None

    @property
    def floor(self) -> float:
        return driver.floor_of(self.plan, self.plan.is_mixed)

    @property
    def passes(self) -> bool:
        if self.plan.is_mixed or self.plan.continues:
            return self.rcond >= self.floor if self.plan.is_mixed else self.rcond > 0
        return driver.passes_verdict(self.plan, self.rcond, self.singular)

    @property
    def sweeping(self) -> bool:
        return self.estimating or (self.going > 0 and self.passes)


def _stepped(state: State, step: str, **found: Array) -> State:
    """Put what has been found in a copy of the rows, and let the driver take it in."""
    scales = replace(
        state.scales, rows=aligned(state.scales.rows), columns=aligned(state.scales.columns)
    )
    rows = Rows(*(each.copy() for each in state.rows))
    state = replace(state, scales=scales, x=state.x.copy(), rows=rows, records=state.records.copy())
    for name, values in found.items():
        getattr(rows, name)[: state.going, : values.shape[1]] = values
    return replace(state, going=driver.step_refinement(step, state.plan, state))


def _with_work(state: State, *more: Array) -> State:
    """Rows are rounded to the precision of the factors from a size that it can hold."""
    rows = np.concatenate([state.rows.r[: state.going], *more])
    scale = np.ones((len(rows), 1))
    if state.plan.is_single:
        scale = unit_scale(magnitude(rows).max(1, keepdims=True) / 2**20)
    return replace(state, work=(rows * scale).astype(state.plan.dtype), work_scale=scale)


@task
def begin(scales: Scales, b: Array, summaries: list[Summary], *earlier: State) -> State:
    require_finite("b", b)
    plan, b = scales.plan, b.reshape(len(b), -1)
    x, records = np.zeros(b.shape, plan.result), np.zeros((b.shape[1], driver.RECORD_BYTES), "B")
    if plan.continues:
        x, records = earlier[0].x, driver.stalled_records(plan, earlier[0].records, 0)[0]
    probe = blank_rows(1, plan.n, np.dtype(np.float64))
    driver.probes(0, probe[0, : plan.n])
    norms = padded_scales(plan.n, np.concatenate([each.row_norms for each in summaries]))
    dependent = (each.dependent_row for each in summaries)
    state = State(
        scales,
        row=next((row for row in dependent if row is not None), None),
        singular=any(each.singular for each in summaries),
        row_norms=norms,
        b=b,
        x=x,
        rows=Rows(*(blank_rows(len(records), plan.n, widened(plan.result)) for _ in Rows._fields)),
        records=records,
        going=len(records),
        probe=(probe * norms).astype(plan.dtype),
        # Until there is an estimate, b is scaled to leave room for the worst.
        rcond=np.finfo(float).eps,
    )
    return _with_work(replace(_stepped(state, "begin"), rcond=1.0), probe)


@task
def forward(state: State, panels: list[LQ]) -> State:
    if not state.sweeping:
        return state
    work, probe = state.work.copy(), state.probe.copy()
    for panel in panels:
        driver.solve_l(work, panel, adjoint=False)
        if state.estimating:
            driver.solve_l(probe, panel, adjoint=False)
            if panel.offset + len(panel.beta) == panel.columns:
                probe /= _norm(probe)
    return replace(state, work=work, probe=probe)


@task
def backward(state: State, panels: list[LQ]) -> State:
    if not state.sweeping:
        return state
    work, probe = state.work.copy(), state.probe.copy()
    for panel in reversed(panels):
        driver.apply_q(work, panel.columns, [panel], backward=True)
        if state.estimating:
            driver.solve_l(probe, panel, adjoint=True)
    return replace(state, work=work, probe=probe)


def _norm(values: Array) -> float:
    return float(np.sqrt(np.square(abs(values), dtype=np.float64).sum()))


def _estimated(state: State) -> State:
    """Take in a round of inverse iteration."""
    probe = state.probe * state.row_norms
    growth = _norm(probe)
    rcond = min(1 / growth, 1.0) if 0 < growth < np.inf else 0.0
    return replace(
        state,
        rcond=rcond,
        probe=(probe * rcond * state.row_norms).astype(state.plan.dtype),
        estimating=not driver.is_estimate_final(rcond, state.rcond, state.floor),
    )


@task
def correct(state: State) -> State:
    """Take in what a sweep has found: the first solutions, or corrections."""
    if not state.sweeping:
        return state
    found = state.work / state.work_scale
    state = _estimated(state) if state.estimating else state
    state = _stepped(state, "solved", r=found[: state.going])
    return _with_work(state if state.started else replace(state, probe_solution=found[-1].copy()))


@task
def residual(state: State, a: Array, index: int) -> tuple[Array, Array] | None:
    if not (state.going and state.sweeping):
        return None
    scales, part = state.scales, state.plan.rows(index)
    rows = Rows(*(each[: state.going, : state.plan.n] for each in state.rows))
    return residuals(a, scales.rows[part], scales.columns, rows.b[:, part], rows.y, rows.y_low)


@task
def review(state: State, parts: list[tuple[Array, Array]], last: bool) -> State:
    if not (state.going and state.sweeping):
        return state
    r, bounds = (np.concatenate(pieces, 1) for pieces in zip(*parts, strict=True))
    step = "measured last" if last else "measured"
    return _with_work(_stepped(state, step, r=r, bounds=bounds))
