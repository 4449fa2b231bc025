# The compiled module: all that Python and C can call. Entry points unpack arrays, release
# the GIL and return a failure as a value.

cimport cython
cimport householder as c_api
cimport numpy as np
from cpython.exc cimport PyErr_Occurred
from cpython.pycapsule cimport PyCapsule_New
from libc.math cimport INFINITY, pow
from libc.stddef cimport ptrdiff_t
from libc.stdlib cimport free
from libc.string cimport memcpy, memset

from accuracy.condition cimport estimate_any, probe
from accuracy.correction cimport Iterate, correct_row, measure_row
from accuracy.policy cimport (
    ACCEPT, BACKWARD, CORRECT, DEFAULT_TOL, DETERMINANT, DOUBLED_SIZE, DOUBLE_RESIDUAL, EXTRA,
    LAST_BIT, MEASURE, REFUSE, RESCALE, RESCALES, UNREFINED, WIDEN, Condition, Goal, Progress,
    Request, default_goal, determinant_step, exhausted, fit_step, is_far_better, is_no_worse,
    next_step, no_progress, rcond_floor, refines_fit,
)
from accuracy.residual cimport compute_residuals
from accuracy.residual_rows cimport Residual
from jobs.compression cimport Compressor, close_compressor, compress, merge, open_compressor
from jobs.fit cimport fit_any
from jobs.fit_problem cimport Fits
from jobs.fit_refinement cimport Fit
from jobs.fit_stack cimport fit_problem, work_of_fit
from jobs.fit_sweep cimport SWEEP_SIDES, Gradients, lay_out_gradients, sweep_gradients
from jobs.lq cimport factor_lq
from jobs.problem cimport (
    FILL, MAX_AXES, MAX_ROWS, RAISE, WARN, Errors, Failure, Offsets, Problem, Report, add_axis,
    is_for, origin,
)
from jobs.single cimport factor_matrix
from jobs.stack cimport solve_problem, work_of
from jobs.stream cimport PROBES, Stream, extend_stream
from jobs.workspace cimport lay_out_factored, lay_out_team
from machine.arena cimport MAX_ENTRIES, Arena, fill_arena
from machine.matrix cimport (
    Factored, Matrix, Ordering, Reduction, clear_rows, is_finite_row, reflector_count, row_of,
    stride_for,
)
from machine.scalar cimport (
    eps_of, exponent_of, is_complex, is_single, modulus, round_up, shifted, size_of, with_precision,
)
from machine.team cimport (
    Call, Team, begin_call, end_call, find_main_thread, threads_for, usable_processors,
)
from machine.tuning cimport CACHE_LINE, MANY_SIDES, MAX_PANEL, MAX_SHARES, PADDING
from machine.vec cimport (
    BOOLEAN, BYTES, COMPLEX, COMPLEX128, COMPLEX64, FLOAT32, FLOAT64, FOREIGN, REAL, SIGNED,
    SWAPPED, Kind, cdouble, wide,
)
from prepare.envelope cimport find_pattern, lay_out_ordering, trace_envelope
from prepare.equations cimport Equations, plain_equations
from prepare.equilibration cimport UNEVEN
from prepare.operand cimport Operand, adjoint_of, conjugate_of, copy_operand, entry_of, read, write
from prepare.ordering cimport Search
from prepare.pattern cimport Pattern
from prepare.scaling cimport Scaling, copy_scaled
from reduce.dispatch cimport divide_any, reduce_any, reflect_any
from reduce.triangle cimport IF_UNEVEN, Triangle, equations_of, fade, settle

np.import_array()

include "arguments.pxi"
include "arrays.pxi"
include "threads.pxi"
include "factors.pxi"
include "systems.pxi"
include "policy.pxi"
include "rows.pxi"
include "fit.pxi"
include "triangle.pxi"
include "stream.pxi"
include "table.pxi"
