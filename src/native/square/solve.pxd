# A whole solve: one square matrix and its right-hand sides.
#
# The matrix is factored and judged (factors.pxd), and its right-hand sides are solved and refined
# (attempt.pxd). Those that stall get the next `Attempt` of the list, until none is left.

from layout.matrix cimport Ordering
from layout.operand cimport Operand
from layout.problem cimport (
    ILL_CONDITIONED, INTERRUPTED, NO_FAILURE, RAISE, STALLED, VIA_SKEEL, WARN, Failure, Offsets,
    Problem, fail_rhs, failure_of, locate, record, report_at, system_at,
)
from layout.request cimport BACKWARD, UNREFINED, Request, Targets
from machine.scalar cimport is_complex, is_single
from machine.tuning cimport MIXED_COMPLEX, MIXED_SIZE
from square.attempt cimport attempt, enlist, refinement_for
from square.factors cimport (
    AS_SET, BY_MAXIMA, BY_SOLUTION, FactorStore, System, estimated, exact_verdict, factor,
    guide_by_solution, judge, lift_diagonal, match, no_system, order_zeros, system_of, take_scales,
)
from square.policy cimport (
    accepts_any_answer, is_final, may_diverge, rcond_floor, solve_targets, with_factors,
)
from square.refinement cimport ACCEPTABLE, Refinement, begin_refinement
from square.report cimport assess
from square.workspace cimport Workspace, list_answers, read_matrix

# From the cheapest to the dearest.
cdef enum Attempt:
    IN_SINGLE
    IN_DOUBLE
    # What has been dropped as noise may have been real.
    KEEPING_NOISE
    SCALED_BY_MATCHING
    # By the solution of the first right-hand side that has stalled, each time.
    SCALED_BY_SOLUTION
    SCALED_BY_SOLUTION_AGAIN
    ATTEMPTS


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
    cdef Failure refusal = system.failure
    if p.errors == WARN and refusal.reason == ILL_CONDITIONED:
        system.failure = exact_verdict(&system, &w.team)
        if not system.failure.reason:
            lift_diagonal(&system.factors.lq)
            refusal.system = system_at(p, at.x)
            record(p, refusal)
    return system


cdef inline System first_system(Workspace* w, Problem* p, Offsets at) noexcept nogil:
    """The matrix at `at`, with the cheapest factors that pass the verdict."""
    cdef double floor = rcond_floor(&p.request, single=True)
    cdef Operand a
    cdef Failure failure = read_matrix(w, p, at, &a)
    cdef System system
    if failure.reason:
        return no_system(failure)
    if p.given:
        return system_of(a, p.given, p.adjoint)
    a = order_zeros(&w.store, a)
    if _single_pays(p, w.store.own.lq.ordering):
        system = factor(&w.store, a, BY_MAXIMA, single=True, floor=floor)
        system = estimated(&w.store, system, floor)
        if system.failure.reason or system.condition.rcond >= floor:
            return system
    return _judged(w, p, at, a)


cdef inline bint _aim_at_solution(
    Workspace* w, Problem* p, Offsets at, System* system,
) noexcept nogil:
    """Set up a scaling by the first answer; or return False if that is of no use."""
    cdef Refinement job = refinement_for(w, p, system, solve_targets(p))
    enlist(&job, p, at, w.answers, 1)
    begin_refinement(&job, 1, resumed=True)
    if not job.going or not guide_by_solution(&job.chunk.y, system.unknowns, w.store.guide):
        return False
    take_scales(&w.store, system)
    return True


cdef inline System _system_for(
    Attempt which, Workspace* w, Problem* p, Offsets at, System last,
) noexcept nogil:
    """From the system of the attempt before. It has no factors if this one is of no use."""
    cdef FactorStore* store = &w.store
    cdef Operand a = last.a
    cdef System system = no_system(failure_of(NO_FAILURE, 0))
    if which == KEEPING_NOISE:
        return last
    if last.factors == p.given:
        a = order_zeros(store, a)
    if which == IN_DOUBLE:
        return _judged(w, p, at, a)
    if which == SCALED_BY_MATCHING:
        if not last.matched and match(store, a):
            system = factor(store, a, AS_SET, single=False, floor=0)
    elif _aim_at_solution(w, p, at, &last):
        store.routes |= VIA_SKEEL
        system = factor(store, a, BY_SOLUTION, single=False, floor=0)
    return estimated(store, system, rcond_floor(&p.request, single=False))


cdef inline System solve_with(
    Workspace* w, Problem* p, Offsets at, System system, Targets targets, Py_ssize_t count,
    bint resumed,
) noexcept nogil:
    """Take the first `count` of w.answers through the attempts, starting with this system.

    Returns the last system that was made.
    """
    cdef double rcond = system.condition.rcond
    cdef int which = IN_SINGLE if system.condition.single else IN_DOUBLE
    cdef System following
    cdef Targets aim
    cdef Py_ssize_t i
    count = attempt(w, p, at, &system, with_factors(targets, system.condition), count, resumed)
    for which in range(which + 1, ATTEMPTS):
        if not count or (which > IN_DOUBLE and is_final(&p.request, rcond)):
            break
        following = _system_for(<Attempt>which, w, p, at, system)
        if following.failure.reason:
            return following
        if not following.factors:
            continue
        following.condition.fills_zeros = system.condition.fills_zeros
        system = following
        if which == IN_DOUBLE:
            rcond = system.condition.rcond
        elif not system.condition.rcond or (
            which == SCALED_BY_MATCHING and may_diverge(system.condition.rcond)
        ):
            continue
        aim = with_factors(targets, system.condition)
        aim.drops_noise &= which != KEEPING_NOISE
        count = attempt(w, p, at, &system, aim, count, resumed=False)
    for i in range(count):
        if w.answers[i].quality != ACCEPTABLE and not accepts_any_answer(&p.request, rcond):
            fail_rhs(p, locate(&p.rhs, w.answers[i].index, at).x, failure_of(STALLED, rcond))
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
        system = solve_with(w, p, at, system, solve_targets(p), count, resumed=False)
    if p.reports and not system.failure.reason:
        # The last factors may be the better ones to measure on; if not, go back to the first.
        if may_diverge(system.condition.rcond) and not may_diverge(start.condition.rcond):
            system = first_system(w, p, at)
    if p.reports and not system.failure.reason:
        assess(w, p, at, &system, list_answers(w, first, last, NULL), start.closer_rcond)
    fail_matrix(p, at, first, last, system.failure)
    return start.closer_rcond
