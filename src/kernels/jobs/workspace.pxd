# The memory with which one team solves one system at a time.

from libc.stdlib cimport free

from accuracy.residual cimport residual_scratch_bytes
from accuracy.residual_rows cimport Residual
from jobs.problem cimport MAX_ROWS, Problem, out_of_memory
from jobs.refinement cimport Chunk, Side
from jobs.verdict cimport System
from machine.arena cimport Arena, fill_arena, take, take_reals, take_rows
from machine.matrix cimport Factored, Matrix, Ordering, stride_for
from machine.scalar cimport parts_of, pieces, round_up, size_of
from machine.team cimport Call, Team
from machine.tuning cimport CACHE_LINE, CHUNK_BYTES, MANY_SIDES, MIN_CHUNK
from machine.vec cimport wide
from prepare.envelope cimport lay_out_ordering
from prepare.equilibration cimport Balance
from prepare.scaling cimport scaling_scratch_bytes
from reduce.panel cimport panel_bytes, panel_scratch_bytes

ctypedef struct Workspace:
    Team team
    System system
    Ordering ordering
    Chunk chunk
    # The caller's matrix whose first reduction is in use, or NULL.
    char* judged
    # A matrix that cannot be read in place is converted into this.
    Arena copy
    # NULL until the first system comes, which for lanes may be never.
    char* block


cdef inline void lay_out_team(
    Team* team, Arena* arena, Py_ssize_t rows, Py_ssize_t columns, bint many_residuals,
    wide* _,
) noexcept nogil:
    """Scratch for any kernel on a matrix of this shape."""
    team.shared_bytes = 2 * panel_bytes(rows, columns, sizeof(wide), parts_of(_))
    team.shared = take(arena, team.shared_bytes)
    team.private_bytes = round_up(max(
        panel_scratch_bytes(columns, sizeof(wide)), scaling_scratch_bytes(columns, sizeof(wide)),
        residual_scratch_bytes(columns, many_residuals, _)), CACHE_LINE)
    team.private = take(arena, team.threads * team.private_bytes)


cdef inline void lay_out_panels(
    Team* team, Arena* arena, Py_ssize_t rows, Py_ssize_t columns, wide* _,
) noexcept nogil:
    """Scratch for reducing and substituting alone; none if there are no rows."""
    team.shared_bytes = 2 * panel_bytes(rows, columns, sizeof(wide), parts_of(_))
    team.private_bytes = panel_scratch_bytes(columns, sizeof(wide)) if rows else 0
    team.shared = take(arena, team.shared_bytes)
    team.private = take(arena, team.threads * team.private_bytes)


cdef inline void lay_out_factored(
    Factored* out, Arena* arena, Py_ssize_t n, Py_ssize_t factor_bytes, Py_ssize_t itemsize,
) noexcept nogil:
    out.f.factors = Matrix(take(arena, factor_bytes), n, n, stride_for(n))
    out.f.offset = 0
    out.f.gram = NULL
    out.f.ordering = NULL
    out.f.pivots = take(arena, n * itemsize)
    out.f.weights, out.f.first_norms = take_reals(arena, n), take_reals(arena, n)
    out.row_scale, out.column_scale = take_reals(arena, n), take_reals(arena, n)


cdef inline void _lay_out_chunk(
    Chunk* chunk, Arena* arena, Py_ssize_t n, bint many, wide* _,
) noexcept nogil:
    cdef Py_ssize_t count = chunk.capacity
    cdef Residual* r = &chunk.rows
    chunk.sides = <Side*>take(arena, count * sizeof(Side))
    chunk.scratch, r.doubled = take_reals(arena, count), take(arena, count)
    r.b, r.y = take_rows(arena, count, n, _), take_rows(arena, count, n, _)
    r.r, r.bounds = take_rows(arena, count, n, _), take_rows(arena, count, n, _)
    r.y_low, chunk.dropped = take_rows(arena, count, n, _), take_rows(arena, count, n, _)
    r.y_sizes = take_rows(arena, count * many, n, _)
    chunk.sizes = r.y_sizes.data if many else NULL


cdef inline void _lay_out(Workspace* w, Arena* arena, Problem* p, wide* _) noexcept nogil:
    cdef Py_ssize_t n = p.a.rows
    cdef System* s = &w.system
    cdef bint many = p.sides.size >= MANY_SIDES
    lay_out_factored(&s.own, arena, n, s.own_bytes, sizeof(wide))
    lay_out_ordering(&w.ordering, arena, n)
    s.balance = Balance(take_reals(arena, n), take_reals(arena, n))
    s.vector = take(arena, stride_for(n) * sizeof(wide))
    _lay_out_chunk(&w.chunk, arena, n, many, _)
    lay_out_team(&w.team, arena, n, n, many, _)


cdef inline void begin_workspace(Workspace* w, int threads, Call* call) noexcept nogil:
    """Allocates nothing. It must be closed."""
    w.team.threads, w.team.call = threads, call
    w.system.team = w.chunk.rows.team = &w.team
    w.judged = w.block = w.copy.block = w.system.spare.block = NULL
    w.system.search_memory.block = NULL
    w.system.ordering, w.system.arranged, w.system.keeps_rows = &w.ordering, False, False


cdef inline bint open_workspace(
    Workspace* w, Problem* p, bint owns_factors, wide* _,
) noexcept nogil:
    """Allocate, unless that is done; or set the system's failure."""
    cdef Arena arena = Arena(NULL, 0)
    cdef Py_ssize_t n = p.a.rows, row_bytes = stride_for(n) * sizeof(wide), most
    if w.block:
        return True
    if n > MAX_ROWS:
        w.system.failure = out_of_memory(<double>n * n * size_of(p.kind))
        return False
    w.system.a, w.system.wants_closer = p.a, p.reports != NULL
    w.chunk.capacity = p.sides.size
    if p.sides.size > MIN_CHUNK:
        most = min(max(<Py_ssize_t>MIN_CHUNK, CHUNK_BYTES // row_bytes), 2048)
        w.chunk.capacity = pieces(p.sides.size, pieces(p.sides.size, most))
    # Large factors get a block of their own, to be exchanged if the precision rises.
    w.system.own_bytes = n * row_bytes if owns_factors and n * row_bytes <= CHUNK_BYTES else 0
    _lay_out(w, &arena, p, _)
    if not fill_arena(&arena):
        w.system.failure = out_of_memory(arena.used)
        return False
    _lay_out(w, &arena, p, _)
    w.block = arena.block
    return True


cdef inline void close_workspace(Workspace* w) noexcept nogil:
    free(w.block)
    free(w.copy.block)
    free(w.system.spare.block)
    free(w.system.search_memory.block)
