"""The tasks that scale and reduce a distributed matrix.

No task changes its inputs, and each uses one thread. An *attempt* follows one `Plan`. A task
that is given None, for an attempt that does not run, passes None on.
"""

import copy
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import wraps
from typing import Any, NamedTuple

import numpy as np

from ._build import kernels
from ._errors import not_finite
from ._inputs import as_array
from ._reduction import (
    Reduction,
    load,
    magnitude,
    padded,
    padded_scales,
    quietly,
    unit_scale,
)
from ._types import Array, DType, Refine

# Under this, scaling the rows first has lost a column to underflow.
_VANISHING = 1e-270


def task(function: Callable[..., Any]) -> Callable[..., Any]:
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


@task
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


@task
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


@task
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


@task
def apply_panel(block: Reduction, panel: Reduction) -> Reduction:
    factors = padded(block.factors[:, : block.columns])
    kernels.reflect(factors, block.columns, [panel], False, True)
    return block._replace(factors=factors)


@task
def reduce_panel(block: Reduction) -> Reduction:
    panel = block._replace(
        factors=padded(block.factors[:, : block.columns]),
        pivots=block.pivots.copy(),
        weights=block.weights.copy(),
    )
    kernels.reduce(panel, True)
    return panel


@task
def summarize(panel: Reduction) -> Reduction:
    """The panel without its rows."""
    return panel._replace(factors=np.empty((0, 0)))
