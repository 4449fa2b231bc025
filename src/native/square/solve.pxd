# A whole solve: one square matrix and its right-hand sides.
#
# The matrix is factored and judged (factors.pxd). Its right-hand sides take the *fast path*: they
# are solved, and refined in floating point (attempt.pxd). Those that stall there, or whose last bit
# stays in doubt, take the *sure path* (sure.pxd). On the way, single precision gives way to double.

from libc.float cimport DBL_EPSILON
from libc.math cimport INFINITY

from layout.matrix cimport Ordering, row_of
from layout.operand cimport Operand
from layout.problem cimport (
    ILL_CONDITIONED, INTERRUPTED, NO_FAILURE, RAISE, STALLED, VIA_SKEEL, WARN, Failure, Offsets,
    Problem, fail_rhs, failure_of, locate, record, report_at, system_at,
)
from layout.request cimport BACKWARD, EXACT, EXTRA, LAST_BIT, UNREFINED, Request, Targets
from machine.scalar cimport is_complex, is_single
from machine.team cimport took
from machine.tuning cimport MIXED_COMPLEX, MIXED_SIZE
from square.attempt cimport attempt, fill_probe, is_guarded, refinement_for, solve_rows
from square.factors cimport (
    BY_MAXIMA, BY_SOLUTION, System, estimated, factor, guide_by_solution, judge, lift_diagonal,
    no_system, order_zeros, system_of, take_scales,
)
from square.policy cimport MAX_RESCALINGS, NEAR_TOL, accepts_any_answer, rcond_floor, targets_for
from square.refinement cimport ACCEPTABLE, Refinement
from square.report cimport assess
from square.sure cimport store_answer, take_sure_path
from square.workspace cimport Workspace, list_answers, read_matrix


cdef inline bint _single_pays(Problem* p, Ordering* ordering) noexcept nogil:
    """Whether factoring in single precision saves more than the extra refinement costs."""
    cdef double n = p.a.rows
    # A dense matrix of this size has as much factoring for each pass that refinement makes.
    if ordering:
        n = 1.5 * ordering.work / (n * n)
    return p.request.goal >= BACKWARD and p.rhs.size <= 1 + n / 96 and n >= (
        MIXED_COMPLEX if is_complex(p.kind) else MIXED_SIZE)


cdef inline System _judged(Workspace* w, Problem* p, Offsets at, Operand a) noexcept nogil:
    """`judge`; but under WARN, a refusal is only a warning unless the matrix is singular."""
    cdef Request request = p.request
    cdef bint single = request.goal == UNREFINED and is_single(p.kind)
    # Factors that were given have had their verdict.
    if p.given:
        request.tol = 0
    cdef System system = judge(&w.store, a, &request, single, anyway=p.errors == WARN)
    if p.errors == WARN and system.failure.reason == ILL_CONDITIONED:
        lift_diagonal(&system.factors.lq)
        system.failure.system = system_at(p, at.x)
        record(p, system.failure)
        system.failure = failure_of(NO_FAILURE, 0)
    return system


cdef inline System first_system(Workspace* w, Problem* p, Offsets at) noexcept nogil:
    """The matrix at `at`, with the cheapest factors that pass the verdict."""
    cdef double floor = rcond_floor(&p.request, single=True)
    cdef Operand a
    cdef System system
    if not read_matrix(w, p, at, &a):
        return no_system(INTERRUPTED)
    if p.given:
        return system_of(a, p.given, p.adjoint)
    a = order_zeros(&w.store, a)
    if _single_pays(p, w.store.own.lq.ordering):
        system = factor(&w.store, a, BY_MAXIMA, single=True, floor=floor)
        system = estimated(&w.store, system, floor)
        if system.failure.reason or system.condition.rcond >= floor:
            return system
    return _judged(w, p, at, a)


cdef inline Operand _own_order(Workspace* w, Problem* p, System* system) noexcept nogil:
    """Its matrix, ready to be factored again."""
    return order_zeros(&w.store, system.a) if system.factors == p.given else system.a


cdef inline System _scaled_by_solution(
    Workspace* w, Problem* p, System system, int seed,
) noexcept nogil:
    """By that for a probe. It shows how unknowns grow along a chain, which a matching cannot."""
    cdef Refinement job = refinement_for(w, p, &system, targets_for(p.request))
    job.chunk.r.rows = 1
    fill_probe(row_of(&job.chunk.r, 0), seed)
    solve_rows(&job, &system)
    if not guide_by_solution(&job.chunk.r, system.unknowns, w.store.guide):
        return system
    take_scales(&w.store, &system)
    took(w.team.call, VIA_SKEEL)
    system = factor(&w.store, _own_order(w, p, &system), BY_SOLUTION, single=False, floor=0)
    return estimated(&w.store, system, rcond_floor(&p.request, single=False))


cdef inline void _refuse(
    Workspace* w, Problem* p, Offsets at, Py_ssize_t count, double rcond,
) noexcept nogil:
    """Those that both paths have left, unless the caller can do with the best that was found."""
    cdef Py_ssize_t x, i
    for i in range(count):
        x = locate(&p.rhs, w.answers[i].index, at).x
        if w.answers[i].quality != ACCEPTABLE and not accepts_any_answer(&p.request, rcond):
            fail_rhs(p, x, failure_of(STALLED, rcond))
            if p.reports:
                report_at(p, x).error_bound = INFINITY


cdef inline System solve_with(
    Workspace* w, Problem* p, Offsets at, System system, Targets targets, Py_ssize_t count,
    bint resumed,
) noexcept nogil:
    """Solve for the first `count` of w.answers, starting with this system. Returns the last one."""
    count = attempt(w, p, at, &system, targets, count, resumed)
    if count and system.condition.single and targets.goal == EXACT:
        count = take_sure_path(w, p, at, &system, count, store_answer)
    if count and system.condition.single:
        system = _judged(w, p, at, _own_order(w, p, &system))
        if system.failure.reason:
            return system
        count = attempt(w, p, at, &system, targets, count, resumed=False)
    cdef double rcond = system.condition.rcond
    cdef int scalings = 0
    if count and is_guarded(p, &system):
        count = take_sure_path(w, p, at, &system, count, store_answer)
    # Only a matrix near or under `tol` gets this far. Each new scaling has other rounding errors.
    while count and p.request.goal == EXTRA and scalings < MAX_RESCALINGS:
        system = _scaled_by_solution(w, p, system, seed=scalings)
        if system.failure.reason:
            return system
        count = take_sure_path(w, p, at, &system, count, store_answer)
        scalings += 1
    if count and p.request.goal == EXACT and rcond < NEAR_TOL * DBL_EPSILON:
        targets.goal = LAST_BIT
        count = attempt(w, p, at, &system, targets, count, resumed=False)
    _refuse(w, p, at, count, rcond)
    return system


cdef inline void fail_matrix(
    Problem* p, Offsets at, Py_ssize_t first, Py_ssize_t last, Failure failure,
) noexcept nogil:
    """Record the failure, if it is one, for right-hand sides first..last."""
    cdef Py_ssize_t rhs, x
    if failure.reason == NO_FAILURE or failure.reason == INTERRUPTED:
        return
    for rhs in range(first, first + 1 if p.errors == RAISE else last):
        x = locate(&p.rhs, rhs, at).x
        fail_rhs(p, x, failure)
        if p.reports:
            report_at(p, x).rcond = failure.rcond


cdef inline double solve_matrix(
    Workspace* w, Problem* p, Offsets at, Py_ssize_t first, Py_ssize_t last, char* unsolved,
) noexcept nogil:
    """For right-hand sides first..last of the matrix at `at`; or those flagged in `unsolved`.

    Returns the closer estimate of rcond. Failures are recorded in p.
    """
    cdef System start = first_system(w, p, at), system = start
    cdef Py_ssize_t count
    if not system.failure.reason:
        count = list_answers(w, first, last, unsolved)
        system = solve_with(w, p, at, system, targets_for(p.request), count, resumed=False)
    if p.reports and not system.failure.reason:
        assess(w, p, at, &system, list_answers(w, first, last, NULL), start.closer_rcond)
    fail_matrix(p, at, first, last, system.failure)
    return start.closer_rcond
