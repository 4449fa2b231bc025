# Iterative refinement: y += A^-1 (b - A y), for every goal and precision.
#
# An *attempt* refines a chunk of sides on one reduction. Each side ends it *finished*,
# with its goal met, or *stalled*, with its best answer so far left in x. A side is
# *settled* when corrections no longer move x, whatever its backward error.

from libc.float cimport DBL_EPSILON, FLT_EPSILON
from libc.math cimport INFINITY
from libc.string cimport memcpy, memset

from doubled cimport correct_doubled
from matrix cimport Matrix, row_of
from operand cimport adjoint_of
from problem cimport FORWARD, UNREFINED, Goal, fail_side, failure_of, report_at
from residual cimport Residual, backward_error, compute_residuals
from scalar cimport eps_of, is_single, modulus, pieces, round_up, width_of
from sides cimport equation_scales, load_side, store_side, unknown_scales
from team cimport run_tasks
from tuning cimport PADDING
from vec cimport (
    Vec, at_most, both, first_part, larger, largest, load, magnitude, scaled, smaller,
    store, wide,
)
from verdict cimport largest_of, solve_scaled
from workspace cimport Side, Workspace

cdef enum:
    # The backward error aimed at, in eps: half the promise, as the residual is rounded.
    TARGET = 2
    # A backward error of this many eps may be only the rounding of the residual.
    NEARLY = 64
    MAX_STEPS = 60
    MAX_SINGLE_STEPS = 12
    SIDES_PER_TASK = 16

ctypedef struct Attempt:
    Workspace* w
    Goal goal
    Py_ssize_t count
    # Under this rcond, small corrections prove nothing.
    double trusted_rcond
    # Whether y holds no answer yet.
    bint starting


cdef inline Vec[wide] is_noise(Vec[wide] y, Vec[wide] step, Vec[wide] level) noexcept nogil:
    """Which unknowns have no digit that stands above the error of the last correction.

    Reflections leave rounding noise where the solution is exactly zero, and in a sparse
    system that alone holds the backward error at 1. Such unknowns are set to zero.
    """
    return at_most(magnitude(y), smaller(level, magnitude(step) * Vec[wide](4.0)))


cdef inline void correct_side(Workspace* w, Py_ssize_t slot, wide* _) noexcept nogil:
    """Add the correction in r to y, and measure it."""
    cdef Side* side = w.sides + slot
    cdef wide* y = row_of(&w.residual.y, slot, _)
    cdef wide* y_low = row_of(&w.residual.y_low, slot, _)
    cdef wide* d = row_of(&w.residual.r, slot, _)
    cdef double* scale = unknown_scales(w)
    cdef double size = largest_of(d, w.p.n)
    cdef Vec[wide] level = Vec[wide](
        size * min(8 * eps_of(w.now.f.kind) / w.now.rcond, 1.0 / 64) * side.dropping_noise)
    cdef Vec[wide] shrink = Vec[wide](1 / w.top_scale), zero = Vec[wide](0.0)
    cdef Vec[wide] x_size = zero, change = zero, high, low, step, keep
    cdef Py_ssize_t j = 0
    while j < w.p.n:
        high, step = load(y + j), load(d + j)
        low = load(y_low + j) if w.residual.doubled[slot] else zero
        correct_doubled[wide](&high, &low, step)
        keep = ~is_noise[wide](high, step, level)
        store(y + j, both(keep, high))
        if w.residual.doubled[slot]:
            store(y_low + j, both(keep, low))
        keep = scaled(shrink, scale + j)
        x_size = larger(magnitude(high) * keep, x_size)
        change = larger(magnitude(step) * keep, change)
        j += width_of(_)
    side.steps += 1
    side.step_before = side.step
    side.step = side.change = side.worst_change = 0
    if size != 0:
        side.step = size / largest_of(y, w.p.n)
        side.change = first_part(largest(change) / largest(x_size))
        side.worst_change = size / first_part(largest(x_size))


cdef inline void double_precision_of(Workspace* w, Py_ssize_t slot, wide* _) noexcept nogil:
    w.residual.doubled[slot] = True
    memset(row_of(&w.residual.y_low, slot, _), 0, w.residual.y_low.stride * sizeof(wide))


cdef inline void _keep(Attempt* job, Py_ssize_t slot, wide* _) noexcept nogil:
    """Store the side's y as its answer so far."""
    cdef Workspace* w = job.w
    cdef Side* side = w.sides + slot
    if not store_side(w, slot, row_of(&w.residual.y, slot, _)):
        fail_side(w.p, side.x_offset, failure_of("overflow", w.now.rcond), _)
        side.finished = True
    elif w.p.reports:
        report_at(w.p, side.x_offset).refinements = side.steps


cdef inline void _review(Attempt* job, Py_ssize_t slot, wide* _) noexcept nogil:
    """With a fresh residual: finish the side, let it go on, or call it stalled."""
    cdef Workspace* w = job.w
    cdef Side* side = w.sides + slot
    cdef bint single = is_single(w.now.f.kind)
    cdef double error = backward_error(
        row_of(&w.residual.r, slot, _), row_of(&w.residual.bounds, slot, _), w.p.n)
    cdef double gain = 0.25 if single else 0.5
    cdef bint falling = side.steps < (MAX_SINGLE_STEPS if single else MAX_STEPS) and (
        error < gain * side.error or side.step < gain * side.step_before)
    # A single-precision result from a single-precision reduction needs a small forward
    # error to match one computed in double precision; the residual already is doubled.
    cdef bint narrow = single and is_single(w.p.kind)
    cdef double eps = FLT_EPSILON / 8 if narrow else DBL_EPSILON
    cdef bint settled = side.change <= (eps / 2 if job.goal == FORWARD else 4 * eps)
    side.error = error
    if error > TARGET * eps or error != error:
        side.finished = False
    elif narrow or job.goal == FORWARD:
        side.finished = w.now.rcond >= job.trusted_rcond and (
            side.worst_change <= eps / 2 or (settled and not falling))
    else:
        # One more step is cheap beside the error that a single-precision one leaves.
        side.finished = not (single and falling and error > eps)
    if side.finished:
        side.active = False
        _keep(job, slot, _)
    elif falling:
        return
    elif single:
        side.active = False
    else:
        _stall(job, slot, settled, _)


cdef inline bint _meets_given_sides(Workspace* w, Py_ssize_t slot, wide* _) noexcept nogil:
    """Whether every equation whose right side is not zero holds to nearly full accuracy."""
    cdef wide* b = row_of(&w.residual.b, slot, _)
    cdef wide* r = row_of(&w.residual.r, slot, _)
    cdef wide* bounds = row_of(&w.residual.bounds, slot, _)
    cdef Py_ssize_t i
    for i in range(w.p.n):
        if b[i] != 0 and modulus(r[i]) > NEARLY * eps_of(w.p.kind) * modulus(bounds[i]):
            return False
    return True


cdef inline void _stall(Attempt* job, Py_ssize_t slot, bint settled, wide* _) noexcept nogil:
    """Keep the answer if it is the best so far, and go on by other means if any are left."""
    cdef Workspace* w = job.w
    cdef Side* side = w.sides + slot
    # Under uneven scales the unknowns have no common unit, so it is not enough that x
    # as a whole has stopped moving.
    settled = settled and w.now.rcond >= job.trusted_rcond and (
        not w.uneven or _meets_given_sides(w, slot, _))
    # With many sides, the slower means are spent only where they are sure to matter.
    cdef bint persist = side.error == side.error and (
        not w.many or not settled or side.error < NEARLY * DBL_EPSILON)
    if not side.stored or settled > side.stored_settled or (
        settled == side.stored_settled and side.error < side.stored_error
    ):
        side.stored, side.stored_error, side.stored_settled = True, side.error, settled
        _keep(job, slot, _)
    side.error = side.step = INFINITY
    if side.finished or not persist:
        side.active = False
    elif not w.residual.doubled[slot]:
        double_precision_of(w, slot, _)
    else:
        side.active, side.dropping_noise = side.dropping_noise, False


cdef inline void _start_task(void* data, Py_ssize_t index, int _thread, wide* _) noexcept nogil:
    cdef Attempt* job = <Attempt*>data
    cdef Workspace* w = job.w
    cdef Side* side
    cdef Py_ssize_t slot
    for slot in range(index * SIDES_PER_TASK, min((index + 1) * SIDES_PER_TASK, job.count)):
        side = w.sides + slot
        side.active = load_side(w, slot, _)
        side.finished, side.steps, side.dropping_noise = not side.active, 0, True
        side.error = side.step = side.step_before = INFINITY
        side.change = side.worst_change = INFINITY
        w.residual.doubled[slot] = False
        if not side.active:
            fail_side(w.p, side.x_offset, failure_of("not finite", w.now.rcond), _)


cdef inline void _advance_task(void* data, Py_ssize_t index, int _thread, wide* _) noexcept nogil:
    """Take in what the substitution left in r: the first solution, or a correction."""
    cdef Attempt* job = <Attempt*>data
    cdef Workspace* w = job.w
    cdef Py_ssize_t slot
    for slot in range(index * SIDES_PER_TASK, min((index + 1) * SIDES_PER_TASK, job.count)):
        if not job.starting:
            correct_side(w, slot, _)
            continue
        memcpy(
            row_of(&w.residual.y, slot, _), row_of(&w.residual.r, slot, _),
            round_up(w.p.n, PADDING) * sizeof(wide))
        if job.goal == UNREFINED:
            w.sides[slot].active, w.sides[slot].finished = False, True
            _keep(job, slot, _)
        elif job.goal == FORWARD and not (is_single(w.now.f.kind) and is_single(w.p.kind)):
            double_precision_of(w, slot, _)


cdef inline void _review_task(void* data, Py_ssize_t index, int _thread, wide* _) noexcept nogil:
    cdef Attempt* job = <Attempt*>data
    cdef Py_ssize_t slot
    for slot in range(index * SIDES_PER_TASK, min((index + 1) * SIDES_PER_TASK, job.count)):
        _review(job, slot, _)


cdef inline void _for_active_sides(
    Attempt* job, void (*task)(void*, Py_ssize_t, int, wide*) noexcept nogil, wide* _,
) noexcept nogil:
    """Run a task on the active sides, then move those still active to the front."""
    cdef Workspace* w = job.w
    cdef Py_ssize_t slot = 0
    run_tasks(
        &w.team, pieces(job.count, SIDES_PER_TASK), 100.0 * job.count * (w.p.n + 32), task,
        job, _)
    if w.team.call.interrupted:
        job.count = 0
    while slot < job.count:
        if w.sides[slot].active:
            slot += 1
            continue
        job.count -= 1
        if w.sides[job.count].active:
            swap_sides(w, slot, job.count, _)
    w.residual.y.rows = w.residual.r.rows = job.count


cdef inline void _swap_rows(Matrix* m, Py_ssize_t i, Py_ssize_t k, wide* _) noexcept nogil:
    cdef wide* one = row_of(m, i, _)
    cdef wide* other = row_of(m, k, _)
    cdef Py_ssize_t j
    for j in range(round_up(m.columns, PADDING)):
        one[j], other[j] = other[j], one[j]


cdef inline void swap_sides(Workspace* w, Py_ssize_t i, Py_ssize_t k, wide* _) noexcept nogil:
    cdef Residual* r = &w.residual
    w.sides[i], w.sides[k] = w.sides[k], w.sides[i]
    r.doubled[i], r.doubled[k] = r.doubled[k], r.doubled[i]
    _swap_rows(&r.b, i, k, _)
    _swap_rows(&r.y, i, k, _)
    _swap_rows(&r.r, i, k, _)
    if r.doubled[i] or r.doubled[k]:
        _swap_rows(&r.y_low, i, k, _)


cdef inline void aim_residual(Workspace* w) noexcept nogil:
    w.residual.a = adjoint_of(w.a) if w.p.adjoint else w.a
    w.residual.row_scale, w.residual.column_scale = equation_scales(w), unknown_scales(w)


cdef inline Py_ssize_t attempt(
    Workspace* w, Py_ssize_t count, Goal goal, double trusted_rcond, wide* _,
) noexcept nogil:
    """Solve the first `count` sides on w.now. Stalled ones move to the front, with their y.

    Returns the number that stalled.
    """
    cdef Attempt job = Attempt(w, goal, count, trusted_rcond, True)
    cdef Py_ssize_t slot, stalled = 0
    aim_residual(w)
    _for_active_sides(&job, _start_task[wide], _)
    while job.count:
        solve_scaled(w, &w.residual.r, w.p.adjoint, _)
        _for_active_sides(&job, _advance_task[wide], _)
        job.starting = False
        if job.count:
            compute_residuals(&w.residual, _)
            _for_active_sides(&job, _review_task[wide], _)
    if w.team.call.interrupted:
        return 0
    for slot in range(count):
        if not w.sides[slot].finished:
            swap_sides(w, slot, stalled, _)
            stalled += 1
    return stalled
