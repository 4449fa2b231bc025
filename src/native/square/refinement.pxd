# Refining a *chunk* of right-hand sides together, each held as a row.
#
#     begin_refinement, then in turn: solve with r, take_solves; find residuals, take_residuals
#
# The solves and the residuals are the caller's, so nothing here knows the matrix or its factors.
# A right-hand side that does not converge has *stalled*, and the result holds its best answer.

from libc.float cimport DBL_MIN, FLT_MIN
from libc.math cimport INFINITY, fabs

from householder._simd cimport dense
from layout.matrix cimport Matrix, Ordering, Row, clear_row, copy_row, row_of, take_rows
from layout.problem cimport NOT_FINITE, NO_FAILURE, OVERFLOW, Problem, Reason
from layout.request cimport (
    CONVERGED, CORRECTING, EXACT, HARMLESS_GAIN, INVERSE, MEASURING, NO_PROGRESS, UNREFINED,
    Progress, Targets, new_progress,
)
from layout.square cimport RhsPlace
from machine.arena cimport Arena, take
from machine.scalar cimport Kind, is_single, pieces
from machine.team cimport Team, run_tasks
from square.convergence cimport is_going, take_correction, take_residual
from square.policy cimport (
    FactorCondition, harmless_gain, is_close_enough, is_trusted, largest_rhs, may_diverge,
    may_hide_noise, negligible_share, residual_doubt,
)

cdef enum:
    RHS_PER_TASK = 16

# A SUSPECT answer has converged, but the scales may have cost it its leading digits.
cdef enum Quality:
    UNSOLVED, POOR, SUSPECT, ACCEPTABLE

# What the result holds for the right-hand side of this index; and the corrections that went into
# it, and its backward error.
ctypedef struct Answer:
    Py_ssize_t index
    Quality quality
    int corrections
    double error

# A right-hand side in a chunk. It fails if it is not finite, or its solution is not.
ctypedef struct Rhs:
    RhsPlace place
    Answer answer
    Progress progress
    Reason failure

# Room for `capacity` right-hand sides: a record for each, and a row of each matrix.
ctypedef struct Chunk:
    Py_ssize_t capacity
    Rhs* rhs
    Matrix b, y, y_low, dropped, r, bounds

ctypedef struct Refinement:
    Chunk chunk
    Problem* problem
    # The scales of the equations and of the unknowns.
    double* equations
    double* unknowns
    # Of the unknowns' scales: the largest, and that over the smallest.
    double largest_scale, spread
    FactorCondition condition
    Targets targets
    # NULL, or the order that tells which zeros of a solution are exact.
    Ordering* ordering
    Team* team
    # Whether the call has so many that they are taken in blocks, however few are still going.
    bint many
    # Whether so many share each correction that tiny entries may be given up; and whether the sure
    # path can take what stalls.
    bint rationed, guarded
    # The bits by which right-hand sides are to be lifted.
    int lift
    # The right-hand sides still going, which are the first ones; and whether y holds them yet.
    Py_ssize_t going
    bint started
    # What `for_each` is doing.
    void (*step)(Refinement* job, Py_ssize_t i) noexcept nogil

ctypedef void (*RhsStep)(Refinement* job, Py_ssize_t i) noexcept nogil


cdef inline void lay_out_chunk(Chunk* chunk, Arena* arena, Py_ssize_t n, Kind kind) noexcept nogil:
    cdef Py_ssize_t count = chunk.capacity
    chunk.rhs = <Rhs*>take(arena, count * sizeof(Rhs))
    chunk.b = take_rows(arena, count, n, kind)
    chunk.y = take_rows(arena, count, n, kind)
    chunk.r = take_rows(arena, count, n, kind)
    chunk.bounds = take_rows(arena, count, n, kind)
    chunk.y_low = take_rows(arena, count, n, kind)
    chunk.dropped = take_rows(arena, count, n, kind)


cdef inline Answer no_answer(Py_ssize_t index) noexcept nogil:
    return Answer(index, quality=UNSOLVED, corrections=0, error=INFINITY)


cdef inline bint has_stalled(Rhs* rhs) noexcept nogil:
    return rhs.progress.state != CONVERGED and rhs.failure == NO_FAILURE


cdef inline void _fail(Rhs* rhs, Reason reason) noexcept nogil:
    rhs.failure = reason
    rhs.progress.state = NO_PROGRESS


cdef inline bint _is_suspect(Refinement* job, Row y) noexcept nogil:
    """Errors are a share of the largest entry of y, and any unknown may have the largest scale."""
    cdef double gain = max(
        harmless_gain(&job.targets, y.length) * job.condition.rcond, <double>HARMLESS_GAIN)
    return job.guarded and job.spread > gain and (
        dense.largest_of(y) > gain * dense.largest_unknown(y, job.unknowns))


cdef inline bint _is_normal(Row x, Kind kind) noexcept nogil:
    """Whether no entry is so small that it is rounded a second time, to a subnormal number."""
    cdef Py_ssize_t j
    for j in range(x.length * x.parts):
        if fabs((<double*>x.data)[j]) <= (FLT_MIN if is_single(kind) else DBL_MIN):
            return False
    return True


cdef inline void _store(Refinement* job, Py_ssize_t i, Quality quality) noexcept nogil:
    cdef Rhs* rhs = job.chunk.rhs + i
    cdef Row y = row_of(&job.chunk.y, i), x = row_of(&job.chunk.bounds, i)
    cdef bint converged = rhs.progress.state == CONVERGED
    cdef bint finite = dense.store_solution(job.problem, &rhs.place, job.unknowns, y, x)
    if converged and _is_suspect(job, y):
        quality = SUSPECT
    rhs.answer = Answer(rhs.answer.index, quality, rhs.progress.corrections, rhs.progress.error)
    if converged and job.targets.goal == EXACT and not _is_normal(x, job.problem.kind):
        rhs.answer.quality = POOR
        rhs.progress.state = NO_PROGRESS
    if finite:
        return
    if not job.guarded or (converged and quality == ACCEPTABLE):
        _fail(rhs, OVERFLOW)
        return
    # It may be noise that overflows. What follows can start from zero.
    clear_row(y)
    dense.store_solution(job.problem, &rhs.place, job.unknowns, y, x)
    rhs.answer.quality = POOR
    rhs.progress.state = NO_PROGRESS


cdef inline void store_if_best(Refinement* job, Py_ssize_t i, bint acceptable) noexcept nogil:
    """For a solution that has not converged."""
    cdef Answer* kept = &job.chunk.rhs[i].answer
    cdef Progress* y = &job.chunk.rhs[i].progress
    cdef Quality quality = ACCEPTABLE if acceptable else POOR
    # The first solution has a small residual in norm, which one that diverges may have lost.
    cdef bint closer = y.error <= kept.error and not (y.far and may_diverge(job.condition.rcond))
    if quality > kept.quality or (quality == kept.quality and closer):
        _store(job, i, quality)


cdef inline void _load(Refinement* job, Py_ssize_t i) noexcept nogil:
    cdef Chunk* chunk = &job.chunk
    cdef Rhs* rhs = chunk.rhs + i
    rhs.progress = new_progress(MEASURING if job.started else CORRECTING)
    rhs.failure = NO_FAILURE
    if not dense.load_rhs(
        job.problem, &rhs.place, job.equations, job.lift,
        largest_rhs(chunk.b.columns, job.condition.rcond), row_of(&chunk.b, i), row_of(&chunk.r, i),
    ):
        _fail(rhs, NOT_FINITE)
    elif job.started:
        dense.reload_solution(job.problem, &rhs.place, job.unknowns, row_of(&chunk.y, i))


cdef inline bint is_noisy(Refinement* job, Py_ssize_t i) noexcept nogil:
    """Whether a first solution may have noise in place of zeros or of tiny entries."""
    cdef double span = dense.dynamic_range(row_of(&job.chunk.y, i), job.ordering)
    return may_hide_noise(span, job.condition.single)


cdef inline bint _needs_measuring(Refinement* job, Py_ssize_t i) noexcept nogil:
    """An inverse is probed afterwards, but a probe cannot see entries near the rounding level."""
    if job.targets.goal == INVERSE:
        return job.condition.fills_zeros and is_noisy(job, i)
    return job.targets.goal != UNREFINED


cdef inline bint _may_be_rounded(Refinement* job, Row y) noexcept nogil:
    """Whether a residual of 32 digits can show the last bit of its smallest entry."""
    return is_trusted(job.condition) and dense.dynamic_range(y, NULL) * residual_doubt(
        y.length, job.condition.rcond, job.largest_scale) < job.targets.eps


cdef inline void _take_solution(Refinement* job, Py_ssize_t i) noexcept nogil:
    cdef Progress* y = &job.chunk.rhs[i].progress
    copy_row(row_of(&job.chunk.y, i), row_of(&job.chunk.r, i))
    if job.targets.goal == EXACT and not _may_be_rounded(job, row_of(&job.chunk.y, i)):
        y.state = NO_PROGRESS
        _store(job, i, POOR)
    elif _needs_measuring(job, i):
        y.state = MEASURING
    else:
        y.state = CONVERGED
        _store(job, i, ACCEPTABLE)


cdef inline void _take_correction(Refinement* job, Py_ssize_t i) noexcept nogil:
    cdef Progress* y = &job.chunk.rhs[i].progress
    take_correction(
        y, &job.targets, row_of(&job.chunk.y, i), row_of(&job.chunk.y_low, i),
        row_of(&job.chunk.dropped, i), row_of(&job.chunk.r, i), job.unknowns, job.condition.rcond)
    if y.state != MEASURING:
        _store(job, i, ACCEPTABLE if y.state == CONVERGED else POOR)


cdef inline bint _gives_up_the_rest(Refinement* job, Py_ssize_t i) noexcept nogil:
    """If the equations that do not hold concern only negligible entries, set those to zero."""
    cdef Chunk* chunk = &job.chunk
    cdef Progress* y = &chunk.rhs[i].progress
    if not (job.rationed and is_close_enough(&job.targets, y) and y.error < INFINITY):
        return False
    cdef double unmet = dense.largest_unmet(
        row_of(&chunk.r, i), row_of(&chunk.bounds, i), job.targets.error)
    return dense.drop_if_negligible(
        row_of(&chunk.y, i), job.unknowns, unmet / job.condition.rcond, negligible_share(y))


cdef inline bint converges(Refinement* job, Py_ssize_t i) noexcept nogil:
    """Take in its residual; and if that is good enough, store it."""
    cdef Chunk* chunk = &job.chunk
    cdef Progress* y = &chunk.rhs[i].progress
    take_residual(y, &job.targets, row_of(&chunk.r, i), row_of(&chunk.bounds, i))
    if y.state != CONVERGED and not _gives_up_the_rest(job, i):
        return False
    y.state = CONVERGED
    _store(job, i, ACCEPTABLE)
    return True


cdef inline void _take_residual(Refinement* job, Py_ssize_t i) noexcept nogil:
    cdef Progress* y = &job.chunk.rhs[i].progress
    if not converges(job, i) and (y.state == NO_PROGRESS or may_diverge(job.condition.rcond)):
        store_if_best(job, i, acceptable=y.error <= 2 * job.targets.eps)


cdef inline void _each_task(void* data, Py_ssize_t index, int _thread) noexcept nogil:
    cdef Refinement* job = <Refinement*>data
    cdef Py_ssize_t i
    for i in range(index * RHS_PER_TASK, min((index + 1) * RHS_PER_TASK, job.going)):
        job.step(job, i)


cdef inline void _move(Chunk* chunk, Py_ssize_t source, Py_ssize_t target) noexcept nogil:
    """The rows are copied, and the records exchanged."""
    cdef Matrix* matrices[5]
    cdef int m
    matrices[:] = [&chunk.b, &chunk.y, &chunk.r, &chunk.dropped, &chunk.y_low]
    chunk.rhs[source], chunk.rhs[target] = chunk.rhs[target], chunk.rhs[source]
    for m in range(5):
        copy_row(row_of(matrices[m], target), row_of(matrices[m], source))


cdef inline void for_each(Refinement* job, RhsStep step) noexcept nogil:
    """Step the right-hand sides that are going, then move those that still are to the front."""
    cdef Chunk* chunk = &job.chunk
    cdef Py_ssize_t i = 0
    job.step = step
    run_tasks(
        job.team, pieces(job.going, RHS_PER_TASK), 100.0 * job.going * (chunk.b.columns + 32),
        _each_task, job)
    if job.team.call.interrupted:
        job.going = 0
    while i < job.going:
        if is_going(&chunk.rhs[i].progress):
            i += 1
            continue
        job.going -= 1
        if is_going(&chunk.rhs[job.going].progress):
            _move(chunk, job.going, i)
    chunk.y.rows = chunk.r.rows = job.going


cdef inline void begin_refinement(Refinement* job, Py_ssize_t count, bint resumed) noexcept nogil:
    """Load b and r for the first `count` records; and if `resumed`, y from the result."""
    cdef Py_ssize_t i
    cdef bint lifted = True
    job.going = count
    job.started = resumed
    for_each(job, _load)
    for i in range(job.going):
        lifted &= job.chunk.rhs[i].place.lifted
    # Factors that may have no correct digit can leave no room to lift, but have little to lose.
    job.targets.flushed = lifted or job.targets.diverging


cdef inline void take_solves(Refinement* job) noexcept nogil:
    """The rows r have been turned into first solutions, or into corrections."""
    if job.started:
        for_each(job, _take_correction)
    else:
        for_each(job, _take_solution)
    job.started = True


cdef inline void take_residuals(Refinement* job) noexcept nogil:
    """The rows r and bounds have been filled."""
    for_each(job, _take_residual)
