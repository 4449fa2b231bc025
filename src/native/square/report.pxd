# How good a stored solution is.
#
# Its error is A^-1 r. One correction from a residual of 32 digits gives that, within a bound. Where
# the bound is far the larger of the two, the sure path gives the exact solution to compare with.

from libc.float cimport DBL_EPSILON, DBL_MIN, FLT_MIN
from libc.math cimport INFINITY, sqrt

from householder._simd cimport dense
from layout.matrix cimport row_of
from layout.operand cimport get_value
from layout.problem cimport Offsets, Problem, Report, report_at
from layout.request cimport EXACT
from machine.scalar cimport cdouble, is_single, modulus, parts_in, size_of
from machine.team cimport interrupted
from square.attempt cimport (
    ErrorEstimate, enlist, error_of, find_residuals, refinement_for, solve_rows,
)
from square.factors cimport System
from square.policy cimport NEAR_TOL, targets_for
from square.refinement cimport Refinement, Rhs, begin_refinement
from square.sides cimport Side
from square.sure cimport answer_at, take_sure_path
from square.workspace cimport Workspace


cdef inline void _compare(Problem* p, Py_ssize_t x, Side* exact, double _rcond) noexcept nogil:
    """Bound the error at this offset by the exact solution rounded; NULL if it is that itself."""
    cdef double size = 0, error = 0
    cdef cdouble value
    cdef Py_ssize_t j
    for j in range(p.a.rows):
        value = get_value(p.x + (x + j * p.k) * size_of(p.kind), p.kind)
        size = max(size, modulus(value))
        if exact:
            error = max(error, modulus(value - answer_at(p, exact, j)))
    # A subnormal number has the rounding error of the smallest normal one.
    cdef double rounding = max(1.0, (FLT_MIN if is_single(p.kind) else DBL_MIN) / size)
    error = error / size if error else 0
    report_at(p, x).error_bound = error * (1 + 4 * p.request.eps) + p.request.eps * rounding


cdef inline bint _is_bounded(Refinement* job, Problem* p, Py_ssize_t i) noexcept nogil:
    """Report on it, once r holds its correction. False if the sure path has a far lower bound."""
    cdef Rhs* rhs = job.chunk.rhs + i
    cdef Report* report = report_at(p, rhs.place.x)
    cdef ErrorEstimate error
    # One that has stalled has no bound, and one that has failed no figures.
    if rhs.progress.error != rhs.progress.error:
        return True
    report.backward_error = rhs.progress.error
    if report.error_bound == INFINITY:
        return True
    if not (rhs.progress.error or dense.largest_of(row_of(&job.chunk.b, i))):
        report.error_bound = p.request.eps
    elif p.request.goal >= EXACT and job.condition.rcond >= NEAR_TOL * DBL_EPSILON:
        _compare(p, rhs.place.x, NULL, job.condition.rcond)
    else:
        error = error_of(job, i)
        # The estimate goes by the larger part of a complex number.
        report.error_bound = p.request.eps + sqrt(parts_in(p.kind)) * (error.found + error.doubt)
        return error.doubt <= 16 * (error.found + p.request.eps)
    return True


cdef inline void assess(
    Workspace* w, Problem* p, Offsets at, System* system, Py_ssize_t count, double rcond,
) noexcept nogil:
    """Fill in the reports of the first `count` of w.answers. Those that failed get only rcond."""
    cdef Refinement job = refinement_for(w, p, system, targets_for(p.request))
    cdef Py_ssize_t first = 0, loose = 0, size, i
    while first < count and not (first and interrupted(w.team.call)):
        size = min(count - first, w.chunk.capacity)
        for i in range(size):
            enlist(&job, at, i, w.answers[first + i])
            report_at(p, w.chunk.rhs[i].place.x).rcond = rcond
        begin_refinement(&job, size, resumed=True)
        first += size
        if not job.going:
            continue
        find_residuals(&job, system, extended=True, corrected=False)
        for i in range(job.going):
            w.chunk.rhs[i].progress.error = dense.backward_error_in_modulus(
                row_of(&job.chunk.r, i), row_of(&job.chunk.bounds, i))
        solve_rows(&job, system)
        for i in range(job.going):
            if not _is_bounded(&job, p, i):
                w.answers[loose] = w.chunk.rhs[i].answer
                loose += 1
    if loose and not w.team.call.interrupted:
        take_sure_path(w, p, at, system, loose, _compare)
