# The compiled module: all that Python can call. Entry points unpack arrays, release
# the GIL and return a failure as a value. The Python layer has checked the arguments.

cimport numpy as np
from libc.math cimport INFINITY
from libc.stdlib cimport free

cimport team as threading
from condition cimport DEFAULT_TOL, probe
from determinant cimport determinant
from dispatch cimport (
    DIVIDE, ESTIMATE_RCOND, REDUCE, REDUCE_PIVOTED, REFLECT, Arguments, Operation, against,
    on_rows, run,
)
from fit cimport Fit, FitSpace, fit_plainly, lay_out_fit
from matrix cimport Matrix, Reduction, reflector_count, stride_for
from operand cimport Operand
from problem cimport (
    BACKWARD, DETERMINANT, FORWARD, INVERSE, LOG_DETERMINANT, UNREFINED, Axes, Factored,
    Failure, Goal, Offsets, Problem, Report, add_axis, locate,
)
from residual cimport Residual, compute_residuals
from scalar cimport eps_of, is_complex, is_single, round_up, size_of
from scaling cimport Scaling, copy_scaled
from stack cimport solve_problem, work_of
from team cimport (
    HAS_OPENMP, Arena, Call, Team, begin_call, dismiss_threads, end_call, fill_arena,
    requested_threads, threads_for, usable_processors,
)
from tuning cimport CACHE_LINE, MANY_SIDES, MAX_PANEL, PADDING
from vec cimport COMPLEX64, COMPLEX128, FLOAT32, FLOAT64, Kind, cdouble, wide
from verdict cimport SINGLE_MARGIN, UNEVEN, judge
from workspace cimport Workspace, close_workspace, lay_out_team, open_workspace

np.import_array()

include "entry_arrays.pxi"
include "entry_threads.pxi"
include "entry_systems.pxi"
include "entry_rows.pxi"
include "entry_fit.pxi"
