# Sharing a problem among threads: lanes for small matrices, a matrix for each thread
# when there are enough, and else the whole team on one matrix after another.

from libc.math cimport NAN, isnan
from libc.stdlib cimport free

from lane_method cimport lane_vectors
from lanes cimport solve_in_lanes
from operand cimport read, write
from problem cimport (
    Offsets, Problem, is_moot, locate, out_of_memory, record,
)
from scalar cimport modulus, pieces, round_up, size_of, width_of
from single cimport solve_sides
from team cimport Arena, Call, Team, fill_arena, run_tasks, take, threads_for
from tuning cimport LANES_ALONE, LANES_SIDES, LANES_STACK, WORK_FOR_TEAM, WORK_PER_THREAD
from vec cimport VECTOR_BYTES, wide
from workspace cimport Workspace, close_workspace, open_workspace

ctypedef struct Plan:
    Problem* p
    bint lanes, by_side
    Py_ssize_t items, items_per_task
    Workspace* workspaces
    char* lane_memory
    Py_ssize_t lane_bytes


cdef inline double work_of(Problem* p) noexcept nogil:
    """Roughly the time that one matrix takes, in multiply-adds of the tile kernel."""
    cdef double n = p.n
    return (n + 4) * (n + 4) * (n + 100 + 20.0 * p.sides.size) * size_of(p.kind) / 8


cdef inline bint _fits_lanes(Problem* p, Py_ssize_t width) noexcept nogil:
    if p.given:
        return False
    if p.n <= LANES_ALONE:
        return True
    if p.n <= LANES_SIDES:
        return p.matrices.size * p.sides.size >= 4
    return (
        p.n <= min(<Py_ssize_t>LANES_STACK, LANES_SIDES + 8 * width) and p.matrices.size >= 4
        and p.sides.size <= p.n)


cdef inline void _task(void* data, Py_ssize_t index, int thread, wide* _) noexcept nogil:
    cdef Plan* plan = <Plan*>data
    cdef Problem* p = plan.p
    cdef Py_ssize_t first = index * plan.items_per_task, item
    cdef Py_ssize_t last = min(first + plan.items_per_task, plan.items)
    cdef Offsets origin = Offsets(0, 0, 0)
    if index and is_moot(
        p, locate(&p.matrices, first // p.sides.size if plan.by_side else first, origin).x
    ):
        return
    if plan.lanes:
        solve_in_lanes(
            plan.workspaces + thread, plan.lane_memory + thread * plan.lane_bytes, first, last,
            plan.by_side, _)
        return
    for item in range(first, last):
        solve_sides(
            plan.workspaces + thread, locate(&p.matrices, item, origin), 0, p.sides.size,
            False, _)


cdef inline void _spread_nan(Problem* p, wide* _) noexcept nogil:
    """Fill with NaN each system that has a failed side."""
    cdef Py_ssize_t size = size_of(p.kind), system, side, i
    cdef char* x
    for system in range(p.matrices.size * p.sides.size // p.k):
        x = p.x + system * p.n * p.k * size
        for side in range(p.k):
            if isnan(modulus(read(x + side * size, p.kind, _))):
                for i in range(p.n * p.k):
                    write(x + i * size, p.kind, <wide>NAN)
                break


cdef inline void solve_problem(Problem* p, int threads, Call* call, wide* _) noexcept nogil:
    """Fill p.x and p.reports, or set p.failure."""
    cdef Py_ssize_t matrices = p.matrices.size, width = width_of(_)
    cdef double work = work_of(p) * matrices
    cdef Arena arena = Arena(NULL, 0)
    cdef Plan plan
    cdef Team team
    cdef int opened = 0, thread
    plan.p, plan.lanes = p, _fits_lanes(p, width)
    plan.by_side = plan.lanes and p.n <= LANES_SIDES and (
        p.sides.size > matrices or p.sides.size >= 64)
    plan.items = matrices * p.sides.size if plan.by_side else matrices
    plan.items_per_task = <Py_ssize_t>(4.0 * WORK_PER_THREAD * plan.items / work) + 1
    plan.lane_bytes = lane_vectors(p.n) * VECTOR_BYTES if plan.lanes else 0
    if plan.lanes:
        plan.items_per_task = round_up(plan.items_per_task, width)
    if threads_for(work, threads) < 2:
        threads = 1
    team.call = call
    team.threads = threads if plan.lanes or (
        matrices >= threads and work_of(p) < WORK_FOR_TEAM) else 1
    if plan.items <= plan.items_per_task and plan.lanes:
        team.threads = threads = 1
    take(&arena, team.threads * sizeof(Workspace))
    take(&arena, team.threads * plan.lane_bytes)
    if not fill_arena(&arena):
        record(p, out_of_memory(arena.used))
        return
    plan.workspaces = <Workspace*>take(&arena, team.threads * sizeof(Workspace))
    plan.lane_memory = take(&arena, team.threads * plan.lane_bytes)
    while opened < team.threads and not p.failure.reason:
        if not open_workspace(
            plan.workspaces + opened, p, threads // team.threads, call, not p.given, _
        ):
            record(p, plan.workspaces[opened].failure)
        opened += 1
    if not p.failure.reason:
        run_tasks(&team, pieces(plan.items, plan.items_per_task), work, _task[wide], &plan, _)
        if p.failure.reason and p.failure.system >= 0 and p.keep_going and not call.interrupted:
            _spread_nan(p, _)
    for thread in range(opened):
        close_workspace(plan.workspaces + thread)
    free(arena.block)
