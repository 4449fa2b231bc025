# An *attempt* refines right-hand sides on one factorization, a chunk at a time, as far as it can.

from libc.math cimport INFINITY
from libc.string cimport memset

from householder._simd cimport dense
from layout.matrix cimport Row, row_of
from layout.problem cimport (
    VIA_EXTENDED_RESIDUAL, VIA_RESIDUAL, Offsets, Problem, fail_rhs, failure_of, is_overtaken,
    locate, report_at,
)
from layout.request cimport (
    BACKWARD, CONVERGED, EXTRA, LAST_BIT, NO_PROGRESS, SMALL, UNREFINED, Targets, sure_rounding_of,
)
from layout.square cimport Residual, RhsPlace
from machine.scalar cimport pseudorandom, round_up
from machine.team cimport interrupted, took
from machine.tuning cimport BLOCKED_RHS, PADDING
from square.factors cimport System
from square.policy cimport (
    LEADING_DIGITS, is_trusted, lift_for, may_diverge, needs_extended_residual, residual_doubt,
    with_factors,
)
from square.refinement cimport (
    ACCEPTABLE, POOR, SUSPECT, Answer, Refinement, Rhs, begin_refinement, has_stalled, is_noisy,
    take_residuals, take_solves,
)
from square.workspace cimport Workspace

# The error of a stored solution, as a share of its largest entry: by one correction; and the most
# by which that can be off.
ctypedef struct ErrorEstimate:
    double found, doubt


cdef inline bint is_guarded(Problem* p, System* system) noexcept nogil:
    """Whether the sure path takes what stalls. Under `tol`, only "extra" asks for that."""
    return p.request.goal == EXTRA or (
        p.request.goal != UNREFINED and not may_diverge(system.condition.rcond))


cdef inline Refinement refinement_for(
    Workspace* w, Problem* p, System* system, Targets targets,
) noexcept nogil:
    cdef double least, most
    dense.span_of(system.unknowns, p.a.rows, &least, &most)
    return Refinement(
        w.chunk, p, system.equations, system.unknowns, largest_scale=most,
        spread=most / least, condition=system.condition, targets=targets,
        ordering=system.factors.lq.ordering, team=&w.team, many=p.rhs.size >= BLOCKED_RHS,
        rationed=targets.goal < LAST_BIT and p.k > SMALL, guarded=is_guarded(p, system), lift=0,
        going=0, started=False, step=NULL)


cdef inline void enlist(Refinement* job, Offsets at, Py_ssize_t i, Answer answer) noexcept nogil:
    """Fill a record of the chunk with a right-hand side of the matrix at `at`."""
    at = locate(&job.problem.rhs, answer.index, at)
    job.chunk.rhs[i].place = RhsPlace(at.b, at.x, shift=0, lifted=False)
    job.chunk.rhs[i].answer = answer


cdef inline void fill_probe(Row row, Py_ssize_t seed) noexcept nogil:
    """With real pseudo-random numbers."""
    cdef Py_ssize_t j
    memset(row.data, 0, round_up(row.length, PADDING) * row.parts * sizeof(double))
    for j in range(row.length):
        (<double*>row.data)[j * row.parts] = pseudorandom(seed * row.length + j)


cdef inline void solve_rows(Refinement* job, System* system) noexcept nogil:
    """Multiply the rows r by the inverse."""
    dense.solve_rows(
        &job.chunk.r, &system.factors.lq, system.adjoint, job.many, job.targets.flushed, job.team)


cdef inline void find_residuals(
    Refinement* job, System* system, bint extended, bint corrected,
) noexcept nogil:
    """Fill the rows r and bounds. Only solutions that have been corrected have a low half."""
    cdef Residual rows = Residual(
        system.a, row_scale=system.equations, column_scale=system.unknowns, team=job.team,
        b=job.chunk.b, y=job.chunk.y, r=job.chunk.r, bounds=job.chunk.bounds, extended=extended,
        y_low=job.chunk.y_low, lone=job.chunk.capacity == 1, flushed=job.targets.flushed)
    if not (extended and corrected):
        rows.y_low.data = NULL
    dense.compute_residuals(&rows)


cdef inline void _refine(Workspace* w, Refinement* job, System* system) noexcept nogil:
    cdef int corrections = 0
    cdef bint noisy = False, extended
    cdef Py_ssize_t i
    if job.going and not job.started:
        solve_rows(job, system)
        take_solves(job)
    if job.targets.goal == BACKWARD:
        for i in range(job.going):
            noisy = noisy or is_noisy(job, i)
    while job.going:
        extended = needs_extended_residual(&job.targets, corrections, noisy)
        took(w.team.call, VIA_EXTENDED_RESIDUAL if extended else VIA_RESIDUAL)
        find_residuals(job, system, extended, corrections > 0)
        take_residuals(job)
        if job.going:
            solve_rows(job, system)
            take_solves(job)
        corrections += 1


cdef inline ErrorEstimate error_of(Refinement* job, Py_ssize_t i) noexcept nogil:
    """Once y is a stored solution, and r its correction from a residual of 32 digits."""
    cdef Row y = row_of(&job.chunk.y, i), d = row_of(&job.chunk.r, i)
    cdef double size = dense.largest_unknown(y, job.unknowns), rcond = job.condition.rcond
    cdef double doubt = sure_rounding_of(d.length, job.condition.single) / rcond
    doubt *= dense.largest_of(d)
    doubt += residual_doubt(d.length, rcond, job.largest_scale) * dense.largest_of(y)
    if not (size > 0 and is_trusted(job.condition) and dense.is_finite(d)):
        return ErrorEstimate(found=0, doubt=INFINITY)
    return ErrorEstimate(found=dense.largest_unknown(d, job.unknowns) / size, doubt=doubt / size)


cdef inline void _try_suspects(Refinement* job, System* system, Py_ssize_t size) noexcept nogil:
    """Of the chunk's answers, a suspect one counts as stalled unless it has its leading digits."""
    cdef Rhs* rhs = job.chunk.rhs
    cdef Py_ssize_t count = 0, i
    cdef ErrorEstimate error
    cdef bint sound
    for i in range(size):
        if rhs[i].answer.quality == SUSPECT:
            rhs[count], rhs[i] = rhs[i], rhs[count]
            count += 1
    if not count:
        return
    begin_refinement(job, count, resumed=True)
    find_residuals(job, system, extended=True, corrected=False)
    solve_rows(job, system)
    for i in range(job.going):
        error = error_of(job, i)
        sound = (error.found + error.doubt) * LEADING_DIGITS <= 1
        rhs[i].answer.quality = ACCEPTABLE if sound else POOR
        rhs[i].progress.state = CONVERGED if sound else NO_PROGRESS


cdef inline Py_ssize_t attempt(
    Workspace* w, Problem* p, Offsets at, System* system, Targets targets, Py_ssize_t count,
    bint resumed,
) noexcept nogil:
    """Refine the first `count` of w.answers; if `resumed`, from what the result holds.

    Returns how many have stalled, which are now the first. Those that fail are recorded in p.
    """
    cdef Refinement job = refinement_for(w, p, system, with_factors(targets, system.condition))
    cdef Py_ssize_t first = 0, stalled = 0, size, i
    cdef Rhs* rhs
    job.lift = lift_for(job.largest_scale)
    while first < count:
        size = min(count - first, w.chunk.capacity)
        for i in range(size):
            enlist(&job, at, i, w.answers[first + i])
        if first and (interrupted(w.team.call) or is_overtaken(p, w.chunk.rhs.place.x)):
            break
        begin_refinement(&job, size, resumed)
        _refine(w, &job, system)
        if not w.team.call.interrupted:
            _try_suspects(&job, system, size)
        if w.team.call.interrupted:
            break
        for i in range(size):
            rhs = w.chunk.rhs + i
            if rhs.failure:
                fail_rhs(p, rhs.place.x, failure_of(rhs.failure, system.condition.rcond))
            elif p.reports:
                report_at(p, rhs.place.x).refinements = rhs.answer.corrections
            if has_stalled(rhs):
                w.answers[stalled] = rhs.answer
                stalled += 1
        first += size
    return 0 if w.team.call.interrupted else stalled
