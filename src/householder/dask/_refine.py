"""The tasks that solve and refine with distributed factors.

They bring the solves and the residuals; the driver's own refinement takes them in.
"""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from .._compiled import driver
from .._errors import require_finite
from .._streams.storage import LQ, Record, blank_rows, copied, widened
from .._types import Array
from ._factor import Plan, magnitude, padded_scales, unit_scale

# The matrices of the driver's `Chunk`, each with a padded row for every right-hand side.
_B, _Y, _Y_LOW, _DROPPED, _R, _BOUNDS = range(6)


@dataclass
class State(Record):
    """An attempt's progress."""

    plan: Plan
    # What `summarize` gives, for the whole matrix.
    row_norms: Array
    row: int
    singular: bool
    b: Array
    # The driver's part: the best answers so far; and the chunk and the record of each right-hand
    # side, of which the first ones are still going.
    x: Array
    chunk: Array
    records: Array
    going: int
    # What inverse iteration has come to, and the driver's verdicts on that. Its estimate of rcond
    # is from above. Until there is one, b is scaled to leave room for the worst.
    probe: Array
    rcond: float = 2.0**-52
    estimating: bool = True
    under_floor: bool = False
    passes: bool = False
    # The rows that the next sweep solves for, in the precision of the factors, and their scales.
    work: Any = None
    work_scale: Any = None
    # The solution for the first probe, which comes with those for b.
    probe_solution: Any = None

    @property
    def sweeping(self) -> bool:
        return self.estimating or (self.going > 0 and self.passes)


def _stepped(state: State, step: str, found: Array | None = None, *more: Array) -> State:
    """Let the driver take in what was `found` for r and the bounds. Then r and `more` are work."""
    state = replace(
        state, x=state.x.copy(), chunk=copied(state.chunk), records=state.records.copy()
    )
    if found is not None:
        state.chunk[_R : _R + len(found), : state.going, : found.shape[-1]] = found
    state.going = driver.step_refinement(step, state.plan, state)
    rows = np.concatenate([state.chunk[_R, : state.going], *more])
    state.work_scale = np.ones((len(rows), 1))
    # Rows are rounded to the precision of the factors from a size that it can hold.
    if state.plan.is_single:
        state.work_scale = unit_scale(magnitude(rows).max(1, keepdims=True) / 2**20)
    state.work = (rows * state.work_scale).astype(state.plan.dtype)
    return state


def begin(plan: Plan, b: Array, summaries: list[Any], *earlier: State) -> State:
    require_finite("b", b)
    b = b.reshape(len(b), -1)
    x, records = np.zeros(b.shape, plan.result), np.zeros((b.shape[1], driver.RECORD_BYTES), "B")
    if plan.continues:
        x, records = earlier[0].x, driver.stalled_records(plan, earlier[0].records, 0)[0]
    probe = blank_rows(1, plan.n, dtype=np.dtype(np.float64))
    probe[0, : plan.n] = [driver.probe_entry(i) for i in range(plan.n)]
    parts, dependent, singular = zip(*summaries, strict=True)
    norms = padded_scales(plan.n, np.concatenate(parts))
    row = next((row for row in dependent if row >= 0), -1)
    chunk = blank_rows(_BOUNDS + 1, len(records), plan.n, dtype=widened(plan.result))
    start = (probe * norms).astype(plan.dtype)
    state = State(plan, norms, row, any(singular), b, x, chunk, records, len(records), start)
    return replace(_stepped(state, "begin", None, probe), rcond=1.0)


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


def correct(state: State) -> State:
    """Take in what a sweep has found: solutions or corrections, and a round of the estimate."""
    if not state.sweeping:
        return state
    found, state = state.work / state.work_scale, replace(state)
    if state.estimating:
        probe = state.probe * state.row_norms
        growth = _norm(probe)
        rcond = min(1 / growth, 1.0) if 0 < growth < np.inf else 0.0
        verdicts = driver.verdicts(state.plan, rcond, state.rcond, state.singular)
        state.estimating, state.under_floor, state.passes = verdicts
        state.rcond, state.probe = rcond, (probe * rcond * state.row_norms).astype(state.plan.dtype)
    state = _stepped(state, "solved", found[None, : state.going])
    if state.probe_solution is None:
        state.probe_solution = found[-1].copy()
    return state


def residual(state: State, a: Array, index: int) -> Array | None:
    """The block's part of the rows b - y A^H and |y| |A|^T + |b|, for the scaled matrix A."""
    if not (state.going and state.sweeping):
        return None
    plan, part, chunk = state.plan, state.plan.rows(index), state.chunk[:, : state.going]
    rows = blank_rows(3, state.going, len(a), dtype=chunk.dtype)
    rows[0, :, : len(a)] = chunk[_B, :, part]
    driver.residuals(a, plan.row_scale[part], plan.column_scale, chunk[_Y], chunk[_Y_LOW], rows)
    return rows[1:, :, : len(a)]


def review(state: State, parts: list[Array], last: bool) -> State:
    if not (state.going and state.sweeping):
        return state
    return _stepped(state, "measured last" if last else "measured", np.concatenate(parts, -1))
