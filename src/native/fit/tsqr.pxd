# TSQR: many equations into one triangle. They go in *pieces* that fit the cache, and on several
# threads in *shares*, whose triangles are merged. Neither depends on the number of threads.

from libc.math cimport INFINITY

from householder._simd cimport dense
from layout.equations cimport Equations, Pivoting, Triangle, equations_of, share_for, take_swaps
from layout.matrix cimport clear_row, fill_padded, some_rows, start_of_row, take_lq, take_rows
from layout.square cimport lay_out_panels
from machine.arena cimport MAX_ENTRIES, Arena, laying_out, take_reals
from machine.scalar cimport Kind, pieces, round_up, size_of
from machine.team cimport Call, Team, interrupted, new_team, run_out, run_tasks
from machine.tuning cimport BLOCKED_RHS, MAX_PANEL, MAX_SHARES, PADDING, PIECE_BYTES, UNBLOCKED_ROWS

# A triangle, the team that works on it, and their memory.
ctypedef struct TSQR:
    Triangle triangle
    Team team
    Py_ssize_t piece
    Arena arena

ctypedef struct TriangleTasks:
    Equations* equations
    TSQR* parts
    Py_ssize_t share
    Pivoting pivoting


cdef inline Py_ssize_t piece_for(Py_ssize_t n, Py_ssize_t nrhs, Kind kind) noexcept nogil:
    return round_up(max(PIECE_BYTES // ((n + nrhs) * size_of(kind)), 16 * n), PADDING)


cdef inline bint open_tsqr(
    TSQR* c, Equations* e, Kind kind, bint keeps_q, Py_ssize_t solved_rhs, int threads, Call* call,
) noexcept nogil:
    """An empty triangle for these equations; or False if memory is short.

    To keep Q, it takes them as one piece. Its team can solve for `solved_rhs` rows at once.
    """
    cdef Triangle* t = &c.triangle
    cdef Py_ssize_t n = e.m.rows, nrhs = e.rhs.rows, i
    cdef bint blocked = solved_rhs >= BLOCKED_RHS or n > UNBLOCKED_ROWS
    c.piece = e.m.columns if keeps_q else min(piece_for(n, nrhs, kind), max(e.m.columns, n))
    t.head = 0 if keeps_q else round_up(n, PADDING)
    cdef Py_ssize_t columns = t.head + c.piece
    c.team = new_team(threads, call)
    c.arena.clear()
    if <double>(n + nrhs + MAX_PANEL) * columns > MAX_ENTRIES:
        run_out(call, MAX_ENTRIES * size_of(kind))
        return False
    while laying_out(&c.arena, call):
        t.lq = take_lq(&c.arena, n + nrhs, n, columns, kind)
        t.scales = take_reals(&c.arena, n + nrhs)
        t.rss = take_reals(&c.arena, nrhs)
        t.levels = take_reals(&c.arena, columns)
        t.roots = take_reals(&c.arena, columns)
        t.sizes = take_rows(&c.arena, 1, columns, kind).data
        t.swaps = take_swaps(&c.arena, n)
        lay_out_panels(&c.team, &c.arena, n if blocked else 0, columns, 0, kind)
    if not c.arena.block:
        return False
    t.rhs = some_rows(&t.lq.factors, n, nrhs)
    for i in range(n + nrhs):
        clear_row(start_of_row(&t.lq.factors, i, t.head))
    fill_padded(t.scales, n + nrhs, 1)
    fill_padded(t.rss, nrhs, 0)
    fill_padded(t.levels, t.head, 0)
    t.heaviest = 0
    t.lightest = INFINITY
    t.finite = True
    t.live = t.pivoted = t.exact = False
    return True


cdef inline void _add_pieces(
    TSQR* c, Equations* e, Py_ssize_t first, Py_ssize_t last, Pivoting pivoting,
) noexcept nogil:
    while first < last:
        dense.update_triangle(&c.triangle, e, first, min(last - first, c.piece), pivoting, &c.team)
        first += c.piece
        if first < last and interrupted(c.team.call):
            return


cdef inline void _share_task(void* data, Py_ssize_t index, int _thread) noexcept nogil:
    cdef TriangleTasks* job = <TriangleTasks*>data
    _add_pieces(
        job.parts + index, job.equations, index * job.share,
        min((index + 1) * job.share, job.equations.m.columns), job.pivoting)


cdef inline void add_equations(TSQR* c, Equations* e, Pivoting pivoting) noexcept nogil:
    cdef Py_ssize_t n = e.m.rows, count = e.m.columns, nrhs = e.rhs.rows, i
    cdef TSQR parts[MAX_SHARES]
    cdef TriangleTasks job = TriangleTasks(
        equations=e, parts=&parts[0], share=share_for(max(count, 1), c.piece), pivoting=pivoting)
    cdef Py_ssize_t shares = pieces(count, job.share)
    cdef Equations part
    # With many unknowns, one piece has work enough for the whole team.
    if shares <= 1 or n > 2 * MAX_PANEL:
        _add_pieces(c, e, 0, count, pivoting)
        return
    for i in range(shares):
        if not open_tsqr(parts + i, e, c.triangle.rhs.kind, False, nrhs, 1, c.team.call):
            return
    run_tasks(&c.team, shares, count * (n + 16.0) * (n + nrhs), _share_task, &job)
    for i in range(0 if c.team.call.interrupted else shares):
        part = equations_of(&parts[i].triangle)
        _add_pieces(c, &part, 0, n, pivoting)
        c.triangle.lightest = min(c.triangle.lightest, parts[i].triangle.lightest)
        c.triangle.finite &= parts[i].triangle.finite
