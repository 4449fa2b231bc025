"""The tasks that end an attempt: they plan a second one, or give the answer or the error.

A graph has room for only one more factorization, so it climbs one rung of the driver's ladder.
"""

from dataclasses import replace

import numpy as np

from .._compiled import driver
from .._errors import overflow, refusal
from .._streams.storage import widened
from .._types import Array, Shape
from ._factor import Plan, padded_scales, unit_scale
from ._refine import State


def _guided(plan: Plan, y: Array, unknowns: Array) -> Plan | None:
    guide = driver.guide(
        np.pad(y.astype(plan.dtype), (0, len(unknowns) - len(y))), unknowns, plan.n
    )
    return None if guide is None else replace(plan, guide=guide)


def second_plan(state: State) -> Plan | None:
    plan = replace(state.plan, dtype=widened(state.plan.dtype), try_single=False)
    if state.under_floor:
        if state.plan.is_mixed:
            return plan
        if plan.unscaled_sizes is None:
            return _guided(plan, state.probe_solution, plan.column_scale)
        guide = padded_scales(plan.n, unit_scale(plan.unscaled_sizes.astype(float)))
        return replace(plan, row_scale=np.ones(plan.n), guide=guide)
    _, columns, refused = driver.stalled_records(plan, state.records, state.rcond)
    if not columns:
        return None
    if state.plan.is_single:
        return replace(plan, continues=not state.plan.is_mixed)
    # One scaling must serve all, so it goes to a column that would otherwise be refused.
    y = state.x[:, min(refused or columns)]
    return _guided(replace(plan, continues=True), y, padded_scales(plan.n))


def finish(first: State, second: State | None, shape: Shape) -> Array:
    plan = first.plan
    if second and not second.plan.continues:
        better = plan.is_mixed or driver.overrules(plan, second.rcond, first.rcond)
        first, second = second if better else first, None
    last = second or first
    if first.passes and not np.isfinite(last.x).all():
        raise overflow(plan.result)
    if first.passes and not driver.stalled_records(plan, last.records, first.rcond)[2]:
        return last.x.reshape(shape)
    reason, row = ("stalled", -1) if first.passes else ("ill-conditioned", first.row)
    options = {"tol": plan.tol, "refine": plan.refine}
    raise refusal(driver.Diagnosis(reason, 0, first.rcond, row, 0), plan.result, plan.tol, options)
