# The interface of src/native/entry/module.pyx.

from collections.abc import Sequence
from typing import Any, NamedTuple, TypeAlias

from ._streams.storage import LQ
from ._types import Array, DType

THREADED: bool
AS_NUMPY: Any
C_API: object
ADDRESSES: dict[str, int]
STATUSES: tuple[int, int, int, int]
DEFAULT_TOL_EPS: int
BADLY_SCALED_RATIO: int
RECORD_BYTES: int
PROGRESS_SIZE: int
REFINEMENT_ROWS: int
STREAM_PROBES: int
STREAM_SEGMENT: int

class Diagnosis(NamedTuple):
    reason: str
    system: int
    rcond: float
    row: int
    size: float

class Outcome(NamedTuple):
    result: Any
    failure: Diagnosis | None
    warning: Diagnosis | None
    overflowed: bool

class Forwarder:
    first: Any
    def __call__(self, /, *arguments: Any, **options: Any) -> Any: ...

class Factors:
    a: Array
    tol: float
    rcond: float
    order: list[list[int]] | None
    def parts(self) -> dict[str, Array]: ...

def limit_threads(most: int, heed_affinity: bool) -> None: ...
def processor_count() -> int: ...
def note_main_thread() -> None: ...
def thread_count() -> int: ...
def in_standard_mode(function: Any, /, *arguments: Any, **options: Any) -> Any: ...
def padded_length(columns: int) -> int: ...
def misalignment(array: Array) -> int: ...
def memory_error(size: float) -> MemoryError: ...
def routes() -> set[str]: ...
def wants_last_bit(plan: object) -> bool: ...
def floor_of(plan: object, single: bool) -> float: ...
def passes_verdict(plan: object, rcond: float, singular: bool) -> bool: ...
def overrules(plan: object, rcond: float, before: float) -> bool: ...
def is_vanishing(column_size: float) -> bool: ...
def is_estimate_final(rcond: float, before: float, threshold: float) -> bool: ...
def guide(y: Array, unknowns: Array, n: int) -> Array | None: ...
def step_refinement(step: str, plan: object, state: object) -> int: ...
def stalled_records(
    plan: object, records: Array, rcond: float
) -> tuple[Array, list[int], list[int]]: ...
def solve(
    a: object,
    b: object,
    x: Array | None,
    refine: str,
    tol: float | None,
    errors: str = ...,
    reports: Array | None = ...,
    factors: Factors | None = ...,
    trans: str = ...,
) -> Any: ...
def invert(
    a: object,
    x: Array | None,
    refine: str,
    tol: float | None,
    errors: str,
    factors: Factors | None = ...,
) -> Any: ...
def determinant(a: object, logarithm: bool, errors: str, factors: Factors | None = ...) -> Any: ...
def factor(a: object, tol: float | None) -> Any: ...
def blank_factors(a: Array, tol: float, rcond: float, order: Array | None = ...) -> Factors: ...
def fit_tolerance(dtype: DType, rows: float, columns: float) -> float: ...
def lstsq(
    a: object,
    b: object,
    weights: Array | None,
    tol: float | None,
    rcond: float | Array | None,
    refine: str,
    errors: str,
    report: bool = False,
    singular_values: Array | None = None,
) -> Any: ...
def pinv(
    a: object,
    tol: float | None,
    rcond: float | Array | None,
    errors: str,
    full_rank_only: bool = False,
) -> Any: ...
def lq(a: Array, lower: Array, basis: Array) -> Any: ...

_Arrays: TypeAlias = tuple[Array, Array, Array, Array]

def absorb_rows(
    triangle: object, a: Array, b: Array, weights: Array | None, forget: float, serial: bool
) -> _Arrays | None: ...
def merge_triangles(triangle: object, other: object, forget: float) -> _Arrays: ...
def fit_triangle(
    triangle: object, single: bool, tol: float, forgetting: bool, report: bool
) -> Any: ...
def stage_row(
    waiting: Array, place: int, row: object, b: object, weight: object, n: int, scalar: bool
) -> bool: ...
def fit_gradients(triangle: object, state: object, a: Array, b: Array, out: Array) -> None: ...
def advance_fit(
    triangle: object, state: object, refine: str, eps: float, starting: bool
) -> tuple[str, float]: ...
def extend(
    segments: Sequence[LQ],
    y: Array,
    rank: int,
    rcond: float,
    tol: float,
    rows: Array,
    b: Array,
) -> Any: ...
def probes(first: int, out: Array) -> None: ...
def copy_rows(
    a: Array,
    panel: LQ,
    row_scale: Array,
    column_scale: Array,
    choose: bool,
    guide: Array | None,
    column_sizes: Array,
) -> None: ...
def factor_rows(panel: LQ) -> None: ...
def dependent_row(panel: LQ, tol: float) -> int | None: ...
def apply_q(
    rows: Array, columns: int, panels: Sequence[LQ], backward: bool, threaded: bool = ...
) -> None: ...
def solve_l(rows: Array, panel: LQ, adjoint: bool) -> None: ...
def residuals(
    a: Array,
    row_scale: Array,
    column_scale: Array,
    b: Array,
    y: Array,
    y_low: Array,
    r: Array,
    bounds: Array,
) -> None: ...
