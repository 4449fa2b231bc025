# The memory with which one team solves one system at a time.

from layout.matrix cimport Factored, Ordering, lay_out_ordering, stride_for, take_lq, take_rows
from layout.operand cimport Operand, copy_operand
from layout.problem cimport (
    MAX_ROWS, NO_FAILURE, Failure, Offsets, Problem, failure_of, out_of_memory,
)
from layout.square cimport lay_out_team
from machine.arena cimport Arena, empty_arena, exchange, laying_out, take, take_reals
from machine.scalar cimport Kind, is_foreign, pieces, size_of, widened
from machine.team cimport Call, Team, release
from machine.tuning cimport BLOCKED_RHS, CHUNK_BYTES, MAX_PANEL, MIN_CHUNK
from square.factors cimport FactorStore
from square.refinement cimport Answer, Chunk, lay_out_chunk, no_answer

ctypedef struct Workspace:
    Team team
    FactorStore store
    Ordering ordering
    Chunk chunk
    # The right-hand sides of a matrix that are still to be solved, and how many there can be.
    Answer* answers
    Py_ssize_t most_rhs
    # A matrix that cannot be read in place is converted into this.
    Arena copy
    # NULL until the first system comes, which after the batched kernels may be never.
    char* block


cdef inline void lay_out_factored(
    Factored* out, Arena* arena, Py_ssize_t n, Py_ssize_t factor_bytes, Kind kind,
) noexcept nogil:
    cdef char* factors = take(arena, factor_bytes)
    out.lq = take_lq(arena, 0, n, n, kind)
    out.lq.factors.data = factors
    out.row_scale = take_reals(arena, n)
    out.column_scale = take_reals(arena, n)


cdef inline void begin_workspace(
    Workspace* w, int threads, Call* call, Py_ssize_t most_rhs,
) noexcept nogil:
    """Allocates nothing. It must be closed."""
    w.team.threads = threads
    w.team.call = call
    w.most_rhs = most_rhs
    w.block = w.copy.block = w.store.spare.block = w.store.search_memory.block = NULL
    w.store.team = &w.team
    w.store.ordering = &w.ordering
    w.store.keeps_rows = w.store.wants_closer = False
    w.store.routes = 0


cdef inline Failure open_workspace(Workspace* w, Problem* p, bint owns_factors) noexcept nogil:
    """Allocate, unless that is done."""
    cdef Arena arena = empty_arena()
    cdef Kind kind = widened(p.kind)
    cdef Py_ssize_t n = p.a.rows, row_bytes = stride_for(n) * size_of(kind), most
    # Only solves in blocks need scratch for more rows than a panel has.
    cdef Py_ssize_t rows = n if p.rhs.size >= BLOCKED_RHS else min(n, <Py_ssize_t>MAX_PANEL)
    if w.block:
        return failure_of(NO_FAILURE, 0)
    if n > MAX_ROWS:
        return out_of_memory(<double>n * n * size_of(p.kind))
    w.store.wants_closer |= p.reports != NULL
    w.chunk.capacity = w.most_rhs
    if w.most_rhs > MIN_CHUNK:
        most = min(max(<Py_ssize_t>MIN_CHUNK, CHUNK_BYTES // row_bytes), 2048)
        w.chunk.capacity = pieces(w.most_rhs, pieces(w.most_rhs, most))
    # Large factors get a block of their own, to be exchanged if the precision rises.
    w.store.own_bytes = n * row_bytes if owns_factors and n * row_bytes <= CHUNK_BYTES else 0
    while laying_out(&arena):
        lay_out_factored(&w.store.own, &arena, n, w.store.own_bytes, kind)
        lay_out_ordering(&w.ordering, &arena, n)
        w.store.guide = take_reals(&arena, n)
        w.store.sizes = take_reals(&arena, n)
        w.store.vector = take_rows(&arena, 1, n, kind).data
        w.answers = <Answer*>take(&arena, w.most_rhs * sizeof(Answer))
        lay_out_chunk(&w.chunk, &arena, n, kind)
        lay_out_team(&w.team, &arena, rows, n, w.chunk.capacity, kind)
    w.block = arena.block
    return failure_of(NO_FAILURE, 0) if w.block else out_of_memory(arena.used)


cdef inline void close_workspace(Workspace* w) noexcept nogil:
    release(w.block)
    release(w.copy.block)
    release(w.store.spare.block)
    release(w.store.search_memory.block)


cdef inline Failure read_matrix(Workspace* w, Problem* p, Offsets at, Operand* a) noexcept nogil:
    """Open the workspace, and make `a` the matrix at `at`, in a type that the kernels read."""
    cdef Failure failure = open_workspace(w, p, owns_factors=not p.given)
    cdef Py_ssize_t size
    a[0] = p.a
    a.data += at.a
    if failure.reason or not is_foreign(p.a.kind):
        return failure
    size = p.a.rows * p.a.rows * size_of(p.kind)
    a[0] = copy_operand(a[0], p.kind, exchange(&w.copy, size), &w.team)
    return failure if a.data else out_of_memory(size)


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
