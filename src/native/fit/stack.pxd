# Sharing a call for least squares among threads, as square/stack.pxd does for systems.

from libc.math cimport INFINITY

from fit.policy cimport (
    batched_rcond_floor, fit_targets, noise_ceiling, numpy_cutoff, tolerated_imbalance,
)
from fit.problem cimport has_answer
from fit.report cimport report_on_matrix
from fit.staging cimport (
    StagedFit, close_staging, open_staging, solve_staged, store_staged, truncated_rank,
)
from fit.suspects cimport find_suspect
from householder._simd cimport batched
from layout.fit_problem cimport (
    CUT_SUSPECTS, FIT_LEFT, KEEP_SUSPECTS, NOTHING_LEFT, NO_SUSPECT, REPORT_LEFT, FitProblem,
    FitSlice, Suspect,
)
from layout.operand cimport Operand
from layout.problem cimport (
    VIA_BATCHED, Offsets, Problem, is_overtaken, locate, origin, out_of_memory, record, system_at,
)
from machine.arena cimport Arena, empty_arena, exchange
from machine.scalar cimport is_complex, pieces, round_up
from machine.team cimport Call, Team, lock, private_memory, release, run_tasks, unlock
from machine.tuning cimport (
    BATCHED_ALONE, BATCHED_FIT_ALONE, BATCHED_FIT_STACK, CACHE_LINE, MANY_RHS, MAX_LANES,
    WORK_FOR_TEAM, WORK_PER_THREAD,
)
from square.inverse cimport symmetrize_all

ctypedef struct FitTasks:
    FitProblem* fits
    Team team
    bint batched
    Py_ssize_t per_task, mask_bytes
    # The threads that each matrix gets.
    int threads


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


cdef inline bint _is_first_suspect(FitProblem* q, Suspect found) noexcept nogil:
    """Whether no earlier system has one. If so, and `found` is one, it is noted."""
    lock(&q.problem.failure_lock)
    cdef bint first = q.suspect.kind == NO_SUSPECT or found.system < q.suspect.system
    if first and found.kind != NO_SUSPECT:
        q.suspect = found
    unlock(&q.problem.failure_lock)
    return first


cdef inline void _treat_suspects(StagedFit* s) noexcept nogil:
    """For a matrix that has been fitted with all that it holds."""
    cdef FitProblem* q = s.fits
    cdef Py_ssize_t system = system_at(&q.problem, s.at.x)
    if not _is_first_suspect(q, Suspect(NO_SUSPECT, system, index=-1, size=0, largest=0)):
        return
    cdef Suspect found = find_suspect(q, s.fit, s.given, &s.result)
    cdef double cutoff = numpy_cutoff(q.problem.a.rows, q.problem.a.columns)
    found.system = system
    if found.kind == NO_SUSPECT or not has_answer(&s.result):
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
    if not open_staging(&s, q, at, tasks.threads, call):
        return
    if not fitted:
        solve_staged(&s)
        # A cut-off over NumPy's default has left nothing of them anyway.
        if q.treatment != KEEP_SUSPECTS and has_answer(&s.result) and not (
            s.fit.cutoff or call.interrupted
        ):
            _treat_suspects(&s)
    if not (fitted or call.interrupted):
        store_staged(&s)
    if q.reports and not call.interrupted:
        report_on_matrix(q, at, s.fit, &s.factors, has_answer(&s.result))
    lock(&q.problem.failure_lock)
    q.problem.routes |= s.result.routes
    unlock(&q.problem.failure_lock)
    close_staging(&s)


cdef inline void _fit_task(void* data, Py_ssize_t index, int thread) noexcept nogil:
    cdef FitTasks* tasks = <FitTasks*>data
    cdef Problem* p = &tasks.fits.problem
    cdef Py_ssize_t first = index * tasks.per_task, item
    cdef Py_ssize_t last = min(first + tasks.per_task, p.matrices.size)
    cdef char* memory = private_memory(&tasks.team, thread)
    cdef int left
    cdef Offsets at
    cdef Operand a = p.a
    cdef Py_ssize_t m = a.rows, n = a.columns
    cdef FitSlice job = FitSlice(
        first, last, scratch=memory + tasks.mask_bytes, left=memory,
        rcond_floor=batched_rcond_floor(&p.request),
        imbalance=tolerated_imbalance(&p.request, p.a.rows < p.a.columns),
        noise_share=noise_ceiling(1, INFINITY, m, n), noise_size=noise_ceiling(INFINITY, 1, m, n),
        targets=fit_targets(min(p.a.rows, p.a.columns), p.request.eps))
    cdef bint inverts = not p.b and p.a.rows == p.a.columns
    if index and is_overtaken(p, locate(&p.matrices, first, origin()).x):
        return
    if tasks.batched:
        batched.fit(tasks.fits, &job)
    for item in range(first, last):
        left = job.left[item - first] if tasks.batched else FIT_LEFT
        if left == NOTHING_LEFT and not inverts:
            continue
        at = locate(&p.matrices, item, origin())
        if left != NOTHING_LEFT:
            _fit_matrix(tasks, at, fitted=left == REPORT_LEFT)
        if inverts:
            a.data = p.a.data + at.a
            symmetrize_all(p, &a, at)


cdef inline void fit_problem(FitProblem* q, int threads, Call* call) noexcept nogil:
    """Fill x and the figures, or set the failure."""
    cdef Py_ssize_t matrices = q.problem.matrices.size
    cdef double work = work_of_fit(&q.problem)
    cdef Arena arena = empty_arena()
    cdef FitTasks tasks
    tasks.fits = q
    tasks.batched = _suits_batched(q)
    tasks.per_task = <Py_ssize_t>(4.0 * WORK_PER_THREAD / work) + 1
    tasks.threads = (
        1 if tasks.batched or (matrices >= threads and work < WORK_FOR_TEAM) else threads)
    tasks.team.threads = threads if tasks.threads == 1 else 1
    tasks.team.call = call
    tasks.mask_bytes = tasks.team.private_bytes = 0
    if tasks.batched:
        q.problem.routes = VIA_BATCHED
        tasks.per_task = round_up(tasks.per_task, MAX_LANES)
        tasks.mask_bytes = round_up(min(tasks.per_task, matrices), CACHE_LINE)
        tasks.team.private_bytes = tasks.mask_bytes + batched.fit_scratch_bytes(q)
    tasks.team.private = exchange(&arena, tasks.team.private_bytes * tasks.team.threads)
    if not arena.block:
        record(&q.problem, out_of_memory(arena.used))
        return
    run_tasks(&tasks.team, pieces(matrices, tasks.per_task), work * matrices, _fit_task, &tasks)
    release(arena.block)
