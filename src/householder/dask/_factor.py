"""The tasks that scale and factor a distributed matrix.

No task changes its inputs, and each uses one thread. An *attempt* follows one `Plan`.
"""

import copy
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from .._compiled import driver
from .._errors import not_finite
from .._streams.storage import LQ, Record, copied, widened
from .._types import Array, DType, Refine


@dataclass
class Plan(Record):
    n: int
    height: int
    result: DType
    tol: float
    refine: Refine
    # The precision of the factors.
    dtype: DType
    # Whether to factor in single precision instead, if the column scales turn out even.
    try_single: bool = False
    # Whether to go on with the right-hand sides that stalled, and not start afresh.
    continues: bool = False
    # Weights for the entries of a row in choosing its scale, which then starts from `row_scale`.
    guide: Array | None = None
    # What `choose_scales` finds. The last is the largest entry of each column, if one has vanished.
    row_scale: Any = None
    column_scale: Any = None
    unscaled_sizes: Array | None = None

    def rows(self, index: int) -> slice:
        return slice(index * self.height, min((index + 1) * self.height, self.n))

    @property
    def is_single(self) -> bool:
        return self.dtype != widened(self.dtype)

    @property
    def is_mixed(self) -> bool:
        """Whether the factors have less precision than the result."""
        return self.dtype.itemsize < self.result.itemsize


def padded_scales(n: int, values: Array | float = 1.0) -> Array:
    scales = np.ones(driver.padded_length(n))
    scales[:n] = values
    return scales


def magnitude(values: Array) -> Array:
    """max(|re|, |im|), which cannot overflow."""
    size: Array = abs(values.real)
    return np.maximum(size, abs(values.imag)) if values.dtype.kind == "c" else size


def unit_scale(sizes: Array) -> Array:
    """The normal powers of two that bring the sizes closest to [1, 2); 1 for zero."""
    return np.where(sizes > 0, np.ldexp(1.0, np.clip(1 - np.frexp(sizes)[1], -1022, 1022)), 1.0)


def measure(plan: Plan, a: Array, index: int) -> tuple[Array, Array, Array | None] | ValueError:
    """The block's row scales, and its columns' sizes with them and perhaps without.

    An error is returned, not raised, so that the first block's is the one that counts.
    """
    rows, panel = plan.rows(index), LQ.blank(len(a), plan.n, plan.dtype)
    scale = np.ones(len(a)) if plan.guide is None else plan.row_scale[rows].copy()
    sizes = driver.copy_rows(a, panel, scale, padded_scales(plan.n), True, plan.guide)
    if not np.isfinite(panel.row_norms).all() and (error := not_finite("a", a, (), rows.start)):
        return error
    return scale, sizes, magnitude(a).max(0) if driver.is_vanishing(sizes.min()) else None


def choose_scales(plan: Plan, measures: list[Any]) -> Plan:
    for each in measures:
        if isinstance(each, ValueError):
            raise copy.copy(each)
    rows, sizes, unscaled = zip(*measures, strict=True)
    size = np.max(sizes, 0)
    single = plan.try_single and size.max() < driver.BADLY_SCALED_RATIO * size.min()
    return replace(
        plan,
        dtype=np.dtype("F" if plan.dtype.kind == "c" else "f") if single else plan.dtype,
        row_scale=padded_scales(plan.n, np.concatenate(rows)),
        column_scale=padded_scales(plan.n, unit_scale(size)),
        unscaled_sizes=np.max(unscaled, 0) if driver.is_vanishing(size.min()) else None,
    )


def scale_block(plan: Plan, a: Array, index: int) -> LQ:
    rows = plan.rows(index)
    panel = LQ.blank(len(a), plan.n, plan.dtype, rows.start)
    driver.copy_rows(a, panel, plan.row_scale[rows].copy(), plan.column_scale, False, None)
    return panel


def apply_panel(block: LQ, panel: LQ) -> LQ:
    block = replace(block, factors=copied(block.factors))
    driver.apply_q(block.factors, block.columns, [panel], backward=False)
    return block


def factor_panel(block: LQ) -> LQ:
    panel = replace(
        block, factors=copied(block.factors), beta=block.beta.copy(), tau=block.tau.copy()
    )
    driver.factor_rows(panel)
    return panel


def summarize(panel: LQ, plan: Plan) -> tuple[Array, int, bool]:
    """Its rows' norms; the first that depends on those before it; whether one does so exactly."""
    return panel.row_norms, driver.dependent_row(panel, plan.tol), not panel.beta.all()
