"""The tasks that substitute and refine, on a distributed reduction."""

from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

import numpy as np

from .._build import kernels
from .._errors import require_finite
from .._reduction import Reduction, aligned, blank_rows, padded, widened
from .._types import Array, DType
from ._reduce import Plan, Scales, are_uneven
from ._rows import magnitude, normalized, padded_scales, residuals, unit_scale
from ._tasks import Sized, task

if TYPE_CHECKING:
    from .._kernels import Condition, Progress, Step


@dataclass(frozen=True)
class State(Sized):
    """An attempt's progress. Right sides, solutions and the probe are padded rows."""

    scales: Scales
    row: int | None
    exactly_singular: bool
    first_norms: Array
    b: Array
    shift: Array
    # For each side: what has been measured, and the policy's answer to that.
    progress: "list[Progress]"
    steps: "list[Step]"
    # What the next sweep substitutes, and what it takes through inverse iteration.
    work: Array
    work_scale: Array
    probe: Array
    sweeping: bool = True
    estimating: bool = True
    rcond: float = 1.0
    # For each side, the three rows of the kernels' `Iterate`; the first is the solution.
    y: Any = None
    probe_solution: Any = None

    @property
    def plan(self) -> Plan:
        return self.scales.plan

    def condition(self, narrow: bool, rescales: int = 0) -> "Condition":
        # Columns that shrink by little steps make the rows uneven, and look even themselves.
        doubtful = self.rcond < kernels.DEFAULT_TOL_EPS * np.finfo(self.plan.result).eps
        return {
            "rcond": self.rcond,
            "singular": self.exactly_singular,
            "narrow": narrow,
            "uneven": self.scales.uneven or bool(doubtful and are_uneven(self.scales.rows)),
            "rescales": rescales,
        }

    @property
    def refining(self) -> "Condition":
        """The condition under which its sides are refined."""
        return self.condition(self.plan.dtype != widened(self.plan.dtype), self.plan.rescuing)

    def verdict(self, rescales: int = 0) -> "Step":
        """A reduction in the result's own precision answers for the matrix."""
        narrow = self.plan.dtype.itemsize < self.plan.result.itemsize
        return self.plan.policy.next_step(self.condition(narrow, rescales))


def _as_work(rows: Array, dtype: DType) -> dict[str, Any]:
    """Rows rounded to the reduction's precision, from a size that it can hold."""
    scale = np.ones((len(rows), 1))
    if dtype != rows.dtype:
        scale = unit_scale(magnitude(rows).max(1, keepdims=True) / 2**20)
    return {"work": (rows * scale).astype(dtype), "work_scale": scale}


@task
def begin(scales: Scales, sides: Array, summaries: list[Reduction]) -> State:
    plan = scales.plan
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
        [plan.policy.no_progress() | {"doubled": True}] * len(rows),
        ["correct"] * len(rows),
        probe=(probe * norms).astype(plan.dtype),
        **_as_work(np.concatenate([rows, probe]), plan.dtype),
    )


@task
def forward(state: State, panels: list[Reduction]) -> State:
    if not state.sweeping:
        return state
    work, probe = state.work.copy(), state.probe.copy()
    for panel in panels:
        kernels.divide(work, panel, False)
        if state.estimating:
            kernels.divide(probe, panel, False)
            if panel.offset + len(panel.pivots) == panel.columns:
                probe /= _norm(probe)
    return replace(state, work=work, probe=probe)


@task
def backward(state: State, panels: list[Reduction]) -> State:
    if not state.sweeping:
        return state
    work, probe = state.work.copy(), state.probe.copy()
    for panel in reversed(panels):
        kernels.reflect(work, panel.columns, [panel], True)
        if state.estimating:
            kernels.divide(probe, panel, True)
    return replace(state, work=work, probe=probe)


def _norm(values: Array) -> float:
    return float(np.sqrt(np.square(abs(values), dtype=np.float64).sum()))


def _estimated(state: State) -> State:
    """Take in a round of inverse iteration."""
    plan, probe = state.plan, state.probe * state.first_norms
    floor = plan.policy.rcond_floor(plan.dtype.itemsize < plan.result.itemsize)
    growth = _norm(probe)
    rcond = min(1 / growth, 1.0) if 0 < growth < np.inf else 0.0
    return replace(
        state,
        rcond=rcond,
        probe=(probe * rcond * state.first_norms).astype(plan.dtype),
        estimating=0 < rcond < min(0.95 * state.rcond, 100 * floor),
    )


@task
def correct(state: State) -> State:
    """Take in what a sweep has found: the first solution, or a correction."""
    if not state.sweeping:
        return state
    state = _estimated(state) if state.estimating else state
    policy, found = state.plan.policy, state.work / state.work_scale
    progress = list(state.progress)
    if state.y is None:
        y = np.zeros((len(state.b), 3, found.shape[1]), found.dtype)
        y[:, 0] = found[:-1]
        state = replace(state, probe_solution=found[-1])
    else:
        y = state.y.copy()
        for side in _waiting(state, "correct"):
            progress[side] = policy.correct(
                state.refining, progress[side], y[side], found[side], aligned(state.scales.columns)
            )
    return _consulted(replace(state, y=y, progress=progress), "correct")


def _waiting(state: State, step: "Step") -> list[int]:
    return [side for side, wanted in enumerate(state.steps) if wanted == step]


def _consulted(state: State, taken: "Step") -> State:
    """Ask the policy again about the sides that have taken this step."""
    policy, steps = state.plan.policy, list(state.steps)
    for side in _waiting(state, taken):
        steps[side] = policy.next_step(state.refining, state.progress[side])
    hopeless = state.verdict(kernels.MAX_RESCALES) != "correct"
    going = not hopeless and not {"correct", "measure"}.isdisjoint(steps)
    return replace(state, steps=steps, sweeping=state.estimating or going)


@task
def residual(state: State, a: Array, index: int) -> tuple[Array, Array] | None:
    if not state.sweeping:
        return None
    scales, rows = state.scales, state.plan.rows(index)
    y, y_low = state.y[:, :2, : state.plan.n].swapaxes(0, 1)
    return residuals(a, scales.rows[rows], scales.columns, state.b[:, rows], y, y_low)


@task
def review(state: State, parts: list[tuple[Array, Array]]) -> State:
    if not state.sweeping:
        return state
    policy, progress = state.plan.policy, list(state.progress)
    r, bounds = (padded(np.concatenate(pieces, 1)) for pieces in zip(*parts, strict=True))
    for side in _waiting(state, "measure"):
        progress[side] = policy.measure(
            state.refining, progress[side], r[side], bounds[side], state.b[side].copy()
        )
    state = replace(state, progress=progress, **_as_work(r, state.plan.dtype))
    return _consulted(state, "measure")
