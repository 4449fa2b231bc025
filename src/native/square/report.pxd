# How good a stored solution is.
#
# With an exact residual, the error of x is A^-1 r. Two corrections give it: the second measures
# how far the first can be trusted.

from libc.float cimport DBL_EPSILON
from libc.math cimport INFINITY

from householder._simd cimport dense
from layout.matrix cimport row_of
from layout.problem cimport Offsets, Problem, Report, report_at
from layout.request cimport Progress
from machine.scalar cimport eps_of
from machine.team cimport interrupted
from square.attempt cimport enlist, find_residuals, refinement_for, solve_rows
from square.convergence cimport take_correction
from square.factors cimport System
from square.policy cimport measuring_targets
from square.refinement cimport Chunk, Refinement, begin_refinement, iterate_of
from square.workspace cimport Workspace


cdef inline double _bound(Progress* first, Progress* second) noexcept nogil:
    # If corrections halve, the second and all after it add up to twice the second.
    cdef double error = 2 * (first.change + 2 * second.change)
    if not (second.scaled_change <= max(first.scaled_change, DBL_EPSILON) / 2 and error < 1):
        return INFINITY
    # The changes were measured against the corrected x, not the stored one.
    return error / (1 - error)


cdef inline void _correct(Refinement* job, Py_ssize_t i) noexcept nogil:
    take_correction(
        &job.chunk.rhs[i].progress, &job.targets, iterate_of(&job.chunk, i),
        row_of(&job.chunk.r, i), job.unknowns, job.condition.rcond)


cdef inline void _assess_chunk(Refinement* job, Problem* p, System* system) noexcept nogil:
    cdef Chunk* chunk = &job.chunk
    cdef bint trusted = system.condition.rcond >= eps_of(system.factors.lq.factors.kind)
    cdef Progress first
    cdef Report* report
    cdef Py_ssize_t i
    find_residuals(job, system, exact=True, corrected=False)
    for i in range(job.going):
        chunk.rhs[i].progress.error = dense.backward_error_in_modulus(
            row_of(&chunk.r, i), row_of(&chunk.bounds, i))
    solve_rows(job, system)
    for i in range(job.going):
        _correct(job, i)
    find_residuals(job, system, exact=True, corrected=True)
    solve_rows(job, system)
    for i in range(job.going):
        first = chunk.rhs[i].progress
        _correct(job, i)
        if first.error == first.error:
            report = report_at(p, chunk.rhs[i].place.x)
            report.backward_error = first.error
            report.error_bound = p.request.eps + (
                _bound(&first, &chunk.rhs[i].progress) if trusted else INFINITY)


cdef inline void assess(
    Workspace* w, Problem* p, Offsets at, System* system, Py_ssize_t count, double rcond,
) noexcept nogil:
    """Fill in the reports of the first `count` of w.answers. Those that failed get only rcond."""
    cdef Refinement job = refinement_for(w, p, system, measuring_targets(&p.request))
    cdef Py_ssize_t first = 0, size, i
    while first < count and not (first and interrupted(w.team.call)):
        size = min(count - first, w.chunk.capacity)
        enlist(&job, p, at, w.answers + first, size)
        for i in range(size):
            report_at(p, w.chunk.rhs[i].place.x).rcond = rcond
        begin_refinement(&job, size, resumed=True)
        if job.going:
            _assess_chunk(&job, p, system)
        first += size
