"""The tasks that end an attempt: they plan a second one, or give the answer or the error.

A graph has room for only one more factorization, so it climbs one rung of the driver's ladder.
"""

from dataclasses import replace

import numpy as np

from .._compiled import driver
from .._errors import ill_conditioned, overflow, stalled
from .._streams.storage import padded, widened
from .._types import Array, Shape
from ._factor import Plan
from ._refine import State
from ._rows import padded_scales, unit_scale
from ._tasks import task


def _guided(plan: Plan, state: State, y: Array, unknowns: Array) -> Plan | None:
    guide = driver.guide(y.astype(plan.dtype), unknowns.copy(), plan.n)
    return None if guide is None else replace(plan, row_scale=state.scales.rows, guide=guide)


@task
def second_plan(state: State) -> Plan | None:
    scales = state.scales
    plan = replace(state.plan, dtype=widened(state.plan.dtype), try_single=False)
    if state.rcond < state.floor:
        if state.plan.is_mixed:
            return plan
        if scales.unscaled_sizes is None:
            return _guided(plan, state, state.probe_solution, scales.columns)
        guide = padded_scales(plan.n, unit_scale(scales.unscaled_sizes))
        return replace(plan, row_scale=np.ones(plan.n), guide=guide)
    _, columns, refused = driver.stalled_records(plan, state.records, state.rcond)
    if not columns:
        return None
    if state.plan.is_single:
        return replace(plan, continues=not state.plan.is_mixed)
    # One scaling must serve all, so it goes to a column that would otherwise be refused.
    y = padded(state.x[None, :, min(refused or columns)])[0]
    return _guided(replace(plan, continues=True), state, y, padded_scales(plan.n))


@task
def finish(first: State, second: State | None, shape: Shape) -> Array:
    plan = first.plan
    if second and not second.plan.continues:
        better = plan.is_mixed or driver.overrules(plan, second.rcond, first.rcond)
        first, second = second if better else first, None
    if not first.passes:
        raise ill_conditioned(first.rcond, plan.tol, first.row)
    last = second or first
    if not np.isfinite(last.x).all():
        raise overflow(plan.result)
    if driver.stalled_records(plan, last.records, first.rcond)[2]:
        raise stalled(first.rcond, plan.tol)
    return last.x.reshape(shape)
