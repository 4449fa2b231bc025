# Sharing a problem among threads: lanes for small matrices, a matrix for each thread
# when there are enough, and else the whole team on one matrix after another.

from libc.math cimport NAN, isnan
from libc.stdlib cimport free

from accuracy.policy cimport DETERMINANT, LAST_BIT
from jobs.lanes cimport lane_bytes, solve_in_lanes
from jobs.problem cimport FILL, Problem, is_moot, locate, origin, out_of_memory, record
from jobs.single cimport solve_sides
from jobs.symmetry cimport mirror_inverses
from jobs.workspace cimport Workspace, begin_workspace, close_workspace
from machine.arena cimport Arena, fill_arena, take
from machine.scalar cimport modulus, pieces, round_up, size_of, width_of
from machine.team cimport Call, Team, run_tasks
from machine.tuning cimport (
    CACHE_LINE, LANES_ALONE, LANES_GIVEN, LANES_SIDES, LANES_STACK, WORK_FOR_TEAM, WORK_PER_THREAD,
)
from machine.vec cimport wide
from prepare.lanes cimport BATCH
from prepare.operand cimport read, write

cdef enum:
    MIRRORS_PER_TASK = 256

cdef extern from *:
    # So much memory comes from the stack; but ASan must see every block freed.
    enum:
        SMALL_BYTES "(hh::GUARD_BYTES ? 1 : 12000)"

ctypedef struct Plan:
    Problem* p
    bint lanes, by_side
    Py_ssize_t items, items_per_task
    Workspace* workspaces
    char* lane_memory
    Py_ssize_t lane_bytes


cdef inline double work_of(Problem* p) noexcept nogil:
    """Roughly the time that one matrix takes, in multiply-adds of the tile kernel."""
    cdef double n = p.a.rows
    return (n + 4) * (n + 4) * (n + 100 + 20.0 * p.sides.size) * size_of(p.kind) / 8


cdef inline bint _fits_lanes(Problem* p, Py_ssize_t width) noexcept nogil:
    cdef Py_ssize_t n = p.a.rows
    # The last bit is the same from any reduction, and lanes make a small one at little cost.
    if p.given and (p.request.goal < LAST_BIT or (n > LANES_GIVEN and p.sides.size == 1)):
        return False
    if p.sides.size > n:
        return n <= LANES_ALONE or (n <= LANES_SIDES and p.sides.size >= 8 * n and not p.given)
    return n <= LANES_ALONE or (
        n <= min(<Py_ssize_t>LANES_STACK, LANES_ALONE + 8 * width) and p.matrices.size >= 4)


cdef inline void _task(void* data, Py_ssize_t index, int thread, wide* _) noexcept nogil:
    cdef Plan* plan = <Plan*>data
    cdef Problem* p = plan.p
    cdef Workspace* w = plan.workspaces + thread
    cdef Py_ssize_t first = index * plan.items_per_task, item
    cdef Py_ssize_t last = min(first + plan.items_per_task, plan.items)
    if index and is_moot(
        p, locate(&p.matrices, first // p.sides.size if plan.by_side else first, origin()).x
    ):
        return
    if plan.lanes:
        solve_in_lanes(
            w, p, plan.lane_memory + thread * plan.lane_bytes, first, last, plan.by_side, _)
    for item in range(first, first if plan.lanes else last):
        solve_sides(w, p, locate(&p.matrices, item, origin()), 0, p.sides.size, False, _)


cdef inline void _mirror_task(void* data, Py_ssize_t index, int _thread, wide* _) noexcept nogil:
    cdef Problem* p = <Problem*>data
    mirror_inverses(
        p, index * MIRRORS_PER_TASK, min((index + 1) * MIRRORS_PER_TASK, p.matrices.size), _)


cdef inline void _spread_nan(Problem* p, wide* _) noexcept nogil:
    """Fill with NaN each system that has a failed side."""
    cdef Py_ssize_t n = p.a.rows, size = size_of(p.kind), system, side, i
    cdef char* x
    for system in range(p.matrices.size * p.sides.size // p.k):
        x = p.x + system * n * p.k * size
        for side in range(p.k):
            if isnan(modulus(read(x + side * size, p.kind, _))):
                for i in range(n * p.k):
                    write(x + i * size, p.kind, <wide>NAN)
                break


cdef inline int _plan(Plan* plan, Problem* p, int threads, Py_ssize_t width) noexcept nogil:
    """Cut the problem into tasks. Returns how many threads take tasks of their own."""
    cdef Py_ssize_t matrices = p.matrices.size, sides = p.sides.size
    cdef double work = work_of(p) * matrices
    plan.p, plan.lanes = p, _fits_lanes(p, width)
    plan.by_side = plan.lanes and (
        sides > p.a.rows if p.a.rows > LANES_ALONE else sides > matrices or sides >= 64)
    plan.items = plan.items_per_task = matrices * sides if plan.by_side else matrices
    plan.lane_bytes = lane_bytes(p, plan.by_side) if plan.lanes else 0
    if work > 4 * WORK_PER_THREAD:
        plan.items_per_task = <Py_ssize_t>(4.0 * WORK_PER_THREAD * plan.items / work) + 1
    if plan.lanes:
        width *= BATCH if p.a.rows <= LANES_ALONE or plan.by_side else 1
        # Each task reduces its matrix anew.
        if plan.by_side:
            plan.items_per_task = max(plan.items_per_task, 16 * p.a.rows)
        plan.items_per_task = round_up(plan.items_per_task, width)
        return threads if plan.items > plan.items_per_task else 1
    return threads if matrices >= threads and work_of(p) < WORK_FOR_TEAM else 1


cdef inline void solve_problem(Problem* p, int threads, Call* call, wide* _) noexcept nogil:
    """Fill p.x and p.reports, or set p.failure."""
    cdef double work = work_of(p) * p.matrices.size
    cdef Arena arena = Arena(NULL, 0)
    cdef Plan plan
    cdef Team team
    cdef int thread
    cdef char small[SMALL_BYTES]
    team.call, team.threads = call, _plan(&plan, p, threads, width_of(_))
    take(&arena, team.threads * sizeof(Workspace))
    take(&arena, team.threads * plan.lane_bytes)
    if arena.used + CACHE_LINE <= SMALL_BYTES:
        arena = Arena(&small[0], 0)
    elif not fill_arena(&arena):
        record(p, out_of_memory(arena.used))
        return
    plan.workspaces = <Workspace*>take(&arena, team.threads * sizeof(Workspace))
    plan.lane_memory = take(&arena, team.threads * plan.lane_bytes)
    for thread in range(team.threads):
        begin_workspace(
            plan.workspaces + thread, 1 if plan.lanes or team.threads > 1 else threads, call)
    run_tasks(
        &team, 1 if plan.items <= plan.items_per_task else pieces(plan.items, plan.items_per_task),
        work, _task[wide], &plan, _)
    for thread in range(team.threads):
        close_workspace(plan.workspaces + thread)
    if arena.block != small:
        free(arena.block)
    if call.interrupted or (p.failure.reason and (p.failure.system < 0 or p.errors != FILL)):
        return
    if p.request.goal == DETERMINANT:
        return
    if p.failure.reason:
        _spread_nan(p, _)
    if not p.b:
        run_tasks(
            &team, pieces(p.matrices.size, MIRRORS_PER_TASK), work / 16, _mirror_task[wide], p, _)
