# The memory with which one team solves one system at a time.

from layout.equations cimport rows_as_operand
from layout.matrix cimport (
    Factored, Ordering, drop_scales, lay_out_ordering, padded_matrix, stride_for, take_lq,
    take_rows,
)
from layout.operand cimport Operand
from layout.problem cimport Offsets, Problem, matrix_at
from layout.square cimport lay_out_team
from machine.arena cimport Arena, exchange, laying_out, take, take_reals
from machine.scalar cimport FOREIGN, Kind, pieces, size_of, widened
from machine.team cimport Call, Team, new_team
from machine.tuning cimport BLOCKED_RHS, CHUNK_BYTES, MAX_PANEL, MIN_CHUNK
from square.factors cimport FactorStore, apply_scales
from square.refinement cimport Answer, Chunk, lay_out_chunk, no_answer

ctypedef struct Workspace:
    Team team
    FactorStore store
    Ordering ordering
    Chunk chunk
    # The right-hand sides of a matrix that are still to be solved, and how many there can be.
    Answer* answers
    Py_ssize_t most_rhs
    # For copies of a matrix: one that is slow to read, and one under the scales of a matching.
    Arena copy, matched
    # Empty until the first system comes, which after the batched kernels may be never.
    Arena arena


cdef inline void lay_out_factored(
    Factored* out, Arena* arena, Py_ssize_t room, Py_ssize_t n, Kind kind,
) noexcept nogil:
    out.lq = take_lq(arena, room, n, n, kind)
    out.row_scale = take_reals(arena, n)
    out.column_scale = take_reals(arena, n)


cdef inline void begin_workspace(
    Workspace* w, int threads, Call* call, Py_ssize_t most_rhs,
) noexcept nogil:
    """Allocates nothing."""
    w.team = new_team(threads, call)
    w.most_rhs = most_rhs
    w.store.team = &w.team
    w.store.ordering = &w.ordering
    w.store.keeps_rows = w.store.wants_closer = False


cdef inline bint open_workspace(Workspace* w, Problem* p, bint owns_factors) noexcept nogil:
    """Allocate, unless that is done. False if memory is short."""
    cdef Arena* arena = &w.arena
    cdef Kind kind = widened(p.kind)
    cdef Py_ssize_t n = p.a.rows, row_bytes = stride_for(n) * size_of(kind), most
    # Only solves in blocks need scratch for more rows than a panel has.
    cdef Py_ssize_t rows = n if p.rhs.size >= BLOCKED_RHS else min(n, <Py_ssize_t>MAX_PANEL)
    if arena.block:
        return True
    w.store.wants_closer |= p.reports != NULL
    w.chunk.capacity = w.most_rhs
    if w.most_rhs > MIN_CHUNK:
        most = min(max(<Py_ssize_t>MIN_CHUNK, CHUNK_BYTES // row_bytes), 2048)
        w.chunk.capacity = pieces(w.most_rhs, pieces(w.most_rhs, most))
    # Large factors get a block of their own, to be exchanged if the precision rises.
    w.store.own_bytes = n * row_bytes if owns_factors and n * row_bytes <= CHUNK_BYTES else 0
    while laying_out(arena, w.team.call):
        lay_out_factored(&w.store.own, arena, n if w.store.own_bytes else 0, n, kind)
        lay_out_ordering(&w.ordering, arena, n)
        w.store.guide = take_reals(arena, n)
        w.store.sizes = take_reals(arena, n)
        w.store.vector = take_rows(arena, 1, n, kind).data
        w.answers = <Answer*>take(arena, w.most_rhs * sizeof(Answer))
        lay_out_chunk(&w.chunk, arena, n, kind)
        lay_out_team(&w.team, arena, rows, n, w.chunk.capacity, kind)
    return arena.block != NULL


cdef inline bint read_matrix(Workspace* w, Problem* p, Offsets at, Operand* a) noexcept nogil:
    """As `open_workspace`; and make `a` the matrix at `at`, in a type that is quick to read."""
    cdef Py_ssize_t n = p.a.rows
    a[0] = matrix_at(p, at)
    if not open_workspace(w, p, owns_factors=not p.given):
        return False
    if a.kind < FOREIGN:
        return True
    cdef Factored copy = w.store.own
    copy.lq.ordering = NULL
    copy.lq.factors = padded_matrix(
        exchange(&w.copy, n * stride_for(n) * size_of(p.kind), w.team.call), p.kind, n, n)
    if w.copy.block:
        drop_scales(&copy)
        apply_scales(a, &copy, w.store.sizes, &w.team)
        a[0] = rows_as_operand(&copy.lq.factors, 0, n)
    return not w.team.call.interrupted


cdef inline Py_ssize_t list_answers(
    Workspace* w, Py_ssize_t first, Py_ssize_t last, char* wanted,
) noexcept nogil:
    """Right-hand sides first..last, or those with a flag in `wanted`. Returns their number."""
    cdef Py_ssize_t count = 0, index
    for index in range(first, last):
        if not wanted or wanted[index - first]:
            w.answers[count] = no_answer(index)
            count += 1
    return count
