# The interface of src/kernels/entry.pyx, which is built as _kernels_<instruction set>.

from collections.abc import Sequence

from ._errors import Failure
from ._factorization import Factored
from ._reduction import Reduction
from ._types import Array

OPENMP: bool
DEFAULT_TOL_EPS: int
SINGLE_MARGIN_EPS: int
UNEVEN_SCALES: int

def limit_threads(quota: int, explicit: bool) -> None: ...
def set_main_thread(ident: int) -> None: ...
def thread_count() -> int: ...
def prepare_fork() -> bool: ...
def padded_length(columns: int) -> int: ...
def misalignment(array: Array) -> int: ...
def solve_plain(a: object, b: object) -> Array | Failure | None: ...
def solve(
    a: Array,
    b: Array,
    x: Array,
    goal: str,
    tol: float,
    keep_going: bool = ...,
    reports: Array | None = ...,
    factored: Factored | None = ...,
    trans: str = ...,
) -> Failure | None: ...
def determinants(a: Array, out: Array, goal: str) -> Failure | None: ...
def factored_determinant(factored: Factored, out: Array, goal: str) -> None: ...
def factor(a: Array, factored: Factored, tol: float) -> Failure | float: ...
def fit_stack(
    a: Array, b: Array, x: Array, residuals: Array, rconds: Array, floor: float
) -> None: ...
def probes(first: int, out: Array) -> None: ...
def copy_rows(
    a: Array,
    conjugated: bool,
    reduction: Reduction,
    row_scale: Array,
    column_scale: Array,
    choose: bool,
    guide: Array | None,
    column_sizes: Array,
    serial: bool,
) -> None: ...
def reduce(reduction: Reduction, serial: bool) -> None: ...
def reduce_pivoted(reduction: Reduction, order: Array) -> None: ...
def estimate_rcond(reduction: Reduction, vector: Array) -> float: ...
def reflect(
    rows: Array, columns: int, reductions: Sequence[Reduction], backward: bool, serial: bool
) -> None: ...
def divide(rows: Array, reduction: Reduction, adjoint: bool, serial: bool) -> None: ...
def residuals(
    a: Array,
    conjugated: bool,
    row_scale: Array,
    column_scale: Array,
    b: Array,
    b_low: Array | None,
    y: Array,
    y_low: Array,
    r: Array,
    bounds: Array,
    doubled: bool,
    serial: bool,
) -> None: ...
