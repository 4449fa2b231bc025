# One matrix and its sides, from the first reduction to the last resort.
#
# Sides that stall on a single-precision reduction get a double one. Those that stall
# there get the matrix scaled by a stalled solution and reduced again. What still has
# not met its goal is accepted only if it is settled.

from libc.float cimport DBL_EPSILON

from condition cimport DEFAULT_TOL
from determinant cimport determinant
from matrix cimport row_of
from problem cimport (
    BACKWARD, DETERMINANT, FORWARD, INVERSE, LOG_DETERMINANT, UNREFINED, Goal, Offsets,
    Problem, fail_side, failure_of, is_moot, locate, report_at,
)
from refinement cimport attempt
from report cimport assess
from scalar cimport eps_of, is_single
from team cimport interrupted
from vec cimport wide
from verdict cimport (
    RESCALES, factorize, guide_by_solution, is_uneven, judge, prepare,
)
from workspace cimport Workspace


cdef inline Py_ssize_t _first_unsettled(Workspace* w, Py_ssize_t count) noexcept nogil:
    cdef Py_ssize_t slot
    for slot in range(count):
        if not w.sides[slot].stored_settled:
            return slot
    return -1


cdef inline bint _rescue(Workspace* w, Py_ssize_t* count, Goal goal, wide* _) noexcept nogil:
    """Attempt the stalled sides under new scalings. False if the work cannot go on."""
    cdef double floor = DEFAULT_TOL * DBL_EPSILON
    cdef Py_ssize_t slot = _first_unsettled(w, count[0]), before
    cdef int idle = 0
    # One scaling can suit one settled side, but not many.
    if slot < 0 and not w.many:
        slot = 0
    while count[0] and slot >= 0 and idle < RESCALES:
        if not guide_by_solution(w, row_of(&w.residual.y, slot, _)):
            break
        if not factorize(w, False, True, 0, floor, _):
            return False
        if w.own.rcond == 0:
            break
        before = count[0]
        count[0] = attempt(w, before, goal, floor, _)
        idle += count[0] == before
        slot = _first_unsettled(w, count[0])
    return True


cdef inline bint _solve_chunk(Workspace* w, Py_ssize_t count, wide* _) noexcept nogil:
    """Solve the first `count` sides. False if the matrix as a whole fails."""
    cdef Problem* p = w.p
    cdef Goal goal = p.goal
    cdef Py_ssize_t slot
    w.uneven = is_uneven(w)
    if goal == INVERSE:
        goal = BACKWARD if w.uneven or is_single(w.now.f.kind) else UNREFINED
    count = attempt(w, count, goal, 0, _)
    if count and is_single(w.now.f.kind):
        w.prepared = judge(w, False, 0, _)
        if not w.prepared:
            return False
        count = attempt(w, count, goal, 0, _)
    cdef double rcond = w.now.rcond
    # A caller who lowered the tolerance this far has asked for an approximate answer.
    cdef bint lenient = goal != FORWARD and (p.tol == 0 or rcond < DEFAULT_TOL * eps_of(p.kind))
    if count and not _rescue(w, &count, goal, _):
        return False
    for slot in range(count):
        if not (w.sides[slot].stored_settled or lenient):
            fail_side(p, w.sides[slot].x_offset, failure_of("stalled", rcond), _)
    return True


cdef inline void _enlist(
    Workspace* w, Offsets at, Py_ssize_t first, Py_ssize_t count,
) noexcept nogil:
    cdef Py_ssize_t slot
    cdef Offsets side
    for slot in range(count):
        side = locate(&w.p.sides, first + slot, at)
        w.sides[slot].b_offset, w.sides[slot].x_offset = side.b, side.x
        w.sides[slot].stored = False


cdef inline bint _report_chunk(
    Workspace* w, Offsets at, Py_ssize_t first, Py_ssize_t count, wide* _,
) noexcept nogil:
    # A rescue that solved its sides leaves the better reduction to measure them on.
    if w.now.rcond < DEFAULT_TOL * DBL_EPSILON and not prepare(w, w.a.data, _):
        return False
    _enlist(w, at, first, count)
    assess(w, count, _)
    return True


cdef inline void solve_sides(
    Workspace* w, Offsets at, Py_ssize_t first, Py_ssize_t last, bint solved, wide* _,
) noexcept nogil:
    """Solve sides first..last of the matrix at `at`; if `solved`, only report on them."""
    cdef Problem* p = w.p
    cdef Py_ssize_t start = first, count, slot
    cdef bint going = True
    while going and start < last:
        if start > first and (interrupted(w.team.call) or is_moot(p, w.sides[0].x_offset)):
            return
        count = min(last - start, w.chunk)
        going = prepare(w, p.a.data + at.a, _)
        if going and p.goal >= DETERMINANT:
            determinant(w.now, 0, p.goal == LOG_DETERMINANT, <wide*>p.x + at.x)
            return
        _enlist(w, at, start, count)
        if going and p.reports:
            for slot in range(count):
                report_at(p, w.sides[slot].x_offset).rcond = w.reported_rcond
        going = going and (solved or _solve_chunk(w, count, _))
        going = going and (not p.reports or _report_chunk(w, at, start, count, _))
        start += count
    if going or w.team.call.interrupted:
        return
    for slot in range(first, last if p.keep_going else first + 1):
        start = locate(&p.sides, slot, at).x
        fail_side(p, start, w.failure, _)
        if p.reports:
            report_at(p, start).rcond = w.failure.rcond
