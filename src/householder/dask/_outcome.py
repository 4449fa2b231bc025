"""The tasks that end an attempt: they plan a second one, or give the answer or the error.

A graph has room for one more reduction, so the policy is told that it is the last.
"""

from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np

from .._build import kernels
from .._errors import ill_conditioned, overflow, stalled
from .._reduction import widened
from .._types import Array, Shape
from ._reduce import Plan
from ._refine import State
from ._rows import exponent, padded_scales, shifted, unit_scale
from ._tasks import task

if TYPE_CHECKING:
    from .._kernels import Condition, Progress


def _stalled_sides(state: State) -> "dict[int, Progress]":
    exhausted, steps = state.plan.policy.exhausted, state.steps
    return {i: exhausted(each) for i, each in enumerate(state.progress) if steps[i] != "accept"}


def _last_word(state: State) -> "Condition":
    return state.condition(False, kernels.MAX_RESCALES)


def _guided(plan: Plan, state: State, y: Array) -> Plan | None:
    if not np.isfinite(y).all():
        return None
    # As in memory, an unknown that is zero counts as the least of all.
    shares = abs(y) * unit_scale(abs(y).max())
    shares = np.maximum(shares, max(shares.min(initial=1e-36, where=shares > 0), 1e-200))
    return replace(plan, row_scale=state.scales.rows, guide=state.scales.columns * shares)


@task
def second_plan(state: State) -> Plan | None:
    scales, policy, verdict = state.scales, state.plan.policy, state.verdict()
    plan = replace(state.plan, dtype=widened(state.plan.dtype), try_single=False)
    if verdict == "rescale":
        if scales.unscaled_sizes is None:
            return _guided(plan, state, state.probe_solution)
        guide = padded_scales(plan.n, unit_scale(scales.unscaled_sizes))
        return replace(plan, row_scale=np.ones(plan.n), guide=guide)
    sides = _stalled_sides(state)
    if verdict == "refuse" or (verdict == "correct" and not sides):
        return None
    if verdict == "widen" or policy.next_step(state.refining, sides[min(sides)]) == "widen":
        return plan
    # One scaling must serve all, so it goes to a side that would otherwise be refused.
    side = max(sides, key=lambda i: policy.next_step(_last_word(state), sides[i]) == "refuse")
    return _guided(replace(plan, rescuing=True), state, state.y[side, 0])


def _unscaled(state: State) -> Array:
    n = state.plan.n
    return shifted(state.y[:, 0, :n], exponent(state.scales.columns[:n]) + state.shift)


@task
def finish(first: State, second: State | None, shape: Shape) -> Array:
    plan, policy = first.plan, first.plan.policy
    if second and plan.dtype.itemsize < plan.result.itemsize:
        first, second = second, None
    elif second and first.verdict() == "rescale":
        first, second = second if policy.is_far_better(second.rcond, first.rcond) else first, None
    if policy.next_step(_last_word(first)) == "refuse":
        raise ill_conditioned(first.rcond, plan.tol, first.row)
    x, sides = _unscaled(first), _stalled_sides(first)
    if second:
        other, unfinished = _unscaled(second), _stalled_sides(second)
        for i, kept in list(sides.items()):
            if i not in unfinished:
                x[i] = other[i]
                del sides[i]
            elif policy.is_no_worse(unfinished[i], kept):
                x[i], sides[i] = other[i], unfinished[i]
    x = np.add(x.conj().T, 0, order="C").astype(plan.result)
    if not np.isfinite(x).all():
        raise overflow(plan.result)
    if any(policy.next_step(_last_word(first), each) == "refuse" for each in sides.values()):
        raise stalled(first.rcond, plan.tol)
    return x.reshape(shape)
