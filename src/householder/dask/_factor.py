"""The tasks that scale and factor a distributed matrix.

No task changes its inputs, and each uses one thread. An *attempt* follows one `Plan`.
"""

import copy
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from .._compiled import driver
from .._errors import not_finite
from .._streams.storage import LQ, padded, widened
from .._types import Array, DType, Refine
from ._rows import load, magnitude, padded_scales, unit_scale
from ._tasks import Sized, task


@dataclass(frozen=True)
class Plan(Sized):
    n: int
    height: int
    result: DType
    tol: float
    refine: Refine
    # The precision of the factors.
    dtype: DType
    row_scale: Array | None = None
    guide: Array | None = None
    # Whether to factor in single precision instead, if the column scales turn out even.
    try_single: bool = False
    # Whether to go on with the right-hand sides that stalled, and not start afresh.
    continues: bool = False

    def rows(self, index: int) -> slice:
        return slice(index * self.height, min((index + 1) * self.height, self.n))

    @property
    def eps(self) -> float:
        return float(np.finfo(self.result).eps)

    @property
    def is_single(self) -> bool:
        return self.dtype != widened(self.dtype)

    @property
    def is_mixed(self) -> bool:
        """Whether the factors have less precision than the result."""
        return self.dtype.itemsize < self.result.itemsize

    @property
    def by_solution(self) -> bool:
        return self.continues and self.guide is not None


def first_plan(plan: Plan) -> Plan:
    return plan


class Measure(NamedTuple):
    row_scale: Array
    column_sizes: Array
    unscaled_sizes: Array | None


@task
def measure(plan: Plan, a: Array, index: int) -> Measure | ValueError:
    """An error is returned, not raised, so that the first block's is the one that counts."""
    rows = plan.rows(index)
    scale = None if plan.row_scale is None else plan.row_scale[rows]
    loaded = load(a, plan.dtype, row_scale=scale, guide=plan.guide)
    if not loaded.is_finite and (error := not_finite("a", a, first_row=rows.start)):
        return error
    vanishing = driver.is_vanishing(loaded.column_sizes.min())
    return Measure(
        loaded.row_scale, loaded.column_sizes, magnitude(a).max(0) if vanishing else None
    )


@dataclass(frozen=True)
class Scales(Sized):
    plan: Plan
    rows: Array
    columns: Array
    # The largest entry of each column of a, if one has vanished.
    unscaled_sizes: Array | None


@task
def choose_scales(plan: Plan, measures: list[Any]) -> Scales:
    for each in measures:
        if isinstance(each, ValueError):
            raise copy.copy(each)
    rows, sizes, unscaled = zip(*measures, strict=True)
    size = np.max(sizes, 0)
    scales = Scales(
        plan,
        padded_scales(plan.n, np.concatenate(rows)),
        padded_scales(plan.n, unit_scale(size)),
        np.max(unscaled, 0).astype(float) if driver.is_vanishing(size.min()) else None,
    )
    if plan.try_single and size.max() < driver.BADLY_SCALED_RATIO * size.min():
        single = np.dtype(np.complex64 if plan.dtype.kind == "c" else np.float32)
        return replace(scales, plan=replace(plan, dtype=single))
    return scales


@task
def scale_block(scales: Scales, a: Array, index: int) -> LQ:
    rows = scales.plan.rows(index)
    return load(
        a,
        scales.plan.dtype,
        offset=rows.start,
        row_scale=scales.rows[rows],
        column_scale=scales.columns,
    ).panel


@task
def apply_panel(block: LQ, panel: LQ) -> LQ:
    factors = padded(block.factors[:, : block.columns])
    driver.apply_q(factors, block.columns, [panel], backward=False)
    return block._replace(factors=factors)


@task
def factor_panel(block: LQ) -> LQ:
    panel = block._replace(
        factors=padded(block.factors[:, : block.columns]),
        beta=block.beta.copy(),
        tau=block.tau.copy(),
    )
    driver.factor_rows(panel)
    return panel


class Summary(NamedTuple):
    row_norms: Array
    # The first row that depends on those before it, and whether one does so exactly.
    dependent_row: int | None
    singular: bool


@task
def summarize(panel: LQ, scales: Scales) -> Summary:
    row = driver.dependent_row(panel, scales.plan.tol)
    return Summary(panel.row_norms, row, not panel.beta.all())
