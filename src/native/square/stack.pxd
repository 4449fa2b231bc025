# Sharing a call among threads: the batched kernels for small matrices, a matrix for each thread
# when there are enough, and else the whole team on one matrix after another.

from libc.string cimport memchr, memset

from householder._simd cimport batched, dense
from layout.problem cimport VIA_BATCHED, Offsets, Problem, is_overtaken, locate, origin
from layout.request cimport DETERMINANT, LAST_BIT, Targets
from layout.square cimport LaneDeterminant, StackSlice
from machine.arena cimport Arena, exchange, take
from machine.scalar cimport pieces, round_up, size_of, widened
from machine.team cimport Call, Team, new_team, run_tasks
from machine.tuning cimport (
    BATCH, BATCHED_ALONE, BATCHED_BY_RHS, BATCHED_GIVEN, BATCHED_STACK, CACHE_LINE, WORK_FOR_TEAM,
    WORK_PER_THREAD,
)
from square.determinant cimport find_determinant, finish_determinant
from square.inverse cimport invert_matrix, symmetrize_all
from square.policy cimport batched_rcond_wanted, harmless_gain, rcond_floor, targets_for
from square.solve cimport solve_matrix
from square.workspace cimport Workspace, begin_workspace

cdef extern from *:
    # So much memory comes from the stack; but ASan must see every block freed.
    enum:
        SMALL_BYTES "(hh::GUARD_BYTES ? 1 : 12000)"

# Items and `by_rhs` are as in a `StackSlice`.
ctypedef struct StackTasks:
    Problem* problem
    bint batched, by_rhs
    Py_ssize_t items, items_per_task
    # That of each task.
    Team team


cdef inline double work_of(Problem* p) noexcept nogil:
    """Roughly the time that one matrix takes, in multiply-adds of the tile kernel."""
    cdef double n = p.a.rows
    return (n + 4) * (n + 4) * (n + 100 + 20.0 * p.rhs.size) * size_of(p.kind) / 8


cdef inline bint _suits_batched(Problem* p, Py_ssize_t width) noexcept nogil:
    cdef Py_ssize_t n = p.a.rows
    # The last bit is the same from any factors, and lanes make small ones at little cost.
    if p.given and (p.request.goal < LAST_BIT or (n > BATCHED_GIVEN and p.rhs.size == 1)):
        return False
    if n <= BATCHED_ALONE:
        return True
    # Lanes cannot probe an inverse, or mend it.
    if not p.b and p.request.goal != DETERMINANT:
        return False
    if p.rhs.size > n:
        return n <= BATCHED_BY_RHS and p.rhs.size >= 8 * n and not p.given
    return n <= min(<Py_ssize_t>BATCHED_STACK, BATCHED_ALONE + 8 * width) and p.matrices.size >= 4


cdef inline void _finish_slice(
    Workspace* w, Problem* p, StackSlice* job, bint any_left,
) noexcept nogil:
    """Solve what was left unsolved; report on all; and make inverses as symmetric as they are."""
    cdef Py_ssize_t nrhs = p.rhs.size, per_item = 1 if job.by_rhs else nrhs
    cdef Py_ssize_t start = job.first * per_item, last = job.last * per_item, count
    cdef Py_ssize_t matrix = start // nrhs
    cdef char* unsolved = job.unsolved
    cdef bint left
    cdef Offsets at
    while start < last:
        count = min(last, (matrix + 1) * nrhs) - start
        at = locate(&p.matrices, matrix, origin())
        left = any_left and memchr(unsolved, True, count) != NULL
        if p.b and (left or p.reports):
            solve_matrix(w, p, at, start % nrhs, start % nrhs + count, unsolved)
        elif not p.b and (left or not symmetrize_all(p, at)):
            invert_matrix(w, p, at)
        matrix += 1
        start += count
        unsolved += count


cdef inline void _solve_batched(
    Workspace* w, Problem* p, bint by_rhs, Py_ssize_t first, Py_ssize_t last,
) noexcept nogil:
    cdef Py_ssize_t scratch_bytes = batched.lane_bytes(p, by_rhs), item
    cdef Py_ssize_t result_bytes = (last - first) * (
        sizeof(LaneDeterminant) if p.request.goal == DETERMINANT else 1 if by_rhs else p.rhs.size)
    cdef Py_ssize_t size = scratch_bytes + result_bytes
    cdef char small[SMALL_BYTES]
    cdef Arena arena
    arena.block = &small[0]
    cdef char* scratch = take(&arena, size) if size + CACHE_LINE <= SMALL_BYTES else exchange(
        &arena, size, w.team.call)
    if not scratch:
        return
    cdef Targets targets = targets_for(p.request)
    cdef StackSlice job = StackSlice(
        by_rhs, first, last, scratch, unsolved=scratch + scratch_bytes,
        determinants=<LaneDeterminant*>(scratch + scratch_bytes), targets=targets,
        rcond_floor=rcond_floor(&p.request, single=False),
        rcond_wanted=batched_rcond_wanted(&p.request),
        harmless_gain=harmless_gain(&targets, p.a.rows))
    if p.request.goal == DETERMINANT:
        batched.solve_in_lanes(p, &job)
        for item in range(first, last):
            finish_determinant(
                w, p, locate(&p.matrices, item, origin()), job.determinants + item - first)
        return
    memset(job.unsolved, 0, result_bytes)
    cdef bint any_left = batched.solve_in_lanes(p, &job)
    if any_left or p.reports or not p.b:
        _finish_slice(w, p, &job, any_left)


cdef inline void _task(void* data, Py_ssize_t index, int _thread) noexcept nogil:
    cdef StackTasks* tasks = <StackTasks*>data
    cdef Problem* p = tasks.problem
    cdef Py_ssize_t first = index * tasks.items_per_task, item
    cdef Py_ssize_t last = min(first + tasks.items_per_task, tasks.items)
    cdef Workspace w
    cdef Offsets at
    if index and is_overtaken(
        p, locate(&p.matrices, first // p.rhs.size if tasks.by_rhs else first, origin()).x,
    ):
        return
    begin_workspace(
        &w, tasks.team.threads, tasks.team.call,
        most_rhs=min(p.rhs.size, tasks.items_per_task) if tasks.by_rhs else p.rhs.size)
    if tasks.batched:
        _solve_batched(&w, p, tasks.by_rhs, first, last)
    for item in range(first, first if tasks.batched else last):
        at = locate(&p.matrices, item, origin())
        if p.request.goal == DETERMINANT:
            find_determinant(&w, p, at)
        elif p.b:
            solve_matrix(&w, p, at, 0, p.rhs.size, NULL)
        else:
            invert_matrix(&w, p, at)


cdef inline void solve_problem(Problem* p, int threads, Call* call) noexcept nogil:
    """Fill p.x and p.reports, or set p.failure. Under FILL, a column that fails starts with NaN."""
    cdef Py_ssize_t n = p.a.rows, matrices = p.matrices.size, nrhs = p.rhs.size
    cdef Py_ssize_t width = dense.vector_bytes() // size_of(widened(p.kind))
    cdef double work = work_of(p) * matrices
    cdef bint lanes = _suits_batched(p, width)
    cdef bint by_rhs = lanes and (nrhs > n if n > BATCHED_ALONE else nrhs > matrices or nrhs >= 64)
    cdef Py_ssize_t items = matrices * nrhs if by_rhs else matrices, each = items
    if work > 4 * WORK_PER_THREAD:
        each = <Py_ssize_t>(4.0 * WORK_PER_THREAD * items / work) + 1
    if by_rhs:
        # Each task factors its matrix anew, and an inverse is finished as a whole.
        each = round_up(max(each, 16 * n), width * BATCH if p.b else nrhs)
    elif lanes:
        each = round_up(each, width * BATCH if n <= BATCHED_ALONE else width)
    cdef bint apart = lanes or (matrices >= threads and work_of(p) < WORK_FOR_TEAM)
    cdef Team team = new_team(threads if apart else 1, call)
    cdef StackTasks tasks = StackTasks(
        p, lanes, by_rhs, items, each, new_team(1 if apart else threads, call))
    call.routes |= VIA_BATCHED * lanes
    run_tasks(&team, 1 if items <= each else pieces(items, each), work, _task, &tasks)
