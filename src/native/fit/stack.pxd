# Sharing a call for least squares among threads, as square/stack.pxd does for systems.

from libc.math cimport INFINITY
from libc.string cimport memset

from fit.policy cimport batched_rcond_floor, noise_ceiling, numpy_cutoff, tolerated_imbalance
from fit.problem cimport has_answer
from fit.report cimport report_on_matrix
from fit.staging cimport StagedFit, open_staging, solve_staged, store_staged, truncated_rank
from fit.suspects cimport find_suspect
from householder._simd cimport batched
from layout.fit_problem cimport (
    CUT_SUSPECTS, FIT_LEFT, KEEP_SUSPECTS, NOTHING_LEFT, REPORT_LEFT, FitProblem, FitSlice,
)
from layout.problem cimport (
    NO_FAILURE, VIA_BATCHED, Failure, Offsets, Problem, is_overtaken, locate, origin, system_at,
)
from layout.request cimport LAST_BIT, Request
from machine.scalar cimport is_complex, pieces, round_up
from machine.team cimport Call, Team, lock, new_team, run_tasks, unlock
from machine.tuning cimport (
    BATCHED_ALONE, BATCHED_FIT_ALONE, BATCHED_FIT_STACK, MANY_RHS, MAX_FITS, MAX_LANES,
    WORK_FOR_TEAM, WORK_PER_THREAD,
)
from square.inverse cimport symmetrize_all
from square.policy cimport targets_for

ctypedef struct FitTasks:
    FitProblem* fits
    bint batched
    Py_ssize_t per_task
    # That of each task.
    Team team


cdef inline double work_of_fit(Problem* p) noexcept nogil:
    """Roughly the time that one matrix takes, in multiply-adds of the tile kernel."""
    cdef double n = min(p.a.rows, p.a.columns), count = max(p.a.rows, p.a.columns)
    return (count + 8) * (n + 1) * (n + 10 + 20.0 * p.rhs.size) * (1 + 3 * is_complex(p.kind))


cdef inline bint _suits_batched(FitProblem* q) noexcept nogil:
    cdef Problem* p = &q.problem
    cdef double size = <double>p.a.rows * p.a.columns
    if q.equations.scales or q.singular_values:
        return False
    if (
        min(p.a.rows, p.a.columns) > BATCHED_ALONE or p.rhs.size >= MANY_RHS
        or (p.a.rows < p.a.columns and q.equations.weights.data)
    ):
        return False
    return size * p.rhs.size <= BATCHED_FIT_ALONE or (
        p.matrices.size > 2 and size <= BATCHED_FIT_STACK)


cdef inline bint _is_first_suspect(FitProblem* q, Failure found) noexcept nogil:
    """Whether no earlier system has one. If so, and `found` is one, it is noted."""
    lock(&q.problem.failure_lock)
    cdef bint first = not q.suspect.reason or found.system < q.suspect.system
    if first and found.reason:
        q.suspect = found
    unlock(&q.problem.failure_lock)
    return first


cdef inline void _treat_suspects(StagedFit* s) noexcept nogil:
    """For a matrix that has been fitted with all that it holds."""
    cdef FitProblem* q = s.fits
    cdef Py_ssize_t system = system_at(&q.problem, s.at.x)
    if not _is_first_suspect(q, Failure(NO_FAILURE, system, row=-1, size=0, rcond=0)):
        return
    cdef Failure found = find_suspect(q, s.fit, s.given, &s.result)
    cdef double cutoff = numpy_cutoff(q.problem.a.rows, q.problem.a.columns)
    found.system = system
    if not (found.reason and has_answer(&s.fit, &s.result)):
        return
    if q.treatment == CUT_SUSPECTS:
        s.fit.cutoff = cutoff
        solve_staged(s)
    elif truncated_rank(s, cutoff) < s.result.rank:
        _is_first_suspect(q, found)


cdef inline void _fit_matrix(FitTasks* tasks, Offsets at, bint fitted) noexcept nogil:
    """Fit all the right-hand sides of the matrix at `at`, unless that is done; and report."""
    cdef FitProblem* q = tasks.fits
    cdef Call* call = tasks.team.call
    cdef StagedFit s
    if not open_staging(&s, q, at, tasks.team.threads, call):
        return
    if not fitted:
        solve_staged(&s)
        # A cut-off over NumPy's default has left nothing of them anyway.
        if q.treatment != KEEP_SUSPECTS and has_answer(&s.fit, &s.result) and not s.fit.cutoff:
            _treat_suspects(&s)
    if not (fitted or call.interrupted):
        store_staged(&s)
    if q.reports and not call.interrupted:
        report_on_matrix(q, at, s.fit, &s.factors, has_answer(&s.fit, &s.result))


cdef inline void _fit_task(void* data, Py_ssize_t index, int _thread) noexcept nogil:
    cdef FitTasks* tasks = <FitTasks*>data
    cdef Problem* p = &tasks.fits.problem
    cdef Py_ssize_t first = index * tasks.per_task, m = p.a.rows, n = p.a.columns, item
    cdef Py_ssize_t last = min(first + tasks.per_task, p.matrices.size)
    cdef char left[MAX_FITS]
    cdef Offsets at
    cdef FitSlice job = FitSlice(
        first, last, tasks.team.call, &left[0], rcond_floor=batched_rcond_floor(&p.request),
        imbalance=tolerated_imbalance(&p.request, m < n),
        noise_share=noise_ceiling(1, INFINITY, m, n), noise_size=noise_ceiling(INFINITY, 1, m, n),
        targets=targets_for(Request(LAST_BIT, min(m, n), p.request.eps, tol=0)))
    if index and is_overtaken(p, locate(&p.matrices, first, origin()).x):
        return
    memset(left, FIT_LEFT, last - first)
    if tasks.batched:
        batched.fit_in_lanes(tasks.fits, &job)
    for item in range(last - first):
        at = locate(&p.matrices, first + item, origin())
        if left[item] != NOTHING_LEFT:
            _fit_matrix(tasks, at, fitted=left[item] == REPORT_LEFT)
        if m == n and not (p.b or job.call.interrupted):
            symmetrize_all(p, at)


cdef inline void fit_problem(FitProblem* q, int threads, Call* call) noexcept nogil:
    """Fill x and the figures, or set the failure."""
    cdef Py_ssize_t matrices = q.problem.matrices.size
    cdef double work = work_of_fit(&q.problem)
    cdef Py_ssize_t each = <Py_ssize_t>min(4.0 * WORK_PER_THREAD / work + 1, MAX_FITS)
    cdef bint lanes = _suits_batched(q)
    cdef bint apart = lanes or (matrices >= threads and work < WORK_FOR_TEAM)
    cdef Team team = new_team(threads if apart else 1, call)
    cdef FitTasks tasks = FitTasks(
        q, lanes, per_task=round_up(each, MAX_LANES) if lanes else each,
        team=new_team(1 if apart else threads, call))
    call.routes |= VIA_BATCHED * lanes
    run_tasks(&team, pieces(matrices, tasks.per_task), work * matrices, _fit_task, &tasks)
    if not q.problem.warning.reason:
        q.problem.warning = q.suspect
