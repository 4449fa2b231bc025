# The compiled module: all that Python and C can call. Entry points unpack arrays, release
# the GIL and return a failure as a value.

from collections import namedtuple

cimport cython
cimport householder as c_api
cimport numpy as np
from cpython.exc cimport PyErr_Occurred
from cpython.pycapsule cimport PyCapsule_New
from cpython.pyport cimport PY_SSIZE_T_MAX
from libc.float cimport DBL_MAX
from libc.math cimport INFINITY
from libc.stddef cimport ptrdiff_t
from libc.string cimport memcpy, memset

from fit.augmented cimport FitRefinement, correct_batch, fit_has_stalled, open_fit_refinement
from fit.forgetting cimport extend_triangle
from fit.full_rank cimport FitLQ, factor_fit
from fit.policy cimport (
    UNPIVOTED, default_fit_tol, numpy_cutoff, pinv_goal, refines_fit, suits_seminormal,
)
from fit.problem cimport Fit, FitResult, new_fit, new_result
from fit.stack cimport fit_problem, work_of_fit
from fit.tsqr cimport TSQR
from householder._simd cimport dense
from layout.equations cimport (
    SWEEP_RHS, Equations, Gradients, Triangle, imbalance_of, plain_equations,
)
from layout.fit_problem cimport (
    CUT_SUSPECTS, KEEP_SUSPECTS, WARN_OF_SUSPECTS, FitProblem, FitReports,
)
from layout.matrix cimport (
    BADLY_SCALED, LQ, Factored, Matrix, Ordering, clear_rows, drop_scales, lay_out_ordering,
    padded_matrix, real_row, reflector_count, row_of, some_rows, stride_for,
)
from layout.operand cimport Operand, adjoint_of, get_entry, get_value, set_entry, strided, write
from layout.problem cimport (
    CONTRADICTS, FILL, ILL_CONDITIONED, INDISTINCT, MAX_AXES, NOT_FINITE, OVERFLOW, RAISE,
    REDUNDANT, SINGULAR, STALLED, SUSPECT_COLUMN, SUSPECT_ENTRIES, SUSPECT_ROW, VIA_BATCHED,
    VIA_DOUBLE, VIA_DOUBLE_DOUBLE, VIA_EXTENDED_RESIDUAL, VIA_FARTHEST_FIRST, VIA_MATCHING,
    VIA_MODULAR, VIA_ORDERING, VIA_PIVOTING, VIA_RESIDUAL, VIA_SERIES, VIA_SINGLE, VIA_SKEEL,
    VIA_SUBSET, VIA_SURE_PATH, VIA_SVD, WARN, Errors, Failure, Offsets, Problem, Report, add_axis,
    origin,
)
from layout.request cimport (
    BACKWARD, CONVERGED, DETERMINANT, EXTRA, LAST_BIT, MEASURING, NO_PROGRESS, SMALL, UNREFINED,
    Goal, Progress, Request, State, default_goal, has_levelled_off, lone_goal, new_progress,
    solve_goal,
)
from layout.square cimport Residual, Scaling, lay_out_team
from machine.arena cimport MAX_ENTRIES, Arena, laying_out
from machine.scalar cimport (
    BOOLEAN, COMPLEX, COMPLEX128, FLOAT32, FLOAT64, FOREIGN, REAL, SIGNED, SWAPPED, Kind, cdouble,
    eps_of, exponent_of, is_complex, is_single, modulus, parts_in, pseudorandom, real, round_up,
    shifted, size_of, widened, with_precision,
)
from machine.team cimport Call, Team, new_team, run_out, threads_for
from machine.tuning cimport CACHE_LINE, CLEAR_MARGIN, MANY_RHS, MAX_PANEL, PADDING, STRIP_RHS
from square.attempt cimport enlist
from square.convergence cimport is_going
from square.factors cimport System, guide_by_solution, judge, order_zeros
from square.lq cimport explicit_lq
from square.policy cimport (
    DEFAULT_TOL, FactorCondition, accepts_any_answer, has_vanished, is_acceptable, is_far_better,
    may_diverge, passes, rcond_floor, targets_for, with_factors,
)
from square.refinement cimport (
    ACCEPTABLE, Chunk, Refinement, Rhs, begin_refinement, converges, for_each, has_stalled,
    no_answer, store_if_best, take_solves,
)
from square.stack cimport solve_problem, work_of
from square.stream cimport PROBES, Stream, extend_stream
from square.workspace cimport Workspace, begin_workspace, lay_out_factored, open_workspace

np.import_array()
dense.list_primes()
# Cython wraps these for Python as they are.
padded_length, is_vanishing, probe_entry = stride_for, has_vanished, pseudorandom

include "arguments.pxi"
include "arrays.pxi"
include "outcome.pxi"
include "threads.pxi"
include "factors.pxi"
include "systems.pxi"
include "fit.pxi"
include "streaming.pxi"
include "table.pxi"
include "numba.pxi"
include "dask/blocks.pxi"
include "dask/systems.pxi"
include "dask/fits.pxi"
