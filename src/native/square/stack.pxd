# Sharing a call among threads: the batched kernels for small matrices, a matrix for each thread
# when there are enough, and else the whole team on one matrix after another.

from libc.math cimport NAN, isnan
from libc.string cimport memchr, memset

from householder._simd cimport batched, dense
from layout.operand cimport Operand, get_value, set_value
from layout.problem cimport (
    FILL, VIA_BATCHED, Offsets, Problem, is_overtaken, locate, origin, out_of_memory, record,
)
from layout.request cimport DETERMINANT, LAST_BIT, Targets
from layout.square cimport LaneDeterminant, StackSlice
from machine.arena cimport Arena, take
from machine.scalar cimport modulus, pieces, round_up, size_of, widened
from machine.team cimport GUARD_BYTES, Call, Team, allocate, release, run_tasks
from machine.tuning cimport (
    BATCH, BATCHED_ALONE, BATCHED_BY_RHS, BATCHED_GIVEN, BATCHED_STACK, CACHE_LINE, WORK_FOR_TEAM,
    WORK_PER_THREAD,
)
from square.determinant cimport find_determinant, finish_determinant
from square.inverse cimport invert_matrix, symmetrize_all
from square.policy cimport batched_rcond_wanted, harmless_gain, rcond_floor, targets_for
from square.solve cimport solve_matrix
from square.workspace cimport Workspace, begin_workspace, close_workspace

cdef extern from *:
    # So much memory comes from the stack; but ASan must see every block freed.
    enum:
        SMALL_BYTES "(hh::GUARD_BYTES ? 1 : 12000)"

# Items and `by_rhs` are as in a `StackSlice`.
ctypedef struct StackTasks:
    Problem* problem
    bint batched, by_rhs
    Py_ssize_t items, items_per_task
    Workspace* workspaces
    # For each thread: the batched kernels' scratch, followed by what they hand back.
    char* memory
    Py_ssize_t scratch_bytes, thread_bytes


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


cdef inline void _spread_nan(Problem* p) noexcept nogil:
    """Fill with NaN each system that has a failed right-hand side."""
    cdef Py_ssize_t n = p.a.rows, size = size_of(p.kind), system, rhs, i
    cdef char* x
    for system in range(p.matrices.size * p.rhs.size // p.k):
        x = p.x + system * n * p.k * size
        for rhs in range(p.k):
            if isnan(modulus(get_value(x + rhs * size, p.kind))):
                for i in range(n * p.k):
                    set_value(x + i * size, p.kind, NAN)
                break


cdef inline void _finish_slice(
    Workspace* w, Problem* p, StackSlice* job, bint any_left,
) noexcept nogil:
    """Solve what was left unsolved; report on all; and make inverses as symmetric as they are."""
    cdef Py_ssize_t nrhs = p.rhs.size, per_item = 1 if job.by_rhs else nrhs
    cdef Py_ssize_t start = job.first * per_item, last = job.last * per_item, count
    cdef Py_ssize_t matrix = start // nrhs
    cdef char* unsolved = job.unsolved
    cdef Operand a = p.a
    cdef bint left
    cdef Offsets at
    while start < last:
        count = min(last, (matrix + 1) * nrhs) - start
        at = locate(&p.matrices, matrix, origin())
        a.data = p.a.data + at.a
        left = any_left and memchr(unsolved, True, count) != NULL
        if p.b and (left or p.reports):
            solve_matrix(w, p, at, start % nrhs, start % nrhs + count, unsolved)
        elif not p.b and (left or not symmetrize_all(p, &a, at)):
            invert_matrix(w, p, at)
        matrix += 1
        start += count
        unsolved += count


cdef inline void _solve_batched(
    StackTasks* tasks, int thread, Py_ssize_t first, Py_ssize_t last,
) noexcept nogil:
    cdef Problem* p = tasks.problem
    cdef Workspace* w = tasks.workspaces + thread
    cdef char* scratch = tasks.memory + thread * tasks.thread_bytes
    cdef char* results = scratch + tasks.scratch_bytes
    cdef Targets targets = targets_for(&p.request)
    cdef StackSlice job = StackSlice(
        tasks.by_rhs, first, last, scratch, unsolved=results,
        determinants=<LaneDeterminant*>results, rcond_floor=rcond_floor(&p.request, single=False),
        rcond_wanted=batched_rcond_wanted(&p.request), targets=targets,
        harmless_gain=harmless_gain(&targets, p.a.rows))
    cdef Py_ssize_t item
    w.store.routes |= VIA_BATCHED
    if p.request.goal == DETERMINANT:
        batched.solve(p, &job)
        for item in range(first, last):
            finish_determinant(
                w, p, locate(&p.matrices, item, origin()), job.determinants + item - first)
        return
    memset(job.unsolved, 0, (last - first) * (1 if tasks.by_rhs else p.rhs.size))
    cdef bint any_left = batched.solve(p, &job)
    if any_left or p.reports or not p.b:
        _finish_slice(w, p, &job, any_left)


cdef inline void _task(void* data, Py_ssize_t index, int thread) noexcept nogil:
    cdef StackTasks* tasks = <StackTasks*>data
    cdef Problem* p = tasks.problem
    cdef Workspace* w = tasks.workspaces + thread
    cdef Py_ssize_t first = index * tasks.items_per_task, item
    cdef Py_ssize_t last = min(first + tasks.items_per_task, tasks.items)
    cdef Offsets at
    if index and is_overtaken(
        p, locate(&p.matrices, first // p.rhs.size if tasks.by_rhs else first, origin()).x,
    ):
        return
    if tasks.batched:
        _solve_batched(tasks, thread, first, last)
        return
    for item in range(first, last):
        at = locate(&p.matrices, item, origin())
        if p.request.goal == DETERMINANT:
            find_determinant(w, p, at)
        elif p.b:
            solve_matrix(w, p, at, 0, p.rhs.size, NULL)
        else:
            invert_matrix(w, p, at)


cdef inline int _cut_into_tasks(
    StackTasks* tasks, Problem* p, int threads, Py_ssize_t width,
) noexcept nogil:
    """Cut the problem into tasks. Returns how many threads take tasks of their own."""
    cdef Py_ssize_t matrices = p.matrices.size, nrhs = p.rhs.size, result_bytes
    cdef double work = work_of(p) * matrices
    tasks.problem = p
    tasks.batched = _suits_batched(p, width)
    tasks.by_rhs = (
        tasks.batched
        and (nrhs > p.a.rows if p.a.rows > BATCHED_ALONE else nrhs > matrices or nrhs >= 64))
    tasks.items = tasks.items_per_task = matrices * nrhs if tasks.by_rhs else matrices
    tasks.scratch_bytes = tasks.thread_bytes = 0
    if work > 4 * WORK_PER_THREAD:
        tasks.items_per_task = <Py_ssize_t>(4.0 * WORK_PER_THREAD * tasks.items / work) + 1
    if tasks.batched:
        width *= BATCH if p.a.rows <= BATCHED_ALONE or tasks.by_rhs else 1
        # Each task factors its matrix anew.
        if tasks.by_rhs:
            tasks.items_per_task = max(tasks.items_per_task, 16 * p.a.rows)
        # An inverse is finished as a whole.
        if tasks.by_rhs and not p.b:
            width = nrhs
        tasks.items_per_task = round_up(tasks.items_per_task, width)
        tasks.scratch_bytes = batched.scratch_bytes(p, tasks.by_rhs)
        result_bytes = sizeof(LaneDeterminant) if p.request.goal == DETERMINANT else (
            1 if tasks.by_rhs else nrhs)
        tasks.thread_bytes = round_up(
            tasks.scratch_bytes + min(tasks.items_per_task, tasks.items) * result_bytes, CACHE_LINE)
        return threads if tasks.items > tasks.items_per_task else 1
    return threads if matrices >= threads and work_of(p) < WORK_FOR_TEAM else 1


cdef inline void solve_problem(Problem* p, int threads, Call* call) noexcept nogil:
    """Fill p.x and p.reports, or set p.failure."""
    cdef double work = work_of(p) * p.matrices.size
    cdef StackTasks tasks
    cdef Team team
    cdef int thread
    cdef char small[SMALL_BYTES]
    team.call = call
    team.threads = _cut_into_tasks(
        &tasks, p, threads, dense.vector_bytes() // size_of(widened(p.kind)))
    cdef Py_ssize_t size = team.threads * (sizeof(Workspace) + tasks.thread_bytes)
    size += 2 * (CACHE_LINE + GUARD_BYTES)
    cdef Arena arena = Arena(&small[0], used=0)
    if size > SMALL_BYTES:
        arena.block = <char*>allocate(size)
    if not arena.block:
        record(p, out_of_memory(size))
        return
    tasks.workspaces = <Workspace*>take(&arena, team.threads * sizeof(Workspace))
    tasks.memory = take(&arena, team.threads * tasks.thread_bytes)
    for thread in range(team.threads):
        begin_workspace(
            tasks.workspaces + thread, 1 if tasks.batched or team.threads > 1 else threads, call,
            most_rhs=min(p.rhs.size, tasks.items_per_task) if tasks.by_rhs else p.rhs.size)
    run_tasks(
        &team,
        1 if tasks.items <= tasks.items_per_task else pieces(tasks.items, tasks.items_per_task),
        work, _task, &tasks)
    for thread in range(team.threads):
        p.routes |= tasks.workspaces[thread].store.routes
        close_workspace(tasks.workspaces + thread)
    if arena.block != small:
        release(arena.block)
    if p.errors == FILL and p.failure.reason and p.failure.system >= 0 and not (
        call.interrupted or p.request.goal == DETERMINANT
    ):
        _spread_nan(p)
