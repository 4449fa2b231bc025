# The compiled module: all that Python and C can call. Entry points unpack arrays, release
# the GIL and return a failure as a value.

from collections import namedtuple

cimport cython
cimport householder as c_api
cimport numpy as np
from cpython.exc cimport PyErr_Occurred
from cpython.pycapsule cimport PyCapsule_New
from libc.math cimport INFINITY
from libc.stddef cimport ptrdiff_t
from libc.string cimport memcpy, memset

from data.equations cimport Equations, plain_equations
from data.fit_problem cimport (
    DROP_SUSPECTS, KEEP_SUSPECTS, NO_SUSPECT, SUSPECT_COLUMN, SUSPECT_ENTRIES, SUSPECT_ROW,
    WARN_OF_SUSPECTS, FitReports, Fits, clear_fit_options,
)
from data.matrix cimport (
    BADLY_SCALED, KEEP_ORDER, LQ, Factored, Matrix, Ordering, fill_padded, is_finite_row,
    lay_out_ordering, padded_matrix, reflector_count, some_rows, stride_for,
)
from data.operand cimport (
    Operand, adjoint_of, copy_operand, get_entry, get_value, set_entry, strided, write,
)
from data.operations cimport Place, Residual, Scaling, Sides, lay_out_team
from data.problem cimport (
    CONTRADICTS, FILL, ILL_CONDITIONED, INDISTINCT, MAX_AXES, MAX_ROWS, NOT_FINITE, NO_FAILURE,
    NO_MEMORY, OVERFLOW, RAISE, REDUNDANT, SINGULAR, STALLED, VIA_BATCHED, VIA_DOUBLE,
    VIA_DOUBLE_DOUBLE, VIA_EXACT_RESIDUAL, VIA_FARTHEST_FIRST, VIA_MATCHING, VIA_MODULAR,
    VIA_ORDERING, VIA_PIVOTING, VIA_RESIDUAL, VIA_SERIES, VIA_SINGLE, VIA_SKEEL, VIA_SUBSET,
    VIA_SVD, WARN, Errors, Failure, Offsets, Problem, Report, add_axis, origin,
)
from data.request cimport (
    BACKWARD, CONVERGED, DETERMINANT, EXTRA, LAST_BIT, MEASURING, NO_PROGRESS, UNREFINED, Goal,
    Request, State, default_goal, has_levelled_off, solve_goal,
)
from data.triangle cimport Triangle
from driver.chunk cimport (
    ACCEPTABLE, Chunk, Refinement, Rhs, begin_refinement, has_stalled, no_answer, take_residuals,
    take_solves,
)
from driver.equilibration cimport guide_by_solution
from driver.factorization cimport factor_matrix
from driver.fit.distributed cimport DISTRIBUTED_ROWS, Distributed, advance, find_gradients
from driver.fit.forgetting cimport extend_triangle
from driver.fit.policy cimport default_fit_tol, pinv_goal
from driver.fit.problem cimport Fit, new_fit
from driver.fit.refinement cimport Course
from driver.fit.stack cimport fit_problem, work_of_fit
from driver.fit.tsqr cimport TSQR, close_tsqr
from driver.lq cimport explicit_lq
from driver.policy cimport (
    DEFAULT_TOL, DOUBLE_DOUBLE_SIZE, Condition, accepts_any_answer, has_vanished, is_far_better,
    passes, rcond_floor, targets_for,
)
from driver.stack cimport solve_problem, work_of
from driver.stream cimport PROBES, Stream, extend_stream
from driver.workspace cimport lay_out_factored
from householder._simd cimport dense
from machine.arena cimport MAX_ENTRIES, Arena, laying_out
from machine.scalar cimport (
    eps_of, is_complex, is_single, modulus, pseudorandom, round_up, size_of, widened,
    with_precision,
)
from machine.team cimport (
    Call, Team, begin_call, end_call, find_main_thread, release, threads_for, usable_processors,
)
from machine.tuning cimport CACHE_LINE, CLEAR_MARGIN, MANY_RHS, MAX_PANEL, PADDING, STRIP_RHS
from machine.types cimport (
    BOOLEAN, BYTES, COMPLEX, COMPLEX128, COMPLEX64, FLOAT32, FLOAT64, FOREIGN, REAL, SIGNED,
    SWAPPED, Kind, real,
)

np.import_array()

include "arguments.pxi"
include "arrays.pxi"
include "outcome.pxi"
include "threads.pxi"
include "factors.pxi"
include "systems.pxi"
include "refinement.pxi"
include "rows.pxi"
include "fit.pxi"
include "triangle.pxi"
include "stream.pxi"
include "table.pxi"
include "numba.pxi"
